"""Pauses, bad channels, references, channel types and stale headers."""

from itertools import pairwise

import mne
import numpy as np
import pytest
from helpers import ELECTRODES, noise, only, patch, write_bids, write_brainvision, write_edf
from scipy.io import savemat
from vendor_files import START, write_neuroscan, write_nihon_kohden, write_persyst

import ictal
from ictal.io.formats import open_source
from ictal.io.mne_source import MneSource

CHAIN = ["Fp1", "F7", "T3", "T5", "O1"]


def raw_of(names=ELECTRODES, kinds="eeg", marks=()):
    raw = mne.io.RawArray(noise(len(names), 30, 100) * 1e-6, mne.create_info(names, 100, kinds), verbose="error")
    return raw.set_annotations(mne.Annotations(*zip(*marks, strict=True))) if marks else raw


def channels(data, **settings):
    return ictal.inspect(data, overrides=settings)["files"][0]["channels"]


@pytest.mark.parametrize("seconds", [20, 20.5, 7.3])
def test_a_paused_nihon_kohden_file_keeps_its_clock_its_samples_and_its_log(tmp_path, seconds):
    first, second, third = (noise(16, length, 200, seed) for seed, length in enumerate((seconds, 12, 5)))
    log = [(25, "Seizure"), (28, "Seizure end")] if seconds == 20 else []
    path = write_nihon_kohden(tmp_path / "A.EEG", [(0, first), (3600, second), (3612, third)], log=log)
    (recording,) = ictal.read(path)
    np.testing.assert_allclose(recording.source.segments, [(0, seconds, 0), (3600, 17, seconds)])
    np.testing.assert_allclose(recording.read(range(16), 100), np.hstack([first, second, third])[:, 100:], atol=0.1)
    assert recording.start == START and recording.seizures == ([(3605, 3608, "seizure")] if log else None)


def test_persyst_is_read_as_mne_reads_it(tmp_path):
    patient = "Sex=m\nHand=r\nBirthDate=01/01/80\nTestDate=03/04/2024\nTestTime=10:00:00\n"
    path = write_persyst(tmp_path / "a.lay", noise(5, 10, 100), CHAIN, patient, "[Comments]\n2.0,5.0,0,65543,seizure\n")
    path.write_text(path.read_text().replace("D:\\eeg\\", ""))
    ours, theirs = open_source(path), MneSource.open(path)
    assert (ours.signals, ours.segments, ours.files) == (theirs.signals, theirs.segments, theirs.files)
    assert (ours.start, ours.annotations()) == (theirs.start, theirs.annotations())
    np.testing.assert_allclose(ours.read([3, 0], 5, 900), theirs.read([3, 0], 5, 900), rtol=1e-6)


@pytest.mark.parametrize("patient", ["", "Sex=\nHand=\nBirthDate=\nTestDate=\n", "BirthDate=x\nTestDate=2020.01.01\n"])
def test_anonymised_persyst_is_read_with_its_pauses(tmp_path, patient):
    more = "[SampleTimes]\n0=86390.0\n500=86395.004\n1000=30.0\n[Comments]\n12.0,5.0,0,65543,seizure\n"
    (recording,) = ictal.read(write_persyst(tmp_path / "a.lay", noise(5, 20, 100), CHAIN, patient, more))
    np.testing.assert_allclose(recording.source.segments, [(0, 10, 0), (40, 10, 10)])
    assert recording.seizures[0][:2] == pytest.approx((42, 47))


def test_broken_persyst_gets_a_clear_error(tmp_path, refused):
    path = write_persyst(tmp_path / "a.lay", noise(5, 10, 100), CHAIN)
    path.write_text(path.read_text().replace("WaveformCount=5", "WaveformCount=6"))
    assert "names 5 of 6 signals" in refused("inspect", path)
    path.with_suffix(".dat").unlink()
    assert "are missing" in refused("inspect", path)


@pytest.mark.parametrize("after", [1000, 1001])
def test_an_eeglab_boundary_lies_between_two_samples(tmp_path, after):
    eeg = {"data": noise(5, 20, 100), "nbchan": 5, "pnts": 2000, "trials": 1, "srate": 100.0, "xmin": 0.0}
    eeg["chanlocs"] = np.array([(name,) for name in CHAIN], [("labels", "O")])
    eeg["event"] = np.array(
        [("boundary", after + 0.5, 300.0)], [(name, "O") for name in ("type", "latency", "duration")]
    )
    savemat(tmp_path / "a.set", {"EEG": eeg}, appendmat=False)
    assert [segment.offset_s for segment in open_source(tmp_path / "a.set").segments] == [0, after / 100]


def test_a_neuroscan_pause_ends_a_window(tmp_path):
    path = write_neuroscan(tmp_path / "a.cnt", noise(5, 30, 100), CHAIN, [(500, 0), (1200, 14), (2000, 11)])
    assert [segment.offset_s for segment in open_source(path).segments] == [0, 12, 20]


@pytest.mark.parametrize(("reader", "label"), [("RawGDF", "32766"), ("RawANT", "impedance"), ("Raw", "EDGE boundary")])
def test_a_readers_own_mark_of_a_pause_ends_a_window(reader, label):
    raw = raw_of(marks=[(12, 0, label), (20, 0, "eyes closed")])
    raw.__class__ = type(reader, (type(raw),), {})
    source = MneSource(raw)
    assert [segment.offset_s for segment in source.segments] == [0, 12]
    assert [event.label for event in source.annotations()] == ["eyes closed"]


@pytest.mark.parametrize("label", ["BAD_ACQ_SKIP", "BAD_disconnection"])
def test_a_pause_that_a_reader_has_filled_is_no_signal_and_no_label(label):
    recording = ictal.Recording.from_mne(raw_of(marks=[(10, 5, label)]))
    assert np.flatnonzero(np.isnan(recording.read([0], 900)[0]))[[0, -1]].tolist() == [100, 599]
    assert recording.seizures is None


def test_channels_that_a_file_marks_bad_are_left_out_and_named(tmp_path):
    raw = raw_of()
    raw.info["bads"] = ["CZ"]
    raw.save(tmp_path / "a_raw.fif", verbose="error")
    for data in (tmp_path, ictal.Recording.from_mne(raw)):
        assert len(channels(data)) == 16 and "marks them bad: CZ" in str(ictal.inspect(data)["problems"])


def test_a_signals_type_counts_for_more_than_its_name():
    raw = raw_of([*CHAIN, "LOC"], ["eog", "eeg", "eeg", "eeg", "eeg", "eog"])
    recording = ictal.Recording.from_mne(raw)
    assert channels(recording) == ["F7-T7", "T7-P7", "P7-O1"]
    assert channels(recording, **{"signal.channels": "any"}) == ["F7", "T7", "P7", "O1"]
    assert channels(recording, **{"signal.channels": "LOC"}) == ["LOC"]


def test_depth_contacts_are_no_scalp_eeg(tmp_path, refused):
    path = write_bids(tmp_path / "bids", names=ELECTRODES)
    path.with_name("sub-01_task-a_channels.tsv").write_text(
        "name\ttype\n" + "".join(f"{n}\tSEEG\n" for n in ELECTRODES)
    )
    untyped = write_edf(tmp_path / "untyped/sub-01/ieeg/sub-01_task-a_ieeg.edf")
    raw_of(kinds="seeg").save(tmp_path / "a_raw.fif", verbose="error")
    for data in (path, untyped, tmp_path / "a_raw.fif"):
        assert "intracranial" in refused("detect", data)
        assert len(channels(data, **{"signal.channels": "any"})) == 19


def test_brainvision_channels_keep_their_own_references(tmp_path):
    path = tmp_path / "a.vhdr"
    data = write_brainvision(path, names=("Fp1", "F7", "T3", "T5"))
    header = path.read_text(encoding="utf-8")
    for name, reference in pairwise(CHAIN):
        header = header.replace(f"={name},,", f"={name},{reference},")
    path.write_text(header, encoding="utf-8")
    assert channels(path) == ["FP1-F7", "F7-T7", "T7-P7", "P7-O1"]
    cutter = ictal.Detector().cutter(ictal.read(path)[0])
    np.testing.assert_allclose(cutter.montage.apply(cutter.recording.read(range(4)))[:4], data, atol=1e-4)


def write_slipping_edf(path, spacing_s, seconds):
    """EDF+D whose records of 1 s start `spacing_s` apart."""
    content = write_edf(path, names=CHAIN, sfreq=32, seconds=seconds, annotations=[(0, 0, "x" * 20)]).read_bytes()
    for second in reversed(range(1, seconds)):
        old, new = b"+%d\x14\x14\0" % second, b"+%.3f\x14\x14\0" % (second * spacing_s)
        content = content.replace(old.ljust(len(new), b"\0"), new.ljust(len(old), b"\0"))
    path.write_bytes(content)
    return patch(path, 192, b"EDF+D")


@pytest.mark.parametrize("spacing_s", [1.005, 0.995])
def test_slips_of_the_clock_are_joined_and_the_clock_is_kept(tmp_path, spacing_s):
    segments = open_source(write_slipping_edf(tmp_path / "a.edf", spacing_s, 350)).segments
    assert len(segments) == 4
    assert [segment.start_s for segment in segments] == pytest.approx(
        [segment.offset_s * spacing_s for segment in segments]
    )


@pytest.mark.parametrize("annotations", [None, [(15, 3, "seizure")]])
def test_records_beyond_a_stale_count_are_read_but_padding_is_not(tmp_path, annotations):
    path = write_edf(tmp_path / "a.edf", names=CHAIN, annotations=annotations)
    whole = path.read_bytes()
    seizures, problems = only(patch(path, 236, b"8       "))
    assert ictal.read(path)[0].duration_s == 20 and "all are read" in problems
    assert seizures == ([[15, 18]] if annotations else None)
    for appendix in (bytes(6000), b"<note>exported</note>\n" * 300):
        path.write_bytes(whole + appendix)
        assert ictal.read(path)[0].duration_s == 20
