"""The public corpora, in the layouts in which they are distributed."""

import shutil
from datetime import datetime

import edfio
import pytest
from helpers import SHARED, inspected, needs_real_eeg, noise, write_edf
from hypothesis import given
from hypothesis import strategies as st

import ictal
from ictal.data.chronology import clock_offsets
from ictal.data.labels.events_tsv import read_events
from ictal.datasets.chbmit import parse_summary
from ictal.datasets.siena import file_key, parse_list
from ictal.preprocessing.windows import load_windows


def stand_in(path, seconds, start=None):
    """A long EDF file of a few kilobytes."""
    path.parent.mkdir(parents=True, exist_ok=True)
    signal = edfio.EdfSignal(noise(1, seconds // 10, 1, seed=list(path.name.encode()))[0], 0.1, label="FP1-F7")
    start = start or datetime(2001, 2, 3)
    about = edfio.Recording(startdate=start.date())
    edfio.Edf([signal], recording=about, starttime=start.time(), data_record_duration=10).write(path)


def seizures(data, **overrides):
    found = ictal.read(data, overrides=overrides)
    return {r.name.split("/")[-1]: r.seizures and [s[:2] for s in r.seizures] for r in found}


@needs_real_eeg
def test_chbmit_as_distributed(tmp_path):
    for summary in (SHARED / "chbmit-annotations").glob("*/*-summary.txt"):
        (tmp_path / summary.parent.name).mkdir()
        shutil.copyfile(summary, tmp_path / summary.parent.name / summary.name)
    for name in (SHARED / "chbmit-annotations/RECORDS").read_text().split():
        stand_in(tmp_path / name, 14500)
    found = ictal.inspect(tmp_path)
    assert (found["layout"], found["seizures"], found["patients"], found["unlabelled"]) == ("CHB-MIT", 198, 23, 0)
    files = {file["name"]: file for file in found["files"]}
    assert files["chb21/chb21_19.edf"]["patient"] == "chb01" and files["chb17/chb17b_63.edf"]["patient"] == "chb17"
    assert files["chb07/chb07_19.edf"]["seizures"] and not files["chb07/chb07_18.edf"]["seizures"]
    assert seizures(tmp_path / "chb02/chb02_16+.edf") == {"chb02_16+.edf": [(2972, 3053)]}


@needs_real_eeg
def test_siena_as_distributed(tmp_path):
    headers = {"PN00-1": ("19:39:33", 2620), "PN00-3": ("18:15:44", 2500), "PN01-1": ("19:00:44", 48560)}
    for name, (clock, seconds) in (headers | {"PN16-2": ("00:53:55", 9300)}).items():
        stand_in(tmp_path / name[:4] / f"{name}.edf", seconds, datetime.fromisoformat(f"2016-01-01 {clock}"))
        listed = f"Seizures-list-{name[:4]}.txt"
        shutil.copyfile(SHARED / "annotation-files/siena" / listed, tmp_path / name[:4] / listed)
    assert seizures(tmp_path) == {
        "PN00-1.edf": [(1143, 1213)],
        "PN00-3.edf": [(765, 825)],
        "PN01-1.edf": [(10218, 10272), (46353, 46427)],
        "PN16-2.edf": [(8574, 8681)],
    }
    assert "one hour earlier" in str(ictal.inspect(tmp_path)["problems"])


def test_a_chbmit_summary_that_breaks_off_vouches_for_nothing(tmp_path):
    for name in ("chb01_01", "chb01_02", "chb01_03"):
        stand_in(tmp_path / f"{name}.edf", 100)
    entry = "File Name: chb01_01.edf\nNumber of Seizures in File: 0\n"
    (tmp_path / "chb01-summary.txt").write_text(f"{entry}File Name: chb01_02.edf\nFile Start Ti")
    assert list(seizures(tmp_path).values()) == [[], None, None]


def test_helsinki_by_consensus_one_expert_or_any(tmp_path):
    marked = {"A": range(0), "A_fixed": range(5, 15), "B": range(3, 15), "C": range(5, 18)}
    for expert, seconds in marked.items():
        rows = [f"{int(at in seconds)},{'0' if at < 10 else 'NaN'},0" for at in range(20)]
        (tmp_path / f"annotations_2017_{expert}.csv").write_text("\n".join(["1,2,3", *rows]))
    for infant, seconds in ((1, 20), (2, 10), (3, 40), (4, 20)):
        write_edf(tmp_path / f"eeg{infant}.edf", seconds=seconds)
    found, problems = inspected(tmp_path)
    assert found == {"eeg1.edf": [[5, 15]], "eeg2.edf": [], "eeg3.edf": None, "eeg4.edf": None}
    assert "only some experts mark 5 s" in problems and ictal.read(tmp_path)[0].patient == "eeg1"
    assert [inspected(tmp_path, expert=who)[0]["eeg1.edf"] for who in ("b", "any")] == [[[3, 15]], [[3, 18]]]
    assert load_windows(ictal.load_config("bandpower"), tmp_path).labels.tolist() == [-1, 1, 1, -1, 0, 0]
    (tmp_path / "annotations_2017_C.csv").unlink()
    with pytest.raises(ictal.IctalError, match=r"annotations_2017_C\.csv is missing"):
        ictal.read(tmp_path)


def test_siena_oddities(tmp_path):
    assert [file_key(name) for name in ("PNO6-1.edf", "PN11-.edf", "PN01.edf")] == ["PN06-1", "PN11-1", "PN01-1"]
    stand_in(tmp_path / "PN14-3.edf", 9000, datetime(2016, 1, 1, 19, 17, 45))
    (tmp_path / "Seizures-list-PN14.txt").write_text(
        "File name: PN14-3.edf\nRegistration start time: 16.17.45\n"
        "Seizure start time: 2 1.10.05\nSeizure end time: 21.10.46 opure 21.11.00\n"
        "Seizure start time: 21.20.05 (CLINICAL ONSET); 21.20.15 (ELECTRIC ONSET)\nSeizure end time: 21:21:15\n"
    )
    assert seizures(tmp_path) == {"PN14-3.edf": [(6740, 6781), (7350, 7410)]}


def test_tusz_both_annotation_formats(tmp_path):
    folder = tmp_path / "train/aaaaaaac/s001_2002/02_tcp_le"
    for take in range(3):
        stand_in(folder / f"aaaaaaac_s001_t00{take}.edf", 100)
    (folder / "aaaaaaac_s001_t000.csv_bi").write_text(
        "# version = csv_v1.0.0\n#\nchannel,start_time,stop_time,label,confidence\nTERM,12.500,48.0000,seiz,1.0000\n"
    )
    (folder / "aaaaaaac_s001_t001.tse_bi").write_text("version = tse_v1.0.0\n\n0 5.0 bckg 1.0\n5.0 9.0 seiz 1.0\n")
    assert list(seizures(tmp_path).values()) == [[(12.5, 48)], [(5, 9)], None]
    (folder / "aaaaaaac_s001_t001.tse_bi").write_text("version = tse_v1.0.0\n\n")
    (folder / "aaaaaaac_s001_t002.csv").write_text(
        "# version = csv_v1.0.0\nchannel,start_time,stop_time,label,confidence\nFP1-F7,3,9,fnsz,1\nF7-T3,4,12,gnsz,1\n"
    )
    assert list(seizures(tmp_path).values()) == [[(12.5, 48)], None, [(3, 12)]]
    assert {recording.patient for recording in ictal.read(tmp_path)} == {"aaaaaaac"}


def write_temple_csv(path, *rows):
    lines = ["# version = csv_v1.0.0", "channel,start_time,stop_time,label,confidence", *(f"{row},1" for row in rows)]
    path.write_text("\n".join(lines))


def test_tusz_takes_times_from_the_binary_file_and_types_from_the_other(tmp_path):
    for name in "abcd":
        stand_in(tmp_path / f"p_{name}.edf", 100)
    write_temple_csv(tmp_path / "p_a.csv_bi", "TERM,10,30,seiz", "TERM,50,60,seiz", "TERM,80,90,seiz")
    write_temple_csv(
        tmp_path / "p_a.csv", "FP1-F7,10,14,fnsz", "FP1-F7,14,31,gnsz", "F7-T3,14,30,gnsz", "F7-T3,52,60,absz"
    )
    (tmp_path / "p_b.tse_bi").write_text("version = tse_v1.0.0\n\n0 5 bckg 1\n5 9 seiz 1\n")
    (tmp_path / "p_b.tse").write_text("version = tse_v1.0.0\n\n0 5 bckg 1\n5 9 tcsz 1\n")
    write_temple_csv(tmp_path / "p_c.csv_bi", "TERM,10,30,seiz")
    write_temple_csv(tmp_path / "p_c.csv", "FP1-F7,ten,30,fnsz")
    write_temple_csv(tmp_path / "p_d.csv_bi", "TERM,0,100,bckg")
    write_temple_csv(tmp_path / "p_d.csv", "FP1-F7,10,30,fnsz")

    assert list(seizures(tmp_path).values()) == [[(10, 30), (50, 60), (80, 90)], [(5, 9)], [(10, 30)], [(10, 30)]]
    recordings = ictal.read(tmp_path)
    types = [recording.seizure_types() for recording in recordings]
    assert types == [["gnsz", "absz", "seiz"], ["tcsz"], ["seiz"], ["fnsz"]]
    assert "types are not read" in recordings[2].problems[0] and "p_d.csv_bi lacks" in recordings[3].problems[0]


def test_the_tuh_artifact_corpus_is_not_seizure_free(tmp_path):
    for name in "ab":
        stand_in(tmp_path / f"p_{name}.edf", 100)
        write_temple_csv(tmp_path / f"p_{name}.csv", "FP1-F7,3,6,eyem", "FP1-F7,6,20,bckg", "T3-T5,20,25,musc")
    write_temple_csv(tmp_path / "p_a_seiz.csv", "FP1-F7,50,90,fnsz", "F7-T3,52,90,fnsz")
    assert list(seizures(tmp_path).values()) == [[(50, 90)], None]


@needs_real_eeg
def test_real_events_files():
    plain = read_events(SHARED / "annotation-files/bids-chbmit/sub-chb01_task-rest_run-3_events.tsv")
    assert plain.events == [(2996, 3036, "seizure")]
    szcore = read_events(SHARED / "annotation-files/szcore/sub-001_ses-01_task-szMonitoring_run-05_events.tsv")
    assert [event.label for event in szcore.events] == ["impd", "impd", "sz_foc_a_nm"] and szcore.duration_s == 62511


@needs_real_eeg
def test_clip_corpora():
    bonn, hauz_khas = (ictal.inspect(SHARED / name) for name in ("bonn", "hauz-khas"))
    assert (bonn["recordings"], bonn["seizures"], bonn["sfreqs"]) == (500, 100, [173.61])
    assert len(hauz_khas["identical"]) == 4 and ["ictal/ictal25.mat", "ictal/ictal36.mat"] in hauz_khas["identical"]
    assert ictal.inspect(SHARED / "sleep-dreams")["sfreqs"] == [50, 100, 200]


@needs_real_eeg
def test_sleep_edf_hypnogram(tmp_path):
    shutil.copyfile(SHARED / "device-files/edfio/short_psg.edf", tmp_path / "SC4001E0-PSG.edf")
    name = "SC4001EC-Hypnogram.edf"
    shutil.copyfile(SHARED / "device-files/mne-testing-data" / name, tmp_path / name)
    (recording,) = ictal.read(tmp_path)
    assert recording.patient == "SC400" and len(recording.stages) == 154
    assert {stage.label for stage in recording.stages} == {"W", "S1", "S2", "S3", "S4", "R", "?"}


def test_text_hypnogram(tmp_path):
    write_edf(tmp_path / "night.edf", seconds=90)
    (tmp_path / "night_hypnogram.txt").write_text("Wake\nN2\nREM\n")
    assert ictal.read(tmp_path)[0].stages == [(0, 30, "W"), (30, 60, "S2"), (60, 90, "R")]
    (tmp_path / "night_hypnogram.txt").write_text("Wake\nREM\n")
    assert ictal.read(tmp_path, overrides={"data.epoch_s": 45})[0].stages == [(0, 45, "W"), (45, 90, "R")]


def test_only_named_labels_count_and_no_annotation_is_unlabelled(tmp_path):
    write_edf(tmp_path / "p1/a.edf", annotations=[(2, 3, "Seizure"), (8, 1, "no seizure"), (10, 2, "fall")])
    write_edf(tmp_path / "p1/b.edf", annotations=[(2, None, "go"), (6, None, "halt")])
    write_edf(tmp_path / "p2/c.edf")
    assert seizures(tmp_path) == {"a.edf": [(2, 5)], "b.edf": None, "c.edf": None}
    assert ictal.inspect(tmp_path)["ignored_labels"] == {"no seizure": 1, "fall": 1, "go": 1, "halt": 1}
    named = seizures(tmp_path, **{"data.seizure_labels": "fall,go", "data.end_labels": "halt"})
    assert named == {"a.edf": [(2, 5), (10, 12)], "b.edf": [(2, 6)], "c.edf": None}


def test_no_recording_is_dropped_silently_beside_bids_names(tmp_path):
    write_edf(tmp_path / "a.edf")
    write_edf(tmp_path / "x/sub-7_task-rest_eeg.edf")
    assert [recording.patient for recording in ictal.read(tmp_path)] == [None, "7"]
    (tmp_path / "dataset_description.json").write_text("{}")
    assert "not read" in ictal.inspect(tmp_path)["problems"][0]


def test_inspect_lists_every_problem(tmp_path):
    marks = [(2, 5, "sz"), (4, 5, "sz"), (18, 9, "sz"), (99, 1, "sz")]
    shutil.copy(write_edf(tmp_path / "a.edf", names=["Fp1", "F7", "T3"], annotations=marks), tmp_path / "b.edf")
    (tmp_path / "c.edf").write_text("not EEG")
    found = ictal.inspect(tmp_path)
    assert found["files"][0]["seizures"] == [[2, 9], [18, 20]]
    for problem in ("c.edf: malformed", "outside its file", "overlapping", "missing channels", "a.edf = b.edf"):
        assert problem in "\n".join(found["problems"])


def test_anonymised_start_times_give_no_distance(tmp_path):
    for run, hour in enumerate((10, 12)):
        write_edf(tmp_path / f"timed/{run}.edf", start=datetime(2001, 2, 3, hour))
        write_edf(tmp_path / f"untimed/{run}.edf", start=datetime(1985, 1, 1))
    assert clock_offsets(ictal.read(tmp_path, overrides={"data.patients_from": "folder"})) == [
        (0, 0),
        (0, 7200),
        (2, 0),
        (3, 0),
    ]


LINES = [
    "File Name: a.edf",
    "File name:",
    "Seizure 1 Start Time: 5 seconds",
    "Seizure End Time: 9",
    "End time: 1.02.03",
]
LINES += ["Number of Seizures in File: 1", "Registration start time: 1.00.00", "Start time: 99.99.99 electrical"]


@pytest.mark.parametrize("parse", [parse_summary, parse_list])
@given(st.lists(st.sampled_from(LINES) | st.text(max_size=20), max_size=8))
def test_summaries_and_lists_give_a_result_or_a_clear_error(parse, lines):
    try:
        assert parse("\n".join(lines), "the file")
    except ictal.IctalError as error:
        assert str(error).startswith("the file")
