"""Chance, requirements and comparisons, through `score`, `evaluate` and `compare`."""

import itertools
import json
import re
import shutil
from types import SimpleNamespace

import edfio
import numpy as np
import pandas as pd
import pytest

import ictal
from ictal.cli import main
from ictal.metrics.counts import Counts
from ictal.metrics.requirements import answer_requirements
from ictal.metrics.statistics import signed_rank_p
from ictal.utils.spans import in_any_span


@pytest.mark.parametrize(
    ("people", "found", "false_alarms", "p_value", "answers"),
    [
        (60, 10, 1, 0.001, ["met", "met"]),
        (60, 10, 1, 0.4, ["not met", "not met"]),
        (60, 5, 20, 0.001, ["not met", "not met"]),
        (2, 10, 2, 0.001, ["undecided", "undecided"]),
    ],
)
def test_a_requirement_is_answered_by_its_interval(people, found, false_alarms, p_value, answers):
    def answered(people):
        counts = dict.fromkeys(range(people), Counts(10, found, false_alarms, 43200))
        scorer = SimpleNamespace(counts=lambda: counts, chance={"p_value": p_value})
        return answer_requirements({"sensitivity": 0.9, "false_alarms": 6}, scorer, is_conclusive=True)

    assert [own["answer"] for own in answered(people)] == answers
    for at, own in enumerate(answered(people)):
        if own["answer"] == "undecided":
            assert answered(int(own["reason"].split()[-2]))[at]["answer"] == "met"


@pytest.mark.parametrize(
    ("people", "false_alarms", "p_value", "answer", "reason"),
    [
        (1, 0, 0.001, "undecided", "needs 6 subjects"),
        (1, 900, 0.001, "undecided", "needs 6 subjects"),
        (2, 900, 0.001, "not met", ""),
        (5, 0, 0.001, "undecided", "needs 6 subjects"),
        (6, 0, 0.001, "met", ""),
        (6, 0, np.nan, "undecided", "chance cannot be tested"),
    ],
)
def test_a_rate_is_decided_only_where_its_interval_holds(people, false_alarms, p_value, answer, reason):
    counts = dict.fromkeys(range(people), Counts(10, 10, false_alarms, 10 * 86400))
    scorer = SimpleNamespace(counts=lambda: counts, chance={"p_value": p_value})
    (result,) = answer_requirements({"false_alarms": 6}, scorer, is_conclusive=True)
    assert result["answer"] == answer and reason in result["reason"]


def test_short_clips_do_not_make_up_the_subjects_that_a_rate_needs():
    counts = {at: Counts(10, 10, 0, 50 * 3600 if at < 2 else 360) for at in range(12)}
    scorer = SimpleNamespace(counts=lambda: counts, chance={"p_value": 0.001})
    (result,) = answer_requirements({"false_alarms": 6}, scorer, is_conclusive=True)
    assert result["answer"] == "undecided" and "similar hours" in result["reason"]


def test_the_paired_test_is_exact():
    differences = np.array([0.5, 0.5, -0.5, 1, 0.25, 0, 2])
    ranks = np.array([3, 3, 3, 5, 1, 6])
    sums = [abs(ranks @ signs) for signs in itertools.product([1, -1], repeat=6)]
    assert signed_rank_p(differences) == pytest.approx(np.mean(np.array(sums) >= 15))
    assert signed_rank_p([9, 9]) == 0.5
    assert signed_rank_p([0, 0]) == 1


@pytest.fixture(scope="module")
def ward(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ward")
    ictal.simulate(folder / "eeg", patients=3, recordings=1, duration_s=1500, seizures=2, sfreq=128)
    for path in (folder / "eeg").rglob("*.edf"):  # so that any starter finds them
        edf = edfio.read_edf(path, lazy_load_data=False)
        times = np.arange(len(edf.signals[0].data)) / 128
        is_seizure = in_any_span(times, ictal.read(path)[0].seizures)
        for signal in edf.signals[:8:2]:
            signal.update_data(signal.data + 150 * is_seizure * np.sin(2 * np.pi * 4 * times) ** 3)
        edf.write(path)
    for name, threshold in (("starter", 0.5), ("deaf", 1)):
        model = ictal.export("starter", folder / f"{name}.onnx", threshold=threshold)
        ictal.evaluate(model=model, data=folder / "eeg", out=folder / name)
    return folder


@pytest.mark.slow
def test_every_command_gives_the_same_figures(ward):
    metrics = ictal.Run(ward / "starter").metrics
    tuned = ictal.tune(ward / "starter.onnx", ward / "eeg", ward / "tuned.onnx", false_alarms=48)["before"]
    ictal.detect(ward / "eeg", ward / "found", threshold=0.5)
    scores = ictal.score(ward / "eeg", ward / "found")
    assert tuned["false_alarms"] == scores["counts"]["false"] == metrics["events"]["false_alarms"]
    assert tuned["szcore"] == scores["event_results"] == metrics["szcore"]
    assert tuned["chance"] == scores["chance"] == metrics["chance"]
    assert metrics["chance"]["p_value"] < 0.05


def test_the_live_delay_is_when_a_stream_rings(ward):
    seizures = pd.read_csv(ward / "starter/seizures.csv").query("overlapped")
    first = seizures.iloc[0]
    (recording,) = [own for own in ictal.read(ward / "eeg") if own.name == first["recording"]]
    eeg = recording.read(range(len(recording.ch_names)), 0, round((first["onset_s"] + 60) * 128))
    stream = ictal.Detector(threshold=0.5).stream(128, recording.ch_names)
    rings_s = [end / 128 for end in range(64, eeg.shape[1], 64) if stream.feed(eeg[:, end - 64 : end]).started]
    assert 0 <= min(own for own in rings_s if own > first["onset_s"]) - first["onset_s"] - first["live_delay_s"] <= 1


@pytest.mark.slow
def test_require_sets_the_status_and_a_deaf_model_says_so_first(ward, capsys):
    words = ["evaluate", "--data", str(ward / "eeg"), "--require", "sensitivity=0.01", "--model"]
    starter = [*words, str(ward / "starter.onnx"), "--out", str(ward / "starter")]
    assert main(starter) == 0
    assert main([*starter[:3], "--require", "false_alarms=0.1", *starter[3:]]) == 1
    assert len(ictal.Run(ward / "starter").metrics["requirements"]) == 2
    assert main([*starter, "--require", "sensitivity=0.02"]) == 2
    capsys.readouterr()
    assert main([*words, str(ward / "deaf.onnx"), "--out", str(ward / "deaf"), "--publish"]) == 1
    assert "not distinguishable from chance" in capsys.readouterr().out
    assert "not distinguishable from chance" in (ward / "deaf/paper/events.tex").read_text()
    assert main([*words[:4], "delay=3", "--dry-run"]) == 2


@pytest.mark.slow
def test_unknown_patients_are_counted_as_recordings_and_meet_no_requirement(ward, tmp_path, capsys):
    (tmp_path / "eeg").mkdir()
    for number, path in enumerate(sorted((ward / "eeg").rglob("*.edf"))):
        shutil.copy(path, tmp_path / f"eeg/export{number}.edf")
        shutil.copy(str(path).replace("_eeg.edf", "_events.tsv"), tmp_path / f"eeg/export{number}_events.tsv")
    words = ["evaluate", "--model", ward / "starter.onnx", "--data", tmp_path / "eeg", "--out", tmp_path / "run"]
    assert main([*map(str, words), "--require", "sensitivity=0.01", "--publish"]) == 1
    (tmp_path / "found").mkdir()
    assert main(["score", str(tmp_path / "eeg"), str(tmp_path / "found")]) == 0
    printed = capsys.readouterr().out
    assert "undecided" in printed and "patients are unknown" in printed and "subject" not in printed
    assert printed.count("mean over recordings") == 2
    for name in ("report.html", "paper/events.tex", "metrics.json"):
        assert not re.search(r"(subjects|patients) that \w+ (model )?never saw", (tmp_path / "run" / name).read_text())


@pytest.mark.slow
def test_finished_runs_are_compared_as_they_are(ward):
    before = (ward / "starter/metrics.json").stat().st_mtime_ns
    table = ictal.compare(runs=[ward / "deaf", ward / "starter"], out=ward / "both", publish=True)
    assert (ward / "starter/metrics.json").stat().st_mtime_ns == before
    assert table["compared"][0] == "sensitivity_at_24_a_day"
    assert (
        table.attrs["summary"].splitlines()[1].startswith("starter ranks first, but is not distinguishable from deaf")
    )
    assert '<a href="../starter/report.html">starter</a>' in (ward / "both/report.html").read_text()
    gained = pd.read_csv(ward / "both/gained_and_lost.csv")
    assert gained["seizure"].tolist() == ["gained"] * ictal.Run(ward / "starter").metrics["events"]["found"]
    assert pd.read_csv(ward / "both/paper/runs.csv")["window ROC-AUC"].tolist() == pytest.approx([*table["roc_auc"]])
    assert ictal.report(ward / "both").is_file()
    assert json.loads((ward / "both/comparison.json").read_text())["runs"].keys() == {"../deaf", "../starter"}

    ictal.evaluate(model="starter", data=ward / "eeg", out=ward / "one", overrides={"data.patients": ["sim01"]})
    with pytest.raises(ictal.IctalError, match="tested people"):
        ictal.compare(runs=[ward / "one", ward / "starter"], out=ward / "refused")

    record = json.loads((shutil.copytree(ward / "deaf", ward / "part") / "data.json").read_text())
    record["recordings"][0]["unreviewed"] = [[0, 60]]
    (ward / "part/data.json").write_text(json.dumps(record))
    with pytest.raises(ictal.IctalError, match="recordings or labels"):
        ictal.compare(runs=[ward / "part", ward / "starter"], out=ward / "refused")
