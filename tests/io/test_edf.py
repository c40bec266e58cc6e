"""The EDF, EDF+ and BDF reader."""

import tracemalloc
import warnings

import edfio
import mne
import numpy as np
import pytest
from helpers import ELECTRODES, SHARED, needs_real_eeg, noise, patch, write_edf, write_gapped_edf
from hypothesis import given
from hypothesis import strategies as st

import ictal
from ictal.config.schema import SignalConfig, WindowsConfig
from ictal.data.recording import open_recording
from ictal.datasets.layout import list_files
from ictal.io.formats import is_eeg_file
from ictal.io.source import MICROVOLTS
from ictal.preprocessing.timeline import WindowCutter

DEVICE_FILES = [path for path in list_files(SHARED / "device-files") if is_eeg_file(path)]
REFUSED = {
    "SC4001EC-Hypnogram.edf": "no signals",
    "test_edfann.edf": "no signals",
    "sub-01_task-pullstand_eeg.edf": "malformed header",
}


@needs_real_eeg
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("path", DEVICE_FILES, ids=lambda path: path.name)
def test_device_files_match_edfio_or_mne(path):
    if path.name in REFUSED:
        with pytest.raises(ictal.IctalError, match=REFUSED[path.name]):
            open_recording(path)
        return
    recording = open_recording(path)
    assert ictal.inspect(path, check_signals=True)["duration_s"] == recording.duration_s
    if path.suffix in (".edf", ".bdf"):
        other = (edfio.read_bdf if path.suffix == ".bdf" else edfio.read_edf)(path)
        assert recording.recorded_s == pytest.approx(other.duration)
        assert recording.duration_s == pytest.approx(20 if path.name == "edfPlusD.edf" else other.duration)
        for pick, signal in enumerate(other.signals):
            expected = signal.data * MICROVOLTS.get(signal.physical_dimension, 1)
            np.testing.assert_allclose(recording.read([pick])[0], expected, atol=1e-9 * np.abs(expected).max() + 1e-9)
        ours = [(round(a.start_s, 4), a.label) for a in recording.source.annotations()]
        assert sorted(ours) == sorted((round(a.onset, 4), a.text.strip()) for a in other.annotations if a.text.strip())
    else:
        raw = mne.io.read_raw(path, verbose="error")
        assert recording.duration_s == pytest.approx(raw.n_times / raw.info["sfreq"])
        np.testing.assert_allclose(recording.read([0, 1]), raw.get_data([0, 1]) * 1e6)


@pytest.mark.parametrize(
    ("unit", "scale"),
    [(b"uV", 1), (b"UV", 1), ("µV".encode(), 1), (b"\xb5V", 1), (b".V", 1), (b"", 1), (b"mV", 1e3), (b"V", 1e6)],
)
def test_units_become_microvolts(tmp_path, unit, scale):
    data = noise(1, 2)
    path = patch(write_edf(tmp_path / "a.EDF", data, ["Cz"]), 256 + 96, unit.ljust(8))
    np.testing.assert_allclose(open_recording(path).read([0]) / scale, data, atol=0.01)


def test_an_inverted_physical_range_flips_the_sign(tmp_path):
    path = write_edf(tmp_path / "a.edf", noise(1, 2), ["Cz"])
    upright = open_recording(patch(path, 256 + 104, b"-100    100     ")).read([0])
    np.testing.assert_allclose(open_recording(patch(path, 256 + 104, b"100     -100    ")).read([0]), -upright)


@pytest.mark.parametrize(
    ("change", "seconds", "problem"),
    [
        (lambda raw: raw[:236] + b"-1      " + raw[244:], 20, None),
        (lambda raw: raw + b"\0" * 100, 20, None),
        (lambda raw: raw[:-100], 19, "data is missing"),
        (lambda raw: raw[:236] + b"99999999" + raw[244:], 20, "data is missing"),
        (lambda raw: b"20160817" + raw[8:], 20, None),
        (lambda raw: b"\xff" + bytes(7) + raw[8:], 20, None),
        (lambda raw: raw[:168] + b"01:01:85" + raw[176:], 20, None),
        (lambda raw: raw[:8] + "Müller".encode("latin-1") + raw[14:], 20, None),
    ],
)
def test_what_is_there_is_read(tmp_path, change, seconds, problem):
    path = write_edf(tmp_path / "a.edf")
    path.write_bytes(change(path.read_bytes()))
    recording = open_recording(path)
    assert recording.read([0]).shape == (1, seconds * 256) and recording.start is not None
    assert [problem in text for text in recording.problems] == ([True] if problem else [])


def test_gaps_are_kept_and_no_window_spans_one(tmp_path):
    recording = open_recording(write_gapped_edf(tmp_path / "a.edf"))
    assert (recording.duration_s, recording.recorded_s) == (70, 40)
    cutter = WindowCutter(recording, SignalConfig(), WindowsConfig(length_s=6, score_tail=False))
    positions, starts, _, _ = cutter.grid()
    assert starts.tolist() == [0, 6, 12, 50, 56, 62]
    after_gap = recording.read([ELECTRODES.index("FP1"), ELECTRODES.index("F7")], 20 * 256, 26 * 256)
    np.testing.assert_allclose(
        np.concatenate(list(cutter.batches(positions)))[3, 0], after_gap[0] - after_gap[1], atol=1e-3
    )


def test_discontinuous_without_a_gap_is_one_segment(tmp_path):
    path = patch(write_edf(tmp_path / "a.edf", annotations=[]), 192, b"EDF+D")
    assert len(open_recording(path).source.segments) == 1


@pytest.mark.parametrize(
    ("offset", "raw", "message"),
    [
        (252, b"9999", "limit"),
        (256 + 216, b"99999999", "limit"),
        (244, b"9e99    ", "limit"),
        (0, b"PK\3\4" + bytes(range(250)), "does not start"),
    ],
)
def test_absurd_headers_are_refused_without_allocating(tmp_path, offset, raw, message):
    path = patch(write_edf(tmp_path / "a.edf", noise(1, 2), ["Cz"]), offset, raw)
    tracemalloc.start()
    with pytest.raises(ictal.IctalError, match=message):
        open_recording(path)
    assert tracemalloc.get_traced_memory()[1] < 2**20
    tracemalloc.stop()


@given(st.integers(0, 767), st.binary(min_size=1, max_size=8) | st.sampled_from([b"0   ", b"-1  ", b"1e30", b"nan "]))
def test_a_damaged_header_gives_a_result_or_a_clear_error(tmp_path_factory, offset, raw):
    path = write_edf(tmp_path_factory.mktemp("edf") / "a.edf", noise(1, 2), ["Cz"], annotations=[(0, 1, "sz")])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        try:
            assert ictal.inspect(patch(path, offset, raw))["recordings"] == 1
        except ictal.IctalError as error:
            assert "a.edf" in str(error)


def test_fif_and_raw_objects_keep_values_and_annotations(tmp_path):
    data = noise(19, 10)
    raw = mne.io.RawArray(data * 1e-6, mne.create_info(ELECTRODES, 256, "eeg"), verbose="error")
    raw.set_annotations(mne.Annotations([4, 1], [2, 1], ["Seizure", "blink"])).crop(1)
    raw.save(tmp_path / "a_raw.fif", verbose="error")
    for recording in (ictal.Recording.from_mne(raw), *ictal.read(tmp_path)):
        assert [seizure[:2] for seizure in recording.seizures] == [(3, 5)] and recording.labels.ignored == ["blink"]
        np.testing.assert_allclose(recording.read([3])[0], data[3, 256:], atol=1e-4)
