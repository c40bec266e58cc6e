"""Seizures that span two files, and recordings that are copies in another format."""

import datetime

import numpy as np
import pandas as pd
import pytest
from helpers import inspected, write_edf
from scipy.signal import resample_poly
from scored import facts, flagged, made_up_run
from signals import eeg
from vendor_files import NIHON_KOHDEN_NAMES, START, write_nihon_kohden

import ictal
from ictal.data.labels.events_tsv import write_detections
from ictal.io.source import Event
from ictal.metrics.summary import summarise

READ = [(0, 0, "Recording starts")]
SAID = {"patients_from": "folder", "seizure_free": True}
OVERRIDES = {f"data.{key}": value for key, value in SAID.items()}


def write_minutes(folder, *files):
    """Each file is (name, its start in seconds, its annotations)."""
    for name, start_s, annotations in files:
        start = START + datetime.timedelta(seconds=start_s)
        write_edf(folder / f"P1/{name}.edf", seconds=60, sfreq=64, start=start, annotations=annotations)
    return folder


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ([("a", 0, [(50, 60, "seizure")]), ("b", 60, READ)], {"a.edf": [[50, 60]], "b.edf": [[0, 50]]}),
        ([("b", 0, [(50, 60, "seizure")]), ("a", 63, READ)], {"b.edf": [[50, 60]], "a.edf": [[0, 47]]}),
        ([("a", 0, READ), ("b", 60, [(-10, 60, "seizure")])], {"a.edf": [[50, 60]], "b.edf": [[0, 50]]}),
        ([("a", 0, [(50, 10, "sz")]), ("b", 60, [(0, 50, "sz")])], {"a.edf": [[50, 60]], "b.edf": [[0, 50]]}),
        (
            [("a", 0, [(50, 80, "seizure")]), ("b", 60, READ), ("c", 120, READ)],
            {"a.edf": [[50, 60]], "b.edf": [[0, 60]], "c.edf": [[0, 10]]},
        ),
    ],
)
def test_a_seizure_runs_on_into_the_next_file_and_is_one(tmp_path, files, expected):
    assert inspected(write_minutes(tmp_path, *files), **SAID) == (expected, "")
    assert ictal.inspect(tmp_path, overrides=OVERRIDES)["seizures"] == 1


@pytest.mark.parametrize("start_s", [0, 600])
def test_it_is_cut_where_no_file_follows_or_the_times_are_anonymous(tmp_path, start_s):
    write_minutes(tmp_path, ("a", 0, [(50, 60, "seizure")]), ("b", start_s, READ))
    seizures, problems = inspected(tmp_path, **SAID)
    assert seizures == {"a.edf": [[50, 60]], "b.edf": []} and "cut to fit" in problems


def test_an_alarm_in_its_second_file_finds_it():
    second = facts("a", 600, [(0, 200)], "P1", offset_s=600, continues="b")
    run = made_up_run([(second, flagged(600, (150, 200))), (facts("b", 600, [(590, 600)], "P1"), flagged(600))])
    assert summarise(run)["counts"] == {"true": 1, "hit": 1, "false": 0, "seconds": 1200, "delay_s": 160}
    columns = ["recording", "onset_s", "duration_s", "found"]
    assert run.scorer.seizures_table()[columns].to_numpy().tolist() == [["b", 590, 210, True]]


@pytest.mark.usefixtures("without_report")
def test_score_and_evaluate_count_it_once(tmp_path):
    data = write_minutes(tmp_path / "eeg", ("a", 0, [(50, 60, "seizure")]), ("b", 60, READ))
    write_detections(tmp_path / "found/P1/a_events.tsv", [], 60, None, [])
    write_detections(tmp_path / "found/P1/b_events.tsv", [Event(10, 40)], 60, None, [0.9])
    counts = ictal.score(data, tmp_path / "found", overrides=OVERRIDES)["counts"]
    assert counts == {"true": 1, "hit": 1, "false": 0, "seconds": 120, "delay_s": 20}
    run = ictal.evaluate(model="starter", data=data, out=tmp_path / "run", overrides=OVERRIDES)
    assert run.metrics["counts"]["true"] == 1 and pd.read_csv(run.path / "seizures.csv")["duration_s"].tolist() == [60]


@pytest.mark.parametrize("sfreq", [200, 256])
@pytest.mark.usefixtures("without_report")
def test_an_export_in_another_format_is_named_as_a_copy_and_counts_once(tmp_path, sfreq, caplog):
    original, other = (resample_poly(eeg(30, seed=seed)[:16], 200, 128, axis=1) for seed in (0, 1))
    write_nihon_kohden(tmp_path / "eeg/P1/A.EEG", [(0, original)])
    padded = np.pad(resample_poly(original, sfreq, 200, axis=1), ((0, 0), (0, sfreq)))
    write_edf(tmp_path / "eeg/P1/A.edf", padded, NIHON_KOHDEN_NAMES, sfreq, annotations=[(5, 10, "seizure")])
    write_edf(tmp_path / "eeg/P1/B.edf", other, NIHON_KOHDEN_NAMES, 200, annotations=READ)
    assert ictal.inspect(tmp_path / "eeg")["identical"] == [["P1/A.edf", "P1/A.EEG"]]
    ictal.detect(tmp_path / "eeg")
    assert "copies of one recording, and each is scored: P1/A.edf = P1/A.EEG" in caplog.text
    vouched = {"data.seizure_free": True}
    metrics = ictal.evaluate(model="starter", data=tmp_path / "eeg", out=tmp_path / "run", overrides=vouched).metrics
    assert metrics["skipped"] == ["P1/A.EEG: is a copy of P1/A.edf in another format"]
    assert (metrics["counts"]["seconds"], metrics["counts"]["true"]) == (61, 1)


def test_score_joins_the_time_of_files_that_share_a_seizure_and_goes_on(tmp_path):
    data = write_minutes(tmp_path / "eeg", ("a", 0, [(50, 60, "seizure")]), ("b", 60, READ), ("c", 600, READ))
    for name in "abc":
        write_detections(tmp_path / f"found/P1/{name}_events.tsv", [], 60, None, [], [Event(20, 30, "flat")])
    write_detections(tmp_path / "found/P1/b_events.tsv", [Event(10, 40)], 60, None, [0.9], [Event(55, 60, "flat")])
    result = ictal.score(data, tmp_path / "found", overrides=OVERRIDES)
    assert (result["counts"]["seconds"], result["unscored_s"]) == (180, 25)
    assert result["sample_results"]["sensitivity"] == 30 / 60
