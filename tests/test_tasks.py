from datetime import datetime, timedelta

import numpy as np
import pytest
from helpers import noise, write_edf

import ictal
from ictal.config.schema import TaskConfig
from ictal.io.source import Event
from ictal.preprocessing.windows import load_windows
from ictal.tasks import SeizureDetection, SeizurePrediction, SleepStaging

PREDICTION = TaskConfig(name="prediction", preictal_s=200, horizon_s=100, postictal_s=200, interictal_gap_s=400)


def recording(seconds, seizures, start_s=0):
    made = ictal.Recording.from_array(noise(1, seconds, 1), 1, ["Cz"], patient="p", seizures=seizures)
    made.start = datetime(2001, 2, 3) + timedelta(seconds=start_s)
    return made


def labels(task, index, seconds, length):
    starts = np.arange(0.0, seconds, length)
    return "".join("x01234"[label + 1] for label in task.label(index, starts, starts + length))


def test_detection_labels_by_overlap():
    task = SeizureDetection(TaskConfig(), [recording(50, [(7, 26), (41, 42)])])
    assert labels(task, 0, 50, 5) == "0111100010"
    strict = SeizureDetection(ictal.load_config({"task.min_overlap": 0.8}).task, [recording(50, [(7, 26), (41, 42)])])
    assert labels(strict, 0, 50, 5) == "0011100010"


def test_background_from_a_set_time_before_an_onset():
    task = SeizureDetection(TaskConfig(before_onset_s=(20, 40)), [recording(80, [(50, 60)])])
    assert labels(task, 0, 80, 10) == "x00xx1xx"


def test_prediction_measures_across_files():
    task = SeizurePrediction(PREDICTION, [recording(1000, []), recording(1000, [(100, 150)], start_s=1000)])
    assert (labels(task, 0, 1000, 100), labels(task, 1, 1000, 100)) == ("0000000x11", "xxxxxx0000")


def test_anonymised_times_give_no_distance_between_files():
    task = SeizurePrediction(PREDICTION, [recording(1000, []), recording(1000, [(100, 150)])])
    assert labels(task, 0, 1000, 100) == "xxxx00xxxx" and task.untimed == ["p"]


def test_only_the_first_seizure_of_a_cluster_has_a_preictal_span():
    task = SeizurePrediction(PREDICTION, [recording(1500, [(700, 710), (800, 810)])])
    assert labels(task, 0, 1500, 100) == "000x11xxxxxxx00"


def test_sleep_stages_are_grouped():
    night = recording(120, None)
    night.stages = [Event(30 * at, 30 * at + 30, stage) for at, stage in enumerate(["W", "R", "?", "S4"])]
    assert labels(SleepStaging(TaskConfig(name="sleep"), [night]), 0, 120, 30) == "01x3"


def test_the_published_sample_is_drawn_per_patient(cohort):
    overrides = {"task.before_onset_s": None, "task.sample_s": {"background": 20}}
    windows = load_windows(ictal.load_config("paper-detection", overrides), cohort)
    rows = np.flatnonzero(windows.labels == 0)
    assert np.unique(windows.patient_of(rows), return_counts=True)[1].tolist() == [20] * 4
    seizure_s = sum(s.end_s - s.start_s for r in windows.recordings for s in r.seizures)
    assert (windows.labels == 1).sum() == pytest.approx(seizure_s)


def windows_by_class(data, column):
    windows = load_windows(ictal.load_config("bandpower", {"task.name": "label", "task.column": column}), data)
    rows = windows.describe(np.arange(len(windows.table)))
    assert not windows.skipped
    return {key: part["start_s"].tolist() for key, part in rows.groupby(["label", "recording"])}


def test_a_class_in_a_seizures_row_labels_only_that_seizure(tmp_path):
    for name in "abc":
        write_edf(tmp_path / f"{name}.edf", seconds=40)
    rows = ["a.edf,P1,5,14,focal,left", "a.edf,P1,31,32,absence,", "b.edf,P2,20,30,Focal,right", "c.edf,P3,,,,"]
    (tmp_path / "seizures.csv").write_text("\n".join(["file,patient,start,end,type,side", *rows]))
    expected = {("Focal", "a.edf"): [5, 10], ("absence", "a.edf"): [30], ("Focal", "b.edf"): [20, 25]}
    assert windows_by_class(tmp_path, "type") == expected
    assert windows_by_class(tmp_path, "side") == {("left", "a.edf"): [5, 10], ("right", "b.edf"): [20, 25]}

    (tmp_path / "seizures.csv").write_text((tmp_path / "seizures.csv").read_text() + "neither")
    assert windows_by_class(tmp_path, "side")["neither", "c.edf"] == list(range(0, 40, 5))


def test_tuszs_seizure_types_are_classes(tmp_path):
    path = write_edf(tmp_path / "aaaaaaaa_s001_t000.edf", seconds=40)
    rows = "FP1-F7,5,15,fnsz,1\nFP1-F7,20,25,absz,1\nFP1-F7,30,35,seiz,1\n"
    path.with_suffix(".csv").write_text(
        f"# version = csv_v1.0.0\nchannel,start_time,stop_time,label,confidence\n{rows}"
    )
    assert windows_by_class(tmp_path, "type") == {("fnsz", path.name): [5, 10], ("absz", path.name): [20]}
