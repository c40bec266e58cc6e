"""Channel names, and deriving a montage from a file's signals."""

import numpy as np
import pytest
from helpers import ELECTRODES, SHARED, needs_real_eeg, noise, write_edf
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import resample_poly

import ictal
from ictal.config.schema import SignalConfig, WindowsConfig
from ictal.data.montage import BIPOLAR, canonical_channel_name, match_channels, require_montage
from ictal.data.recording import open_recording
from ictal.io.source import Signal
from ictal.preprocessing.timeline import WindowCutter


def signals(*labels, sfreq=256.0):
    return [Signal(label, sfreq, "uV") for label in labels]


def windows_of(recording):
    cutter = WindowCutter(recording, SignalConfig(), WindowsConfig())
    return np.concatenate(list(cutter.batches(cutter.grid()[0])))


@pytest.mark.parametrize(
    ("label", "name"),
    {
        "EEG FP1-REF": "FP1",
        "EEG Fp1-LE": "FP1-LE",
        "Fp1-Avg": "FP1-AVG",
        "Fc5.": "FC5",
        "F7-CS2": "F7-CS2",
        "T8-P8-0": "T8-P8",
        "01": "O1",
        "EEG T3-T5": "T7-P7",
        " t4 - t6 ": "T8-P8",
    }.items(),
)
def test_canonical_names(label, name):
    assert canonical_channel_name(label) == name


@given(st.lists(st.text(max_size=16) | st.sampled_from([*ELECTRODES, *BIPOLAR]), max_size=12))
def test_any_labels_give_a_montage(labels):
    assert sorted((m := match_channels(signals(*labels), "bipolar")).found + m.missing) == sorted(BIPOLAR)


def test_pairs_are_derived_reversed_or_reported_missing():
    montage = match_channels(signals("P7-T7", "T8-P8", "T8-P8", "FP1-LE", "F7-LE", "F3-REF"), "bipolar")
    terms = dict(zip(montage.names, montage.terms, strict=True))
    assert terms["T7-P7"] == ((0, -1),) and terms["T8-P8"] == ((1, 1),) and terms["FP1-F7"] == ((3, 1), (4, -1))
    assert "FP1-F3" in montage.missing  # their references differ


def test_other_signals_never_set_the_rate():
    others = signals("ECG", "-", ".", "VNS", "Status", sfreq=2048.0) + signals("BURSTS", sfreq=1.0)
    for channels in ("bipolar", "any"):
        assert match_channels(others + signals(*ELECTRODES, sfreq=200.0), channels).sfreq == 200


def test_too_few_channels_are_refused_by_name():
    recording = ictal.Recording.from_array(noise(3, 1), 256, ["EMG1", "Fp1", "F7"])
    with pytest.raises(ictal.IctalError, match=r"EMG1, Fp1, F7; needed: at least 4 of FP1-F7"):
        require_montage(recording, "bipolar", 4)


def test_a_referential_recording_equals_its_bipolar_form():
    data = dict(zip(ELECTRODES, noise(19, 10), strict=True))
    pairs = [data[a] - data[b] for a, b in (pair.split("-") for pair in BIPOLAR)]
    referential = ictal.Recording.from_array(list(data.values()), 256, [f"EEG {name}-REF" for name in data])
    np.testing.assert_allclose(windows_of(referential), windows_of(ictal.Recording.from_array(pairs, 256, BIPOLAR)))


@needs_real_eeg
@pytest.mark.parametrize("variant", ["mV", "512 Hz", "shuffled", "old names", "bdf"])
def test_a_real_recording_saved_again_gives_the_same_windows(tmp_path, variant):
    original = open_recording(next((SHARED / "chbmit-clips").rglob("sub-chb01_ses-01*run-09_eeg.edf")))
    names, options = original.ch_names, {}
    data = original.read(range(len(names)))
    if variant == "mV":
        data, options = data / 1000, {"unit": "mV"}
    elif variant == "512 Hz":
        data, options = resample_poly(data, 2, 1, axis=1, padtype="edge"), {"sfreq": 512}
    elif variant == "shuffled":
        data, names = data[::-1], names[::-1]
    elif variant == "old names":
        names = [n.replace("T7", "T3").replace("T8", "T4").replace("P7", "T5").replace("P8", "T6") for n in names]
    again = open_recording(write_edf(tmp_path / ("a.bdf" if variant == "bdf" else "a.edf"), data, names, **options))
    expected = windows_of(original)
    assert np.abs(windows_of(again) - expected).mean() / np.abs(expected).mean() < (0.01 if "Hz" in variant else 1e-3)


@needs_real_eeg
def test_referential_chb12_gives_all_eighteen_pairs():
    found = ictal.inspect(SHARED / "chbmit-clips")
    assert (found["patients"], found["seizures"]) == (16, 147)
    assert found["channels"] == dict.fromkeys(BIPOLAR, found["recordings"])
