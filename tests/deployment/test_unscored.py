"""Each second is scored, or is reported as unscored with its cause, by every command."""

import json

import mne
import numpy as np
import pandas as pd
import pytest
import scipy.special
import torch
from helpers import ELECTRODES, QUICK_FEATURES, SHARED, TINY, needs_real_eeg, write_edf
from hypothesis import given, settings
from hypothesis import strategies as st
from signals import SFREQ, during, eeg, loose, recording

import ictal
from ictal.cli import main
from ictal.data.labels.events_tsv import read_events
from ictal.inference.coverage import GAP, TOO_SHORT, Coverage, joined

FLAT = "flat, saturated or lost signal"


@pytest.fixture(scope="module")
def detector(model):
    return ictal.Detector(model)


def with_causes(spans):
    return [(span.start_s, span.end_s, span.cause) for span in spans]


def covered(step_s, windows, last_s):
    coverage = Coverage(step_s)
    spans = [span for window in windows for span in coverage.push(*window)]
    return with_causes(joined(spans + coverage.finish(last_s)))


def test_coverage_worked_out_on_paper():
    overlapping = [(at, at + 10, "a" if at in (10, 25, 30, 35) else None) for at in range(0, 45, 5)]
    assert covered(5, overlapping, 53) == [(30, 40, "a"), (50, 53, TOO_SHORT)]
    paused = [(0, 10, None), (10, 20, "a"), (20, 30, "b"), (60, 70, None), (70.5, 80.5, "a")]
    assert covered(10, paused, 81) == [(10, 20, "a"), (20, 30, "b"), (30, 60, GAP), (70.5, 81, "a")]
    assert covered(30, [(0, 10, None), (30, 40, "a"), (60, 70, None)], 70) == [(30, 60, "a")]


def test_unscored_windows_have_no_score_and_no_say_in_their_neighbours(detector):
    data = eeg(60)
    data[:, during(20, 40)] = 0
    found = detector.run(recording(data))
    assert with_causes(found.unscored) == [(20, 40, FLAT)] and found.unscored == [(20, 40, "unscored")]
    before = detector.run(recording(data[:, during(0, 20)])).scores
    assert found.scores[: len(before)] == before and len(found.scores) == 2 * len(before)


@settings(max_examples=20)
@given(st.integers(0, 10**6), st.sampled_from([128, 200]))
def test_a_stream_with_faults_equals_the_offline_result_for_any_chunks(detector, seed, sfreq):
    rng = np.random.default_rng(seed)
    data = eeg(60, [(20, 45)], seed)[:, : rng.integers(300, 60 * SFREQ)].round() + rng.choice([0, 2000])
    for first in rng.integers(0, data.shape[1], 5):
        rows = slice(None) if rng.random() < 0.6 else slice(rng.integers(19), None, 7)
        part = data[rows, first : first + rng.choice([1, 20, 150, 1500])]
        part[:] = [0, np.nan, part[:, :1], loose(len(part), part.shape[1] / SFREQ, seed=seed)][rng.integers(4)]
    offline = detector.run(ictal.Recording.from_array(data, sfreq, ELECTRODES))

    stream = detector.stream(sfreq, ELECTRODES)
    cuts = np.sort(rng.integers(0, data.shape[1], rng.choice([1, 10, 200])))
    updates = [*(stream.feed(chunk) for chunk in np.split(data, cuts, axis=1)), stream.close()]
    scores = [score for update in updates for score in update.scores]
    np.testing.assert_allclose(scores, offline.scores, atol=1e-5)
    assert [event for update in updates for event in update.events] == offline.events
    assert with_causes(joined(span for own in updates for span in own.unscored)) == with_causes(offline.unscored)
    seconds = np.arange(int(data.shape[1] / sfreq) - 1) + 0.5
    for second in seconds:
        is_scored = any(score.start_s <= second < score.end_s for score in scores)
        assert is_scored != any(span.start_s <= second < span.end_s for span in offline.unscored)


def test_a_stream_whose_signal_dies_says_so_and_ends_its_event(model, caplog):
    stream = ictal.Detector(model, threshold=0).stream(SFREQ, ELECTRODES)
    assert not stream.feed(eeg(20)).unscored and "not scored" not in caplog.text
    update = stream.feed(np.zeros((19, 5 * SFREQ)))
    assert update.events == [(0, 20, "seizure")] and f"not scored from 20 s: {FLAT}" in caplog.text
    assert with_causes(stream.feed(np.zeros((19, 20 * SFREQ))).unscored) == [(20, 40, FLAT)]
    assert caplog.text.count("not scored") == 1


@pytest.fixture
def mostly_flat(tmp_path):
    """Forty seconds of signal in 200, from five electrodes. A seizure lies in the rest."""
    names = ["FP1", "F7", "T7", "P7", "O1"]
    data = eeg(200)[[ELECTRODES.index(name) for name in names]]
    data[:, during(40, 200)] = 0
    write_edf(tmp_path / "eeg/P1/a.edf", data, names, SFREQ, annotations=[(150, 20, "seizure")])
    return tmp_path / "eeg"


def test_detect_and_score_show_it_in_every_output(model, mostly_flat, tmp_path, capsys):
    words = ["--model", model, "--threshold=1", "--annotations", "--report", tmp_path / "page.html"]
    assert main(list(map(str, ["detect", mostly_flat, "--out", tmp_path / "out", *words]))) == 0
    printed = capsys.readouterr().out
    assert f"3 min ({FLAT})" in printed and "P1/a.edf: 40 to 200 s" in printed
    written = read_events(tmp_path / "out/P1/a_events.tsv")
    assert written.events == [(0, 40, "bckg")] and written.duration_s == 200
    marks = mne.read_annotations(tmp_path / "out/P1/a_events.edf")
    assert list(zip(marks.description, marks.duration, strict=True)) == [("bckg", 40), (f"unscored: {FLAT}", 160)]
    assert f"3 min from 2001-02-03 10:00:40 ({FLAT})" in (tmp_path / "page.html").read_text()
    assert main(["score", str(mostly_flat), str(tmp_path / "out")]) == 0
    assert "3 min was not scored" in capsys.readouterr().out


@pytest.mark.usefixtures("without_report")
def test_evaluate_and_tune_count_the_same_seconds_and_name_the_miss(model, mostly_flat, tmp_path, capsys):
    assert main(["evaluate", f"--model={model}", f"--data={mostly_flat}", f"--out={tmp_path / 'run'}"]) == 0
    printed = capsys.readouterr()
    assert "with 1 seizure that counts as missed" in printed.out and "missing channels: FP1-F3" in printed.err
    run = ictal.Run(tmp_path / "run")
    tuned = ictal.tune(model, mostly_flat, tmp_path / "tuned.onnx", false_alarms=1e4)
    hours = [run.metrics["events"]["hours"], run.metrics["background_hours"]]
    assert [*hours, tuned["hours"]] == pytest.approx([40 / 3600] * 3) and run.predictions["end_s"].max() == 40
    assert run.metrics["unscored_hours"] == {FLAT: pytest.approx(tuned["unscored_hours"])}
    assert pd.read_csv(run.path / "unscored.csv").to_numpy().tolist() == [["P1/a.edf", "P1/a.edf", 40, 200, 0, FLAT]]
    assert pd.read_csv(run.path / "seizures.csv").loc[0, ["found", "unscored_s"]].tolist() == [False, 20]
    assert (tuned["seizures"], tuned["after"]["found"]) == (1, 0)


def test_a_run_in_which_nothing_can_be_scored_says_so(model, tmp_path, capsys):
    write_edf(tmp_path / "eeg/P1/a.edf", loose(19, 20), sfreq=SFREQ)
    words = ["--seizure-free", f"--data={tmp_path / 'eeg'}", f"--out={tmp_path / 'run'}"]
    assert main(["evaluate", f"--model={model}", *words]) == 0
    assert "nothing could be scored" in capsys.readouterr().out
    assert "loose electrodes" in (tmp_path / "run/report.html").read_text()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("config", "recipe"), [("detection", TINY), ("study", TINY), ("bandpower", QUICK_FEATURES)], ids=str
)
def test_trained_models_leave_out_the_same_time_and_a_dead_patient_still_counts(cohort, tmp_path, config, recipe):
    recordings = []
    for own in ictal.read(cohort):
        data = own.read(range(19))
        if own.patient == "sim01":
            data[:] = 0
        elif own.patient == "sim02":
            data[:, : 20 * 256] = np.nan
        labels = {"name": own.name, "patient": own.patient, "seizures": own.seizures}
        recordings.append(ictal.Recording.from_array(data, 256, ELECTRODES, **labels))
    run = ictal.evaluate(config, recordings, tmp_path, folds=4, overrides=recipe)
    people = run.metrics["events"]["per_patient"]
    assert {name: own["seconds"] for name, own in people.items()} == {
        "sim01": 0,
        "sim02": 160,
        "sim03": 200,
        "sim04": 200,
    }
    assert (people["sim01"]["seizures"], people["sim01"]["found"]) == (2, 0)
    assert "sim01" not in set(run.predictions["patient"]) and run.predictions["score"].notna().all()
    json.dumps(run.metrics, allow_nan=False)


def test_a_window_without_signal_teaches_nothing():

    module = ictal.Classifier("detection", overrides=TINY)
    module.loss([torch.zeros(4, 18, module.config.n_times), torch.tensor([0, 1, 1, 1])]).backward()
    assert not any(parameter.grad.any() for parameter in module.parameters())


@pytest.mark.slow
@needs_real_eeg
@pytest.mark.parametrize("value", [0, np.nan])
def test_dropouts_hardly_lower_a_real_seizures_peak(value):
    """In logits, as a seizure just at the threshold would make a count of them a matter of luck."""
    starter, peaks = ictal.Detector(), []
    for own in ictal.read(SHARED / "siena-clips"):
        if own.seizures:
            data = own.read(range(len(own.ch_names)))
            lossy = data.copy()
            lossy[:, np.arange(data.shape[1]) % (25 * 500) // 500 == 4] = value
            both = (ictal.Recording.from_array(signal, 500, own.ch_names) for signal in (data, lossy))
            peaks.append([max(window.score for window in starter.run(one).scores) for one in both])
    clean, lossy = scipy.special.logit(peaks).T
    assert (clean >= scipy.special.logit(starter.threshold)).sum() >= 6
    assert np.max(clean - lossy) < 1 and np.mean(clean - lossy) < 0.5


@pytest.mark.parametrize(
    ("flat", "is_told"), [((95, 100), False), ((0, 3), False), ((50, 50.6), False), ((50, 55), True)]
)
def test_padding_and_a_moments_dropout_are_no_cause_for_a_warning(model, caplog, flat, is_told):
    data = np.random.default_rng(0).normal(0, 30, (19, 100 * 128))
    data[:, round(flat[0] * 128) : round(flat[1] * 128)] = 7
    ictal.Detector(model).run(ictal.Recording.from_array(data, 128, ELECTRODES))
    assert ("lost at times" in caplog.text) == is_told
