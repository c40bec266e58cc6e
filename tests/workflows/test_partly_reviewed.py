"""A partly reviewed recording is mostly its alarms, so it counts in sensitivity but in no false-alarm rate."""

import numpy as np
import pandas as pd
import pytest
from helpers import noise, write_edf

import ictal
from ictal.inference.predictions import Predictions
from ictal.workflows.applied_model import AppliedModel
from ictal.workflows.tune import format_tuning

pytestmark = pytest.mark.slow

HEADING = "file,patient,start,end,label,reviewed\n"
FULLY = "whole.edf,P1,,,background,throughout\n"
PARTLY = "part.edf,{0},100,140,background,partly\npart.edf,{0},300,340,seizure,partly\n"
# Each recording lasts 400 s. `whole.edf` has one false alarm, and `part.edf` a rejected alarm and an accepted one.
ALARMS = [("whole.edf", 100, 0.99), ("part.edf", 100, 0.9999), ("part.edf", 300, 0.9999)]
RATE = 86400 / 400


def scores_of(windows):
    scores = np.full(len(windows), 0.01)
    for name, start_s, score in ALARMS:
        scores[(windows["recording"] == name) & windows["start_s"].between(start_s, start_s + 30)] = score
    return scores


def ward(folder, rows):
    """Write the recordings that `rows` label, and return the arguments that name them."""
    for seed, name in enumerate(["whole.edf", "part.edf"]):
        if name in rows:
            write_edf(folder / "eeg" / name, noise(19, 400, 128, seed=seed), sfreq=128)
    (folder / "review.csv").write_text(HEADING + rows)
    return {"data": folder / "eeg", "overrides": {"data.table": str(folder / "review.csv")}}


def test_a_partly_reviewed_recording_does_not_move_a_tuned_threshold(tmp_path, monkeypatch):
    def scan(applied):
        scores = scores_of(applied.windows.describe(applied.rows))
        return Predictions(np.stack([1 - scores, scores], axis=1))

    def tune(name, rows):
        return ictal.tune("starter", to=tmp_path / f"{name}.onnx", false_alarms=RATE, **ward(tmp_path / name, rows))

    monkeypatch.setattr(AppliedModel, "scan", scan)
    alone, both = tune("alone", FULLY), tune("both", FULLY + PARTLY.format("P2"))
    assert both["hours"] == pytest.approx(400 / 3600)
    assert both["before"]["false_alarms_per_day"] == pytest.approx(RATE) and both["before"]["budget_alarms"] == 1
    assert both["before"]["time_in_alarm"] == alone["before"]["time_in_alarm"]
    assert both["after"]["false_alarms"] == alone["after"]["false_alarms"] == 1
    assert (both["seizures"], both["after"]["found"]) == (1, 1)
    assert "1 partly reviewed recording counts in sensitivity" in format_tuning(both)
    with pytest.raises(ictal.IctalError, match="Only fully reviewed recordings count, and 1 is partly"):
        tune("part", PARTLY.format("P2"))


def evaluate(folder, rows):
    names = [name for name in ("whole.edf", "part.edf") if name in rows]
    windows = pd.DataFrame(
        [(name, at, at + 5) for name in names for at in range(0, 400, 5)], columns=["recording", "start_s", "end_s"]
    )
    arguments = ward(folder, rows)
    windows.assign(score=scores_of(windows)).to_csv(folder / "scores.csv", index=False)
    return ictal.evaluate(scores=folder / "scores.csv", out=folder / "run", **arguments).metrics


@pytest.mark.usefixtures("without_report")
@pytest.mark.parametrize("patient", ["P1", "P2"])
def test_a_run_has_its_rate_from_fully_reviewed_recordings(tmp_path, patient):
    metrics = evaluate(tmp_path, FULLY + PARTLY.format(patient))
    rates = [metrics[section]["false_alarms_per_day"] for section in ("pooled", "mean", "events")]
    assert [*rates, metrics["szcore"]["fpRate"]] == pytest.approx([RATE] * 4)
    assert metrics["background_hours"] == pytest.approx(400 / 3600)
    assert metrics["pooled"]["event_sensitivity"] == 1 and metrics["pooled"]["event_precision"] == pytest.approx(1 / 3)
    assert any("1 partly reviewed recording" in caveat for caveat in metrics["limits"])


def test_without_a_fully_reviewed_recording_there_is_no_rate(tmp_path):
    metrics = evaluate(tmp_path, PARTLY.format("P2"))
    assert metrics["pooled"]["false_alarms_per_day"] is None and metrics["pooled"]["event_sensitivity"] == 1
