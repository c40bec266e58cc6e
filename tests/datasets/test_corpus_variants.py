"""Corpora as they arrive: packed, partly fetched, renamed, or with their labels in another form."""

import shutil
import struct

import numpy as np
import pytest
import scipy.io
from helpers import ROOT, inspected, noise, only, write_bids, write_brainvision, write_edf
from vendor_files import write_nihon_kohden

import ictal

LFS = "version https://git-lfs.github.com/spec/v1\noid sha256:0a\nsize 42\n"
REAL = ROOT.parent / "shared/data/chbmit-annotations/chb01"


@pytest.fixture(params=["lfs", "annex", "link"])
def unfetch(request):
    """Puts a pointer in a file's place."""

    def replace(path):
        path.unlink(missing_ok=True)
        if request.param == "link":
            path.symlink_to("../.git/annex/objects/key")
        else:
            path.write_text(LFS if request.param == "lfs" else "/annex/objects/MD5E-s42--0a\n")

    return replace


def write_marks(path, *seconds):
    """A WFDB annotation file, with starts and ends in turn."""
    text = b"## time resolution: 256\0"
    content = struct.pack("<HH", 22 << 10, 63 << 10 | 23) + text
    for number, interval in enumerate(np.diff([0, *seconds]) * 256):
        content += struct.pack("<HHHH", 59 << 10, interval >> 16, interval & 0xFFFF, (32 + number % 2) << 10)
    path.write_bytes(content + b"\0\0")


def test_chbmit_without_summaries(tmp_path, refused):
    for name in ("chb01_01", "chb01_02"):
        write_edf(tmp_path / f"{name}.edf", names=["FP1-F7"], seconds=400)
    marks = tmp_path / "chb01_02.edf.seizures"
    write_marks(marks, 10, 30, 300, 333)
    seizures, problems = inspected(tmp_path)
    assert seizures == {"chb01_01.edf": None, "chb01_02.edf": [[10, 30], [300, 333]]}
    assert "chb01-summary.txt" in problems and inspected(tmp_path, seizure_free=True)[0]["chb01_01.edf"] == []
    marks.write_bytes(marks.read_bytes()[:-5])
    assert "holds no whole seizure" in refused("evaluate", "--data", tmp_path, "--dry-run")


@pytest.mark.skipif(not REAL.exists(), reason="needs CHB-MIT's annotation files")
def test_a_real_seizures_file(tmp_path):
    write_edf(tmp_path / "chb01_03.edf", names=["FP1-F7"], seconds=3600, sfreq=16)
    shutil.copy(REAL / "chb01_03.edf.seizures", tmp_path)
    assert only(tmp_path)[0] == [[2996, 3036]]


def test_helsinki_with_its_matlab_file(tmp_path):
    marks = np.empty((1, 2), object)
    for at in range(2):
        write_edf(tmp_path / f"eeg{at + 1}.edf", seconds=40)
        marks[0, at] = np.zeros((3, 40))
    marks[0, 0][:, 10:20] = marks[0, 0][1, 30:35] = 1
    scipy.io.savemat(tmp_path / "annotations_2017.mat", {"annotat_new": marks})
    seizures, problems = inspected(tmp_path)
    assert seizures == {"eeg1.edf": [[10, 20]], "eeg2.edf": []} and ".mat" not in problems
    assert inspected(tmp_path, expert="B")[0]["eeg1.edf"] == [[10, 20], [30, 35]]


@pytest.mark.slow
@pytest.mark.usefixtures("without_report")
def test_the_uci_table_is_bonns_clips_again(tmp_path, refused):
    rng = np.random.default_rng(0)
    clips = rng.normal(0, 80, (10, 23, 178)).astype(int)
    rows = []
    for clip, second in np.ndindex(10, 23):
        rows.append(",".join(map(str, [f'"X{second + 1}.V1.{clip}"', *clips[clip, second], clip % 5 + 1])))
    heading = ",".join(['""', *(f'"X{at}"' for at in range(1, 179)), '"y"'])
    table = tmp_path / "data.csv"
    table.write_text("\n".join([heading, *rng.permutation(rows)]))
    recordings = {recording.name: recording for recording in ictal.read(table)}
    assert np.array_equal(recordings["data.csv/S.V1.5"].read([0])[0], clips[5].ravel())
    assert [recording.attributes["class"] for recording in recordings.values() if recording.seizures] == ["S", "S"]
    run = ictal.evaluate("bonn-dwt", table, tmp_path / "run", folds=2)
    assert run.predictions.groupby("recording")["fold"].nunique().tolist() == [1] * 10
    table.write_text("\n".join(line.partition(",")[2] for line in [heading, *rows]))
    assert "cannot be kept together" in refused("inspect", table)


@pytest.mark.parametrize("name", ["corpus.zip", "a.EDF.GZ", "corpus.tar.gz", "corpus.7z"])
def test_an_archive_is_named(tmp_path, refused, name):
    (tmp_path / name).write_bytes(bytes(2000))
    assert "Unpack it" in refused("inspect", tmp_path) and "Unpack it" in refused("detect", tmp_path / name)
    write_edf(tmp_path / "b.edf")
    assert f"{name}: is compressed" in only(tmp_path)[1]


def test_only_the_patients_asked_for_need_to_be_fetched(tmp_path, unfetch, refused):
    write_bids(tmp_path, "onset,duration,eventType\n2,5,sz")
    unfetch(write_bids(tmp_path, name="sub-02_task-a"))
    unfetch(tmp_path / "participants.tsv")
    for settings in ({"data.patients": ["01"]}, {"data.exclude": ["02"]}):
        assert [recording.patient for recording in ictal.read(tmp_path, overrides=settings)] == ["01"]
    assert "datalad get" in refused("evaluate", "--data", tmp_path, "--data.patients", "02", "--dry-run")


@pytest.mark.parametrize(
    ("recording", "labels"),
    [
        ("sub-01/eeg/sub-01_task-a_eeg.edf", "sub-01/eeg/sub-01_task-a_events.tsv"),
        ("a.edf", "a_events.tsv"),
        ("a.edf", "seizures.csv"),
        ("a.edf", "labels.xlsx"),
        ("a.edf", "a.txt"),
        ("chb01_01.edf", "chb01-summary.txt"),
        ("chb01_01.edf", "chb01_01.edf.seizures"),
        ("PN00-1.edf", "Seizures-list-PN00.txt"),
        ("aaaaaaaa_s001_t000.edf", "aaaaaaaa_s001_t000.csv_bi"),
        ("a.vhdr", "a.vmrk"),
    ],
)
def test_a_recording_whose_labels_were_not_fetched_is_never_seizure_free(tmp_path, unfetch, recording, labels):
    if recording.endswith(".vhdr"):
        write_brainvision(tmp_path / recording)
    else:
        write_edf(tmp_path / recording, names=["Cz"], annotations=[(1, 1, "Lights off")])
    unfetch(tmp_path / labels)
    seizures, problems = only(tmp_path, seizure_free=True)
    assert seizures is None and "is only a pointer" in problems


def write_eeglab(path):
    data = noise(2, 20, 100).astype("<f4")
    data.T.tofile(path.with_suffix(".fdt"))
    channels = np.array([("Fp1",), ("F7",)], [("labels", object)])
    events = np.array([("seizure", 501.0, 800.0)], [("type", object), ("latency", object), ("duration", object)])
    about = {"nbchan": 2.0, "pnts": 2000.0, "trials": 1.0, "srate": 100.0, "chanlocs": channels, "event": events}
    scipy.io.savemat(path, {"EEG": about | {"data": f"{path.stem}.fdt"}}, appendmat=False)


WRITERS = {
    "a.vhdr": lambda path: write_brainvision(path, [("Comment", "seizure", 5, 800)]),
    "a.set": write_eeglab,
    "a.EEG": lambda path: write_nihon_kohden(path, [(0, noise(16, 20, 200))], log=[(5, "sz start"), (13, "sz end")]),
}


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("renaming", [str.upper, str.lower, str.title, lambda name: f"new {name}"])
def test_files_of_several_parts_in_any_case_or_renamed(tmp_path, name, renaming):
    WRITERS[name](tmp_path / name)
    samples = ictal.read(tmp_path)[0].read([0, 1])
    for path in list(tmp_path.iterdir()):
        path.rename(path.with_name(renaming(path.name)))
    (recording,) = ictal.read(tmp_path)
    assert np.array_equal(recording.read([0, 1]), samples)
    assert [seizure[:2] for seizure in recording.seizures] == [(5, 13)]


def test_a_renamed_copy_does_not_read_the_originals_markers(tmp_path):
    WRITERS["a.vhdr"](tmp_path / "a.vhdr")
    for path in list(tmp_path.iterdir()):
        shutil.copy(path, path.with_stem("b"))
    (tmp_path / "b.vmrk").write_text((tmp_path / "a.vmrk").read_text().replace(",501,", ",101,"))
    assert inspected(tmp_path)[0] == {"a.vhdr": [[5, 13]], "b.vhdr": [[1, 9]]}


@pytest.mark.parametrize(("name", "part"), [("a.vhdr", "a.eeg"), ("a.set", "a.fdt"), ("a.EEG", "a.LOG")])
def test_a_part_that_was_not_fetched_is_called_a_pointer(tmp_path, unfetch, refused, name, part):
    WRITERS[name](tmp_path / name)
    unfetch(tmp_path / part)
    assert f"{part}: is only a pointer" in refused("inspect", tmp_path)


def test_a_nihon_kohden_midline_in_upper_case_is_in_microvolts(tmp_path):
    data = noise(19, 10, 200)
    path = write_nihon_kohden(tmp_path / "a.EEG", [(0, data)])
    path.with_suffix(".21E").write_text("[ELECTRODE]\n0016=FZ\n0017=CZ\n0018=PZ\n")
    (recording,) = ictal.read(path)
    assert recording.ch_names[16:19] == ["FZ", "CZ", "PZ"]
    np.testing.assert_allclose(recording.read([0, 16, 17, 18]), data[[0, 16, 17, 18]], atol=0.2)


@pytest.mark.parametrize("threshold", [1e-9, 1])
def test_detections_copied_without_their_marks_are_no_labels(model, tmp_path, threshold):
    ictal.detect(write_edf(tmp_path / "eeg/a.edf"), tmp_path / "a_events.tsv", model=model, threshold=threshold)
    shutil.copy(tmp_path / "a_events.tsv", tmp_path / "eeg")
    seizures, problems = only(tmp_path / "eeg")
    assert seizures is None and "--data.use_detections" in problems
    assert only(tmp_path / "eeg", use_detections=True)[0] == ([] if threshold == 1 else [[0, 20]])
