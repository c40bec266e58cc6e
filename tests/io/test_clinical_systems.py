"""What clinical systems export is read whole, or is refused by its name."""

import datetime
import json

import mne
import numpy as np
import pytest
from helpers import ELECTRODES, inspected, noise, only, patch, write_edf
from vendor_files import write_nihon_kohden, write_persyst

import ictal
from ictal.io import mne_source


def append(path, content):
    path.write_bytes(path.read_bytes() + content)
    return path


def test_nihon_kohdens_extended_blocks_are_refused_by_name(tmp_path, refused):
    path = write_nihon_kohden(tmp_path / "A.EEG", [(0, noise(1, 1, 200))])
    patch(patch(path, 0, b"EEG-1200A"), 0x3EE, b"\0\x20")
    assert "EEG-1200A" in refused("inspect", path)
    for suffix in (".21E", ".PNT"):
        path.with_suffix(suffix).unlink()
    assert "EEG-1200A" in refused("inspect", path)


def test_a_file_of_which_only_a_small_part_is_found_is_refused(tmp_path, refused):
    rest = np.random.default_rng(0).bytes(2**19)
    vendors = write_nihon_kohden(tmp_path / "A.EEG", [(0, noise(16, 2, 200))])
    edf = write_edf(tmp_path / "b.edf", seconds=2, annotations=[(0, 0, "Recording starts")])
    for path in (vendors, edf):
        assert "accounts for only" in refused("inspect", append(path, rest))


@pytest.mark.parametrize(
    ("system", "names"),
    [
        ("Natus", ["s.eeg", "s.ent", "s.erd", "s.etc", "s_001.erd", "s_001.etc"]),
        ("Natus", ["s_001.erd"]),
        ("Compumedics", ["s.sdy", "EEGData/0.rda", "EEGData/1.rda"]),
        ("Compumedics", ["EEGData/0.rda"]),
    ],
)
def test_a_study_that_cannot_be_read_is_named_once(tmp_path, refused, system, names):
    write_edf(tmp_path / "a.edf", seconds=2)
    (tmp_path / "study/EEGData").mkdir(parents=True)
    for name in names:
        (tmp_path / "study" / name).write_bytes(bytes(range(256)))
    problems = inspected(tmp_path)[1]
    assert problems.count(f"a {system}") == 1 and "as EDF+" in problems and ".vhdr" not in problems
    for name in {names[0], names[len(names) // 3]}:
        assert system in refused("inspect", tmp_path / "study" / name)


def test_curry_7_is_found_in_a_folder(tmp_path, refused, monkeypatch):
    monkeypatch.setattr(mne_source, "find_spec", lambda _: None)
    for suffix in (".dat", ".dap", ".rs3"):
        (tmp_path / f"a{suffix}").write_bytes(bytes(2000))
    assert "pip install curryreader" in refused("detect", tmp_path)


@pytest.mark.parametrize(("samples", "header"), [("a.data", "a.head"), ("A.DATA", "A.HEAD")])
def test_nicolets_data_and_head_are_read(tmp_path, refused, samples, header):
    counts = noise(3, 10, 100).astype("<i2")
    counts.T.tofile(tmp_path / samples)
    (tmp_path / header).write_text(
        "start_ts=2011-04-05 12:00:00.000\nnum_samples=1000\nsample_freq=100\nconversion_factor=0.5\n"
        "num_channels=3\nelec_names=[FP1,F7,T3]\npat_id=12\nsample_bytes=2\n"
    )
    (recording,) = ictal.read(tmp_path)
    np.testing.assert_allclose(recording.read(range(3)), counts * 0.5, rtol=1e-5)
    assert recording.start == datetime.datetime(2011, 4, 5, 12) and tmp_path / header in recording.source.files
    assert "take 6,000 at 16 bits" in refused("inspect", append(tmp_path / samples, bytes(6000)))


def test_a_rec_file_is_eeg_unless_it_lists_labels(tmp_path, refused):
    write_edf(tmp_path / "a.edf", seconds=2).rename(tmp_path / "a.rec")
    for name, rows in (("b", "0,10.1,11.1,6\n" * 30), ("c", "")):
        write_edf(tmp_path / f"{name}.edf", seconds=2).with_suffix(".rec").write_text(rows)
    assert [recording.name for recording in ictal.read(tmp_path)] == ["a.rec", "b.edf", "c.edf"]
    assert "list of labels" in refused("inspect", tmp_path / "b.rec")


def test_persysts_own_notes_are_neither_labels_nor_doubts(tmp_path):
    machine = [(0, 19, "@SeizuresProcessed(P14) v=2024 p=0.10"), (12, 5, "@SeizureDetected(P14) p=0.87")]
    for name, notes in (("a", [*machine, (3, 4, "Seizure")]), ("b", [*machine, (2, 9, "@Seizure")])):
        comments = "".join(f"{start},{length},0,65536,{text}\n" for start, length, text in notes)
        write_persyst(tmp_path / f"{name}.lay", noise(2, 20, 100), ["Fp1", "F7"], more=f"[Comments]\n{comments}")
    write_edf(tmp_path / "c.edf", annotations=[*machine, (3, 4, "Seizure")])
    recordings = ictal.read(tmp_path)
    assert [recording.seizures for recording in recordings] == [[(3, 7, "seizure")], None, [(3, 7, "seizure")]]
    assert not any(recording.labels.doubts for recording in recordings)


@pytest.mark.parametrize("crop_s", [20, 20.5])
def test_mnes_text_annotations_keep_their_origin(tmp_path, crop_s):
    raw = mne.io.RawArray(noise(2, 70, 100) * 1e-6, mne.create_info(["Fp1", "F7"], 100, "eeg"), verbose="error")
    raw.set_meas_date(datetime.datetime(2020, 1, 2, 3, 4, 5, tzinfo=datetime.UTC))
    raw.set_annotations(mne.Annotations([50], [10], ["seizure"])).crop(crop_s)
    raw.annotations.save(tmp_path / "a_raw.txt")
    raw.set_annotations(None).save(tmp_path / "a_raw.fif", verbose="error")
    assert only(tmp_path)[0] == [[50 - crop_s, 60 - crop_s]]


IN_WORDS = {"x": "One of the ILAE's seizure types.", "y": "Something else."}


@pytest.mark.parametrize(
    ("rows", "hed", "expected"),
    [
        ("3\t4\tx", {"x": "({duration}, (Tonic-clonic-seizure, ({channel})))"}, [[3, 7]]),
        ("3\t4\tx", {"x": "sc:Episode/Epileptic-seizure/Focal-onset-epileptic-seizure"}, [[3, 7]]),
        ("3\t4\tgtc", {"gtc": "Epileptic-seizure"}, [[3, 7]]),
        ("3\t4\tz", "(Absence-seizure, Label/#)", [[3, 7]]),
        (
            "3\tn/a\tx\n7\tn/a\ty",
            {"x": "(Def/E, Onset)", "y": "(Def/E, Offset)", "_": "(Definition/E, (Seizure))"},
            [[3, 7]],
        ),
        ("3\t4\ty", {"y": "Seizure-PNES"}, None),
        ("3\t4\ty", {"y": "(Epileptic-seizure, Possible-significance)"}, None),
        ("3\t4\ty", {"y": "Eye-blink-artifact"}, []),
    ],
)
def test_a_hed_tag_counts(tmp_path, rows, hed, expected):
    write_edf(tmp_path / "sub-01/eeg/sub-01_task-a_eeg.edf", names=ELECTRODES[:2])
    (tmp_path / "sub-01/eeg/sub-01_task-a_events.tsv").write_text(f"onset\tduration\tinfo\n{rows}\n")
    (tmp_path / "task-a_events.json").write_text(json.dumps({"info": {"Levels": IN_WORDS, "HED": hed}}))
    assert only(tmp_path)[0] == expected


def test_a_column_of_hed_tags_counts(tmp_path):
    write_edf(tmp_path / "a.edf", names=ELECTRODES[:2])
    (tmp_path / "a_events.tsv").write_text("onset\tduration\ttrial_type\tHED\n3\t4\tevent\t(Epileptic-seizure, Head)\n")
    assert only(tmp_path)[0] == [[3, 7]]
