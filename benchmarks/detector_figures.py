"""The detector's figures in the docs that no single command prints.

python benchmarks/detector_figures.py channels RUN DATA...   each fold's model on its test people, with fewer channels
python benchmarks/detector_figures.py hindsight RUN...       seizures found at the best threshold for 12 alarms a day
python benchmarks/detector_figures.py delay RUN...           how long a live stream takes to flag a seizure
"""

import sys
import tempfile
from pathlib import Path

import numpy as np

import ictal
from ictal.decisions.counting import EventCounter
from ictal.decisions.curve import Curve
from ictal.evaluation.detections import szcore_figures
from ictal.evaluation.event_tables import recordings_table
from ictal.runs.results import join_folds

MONTAGES = {
    "8 channels": ["FP1-F7", "F7-T7", "T7-P7", "P7-O1", "FP2-F8", "F8-T8", "T8-P8", "P8-O2"],
    "4 channels": ["F7-T7", "T7-P7", "F8-T8", "T8-P8"],
}
BUDGET = 12


def _counters(run: ictal.Run) -> list[EventCounter]:
    return join_folds(run)[0].counters


def _together(runs: list[ictal.Run]) -> str:
    recordings = recordings_table([counter for run in runs for counter in _counters(run)])
    means = szcore_figures(recordings)
    is_patient = recordings.groupby("patient")["seizures"].transform("sum") > 0
    text = f"sensitivity {means['sensitivity']:.2f} at {means['fpRate']:.1f} false alarms a day as the mean of all"
    for whose, own in (("patients", recordings[is_patient]), ("others", recordings[~is_patient])):
        text += f"; {own['false_alarms'].sum()} in {own['scored_s'].sum() / 3600:.1f} h of {whose}"
    aucs = [own["roc_auc"] for run in runs for own in run.metrics["per_patient"].values() if own.get("roc_auc")]
    return f"{text}; ROC-AUC {np.mean(aucs):.3f}"


def channels(path: str, *data: str) -> None:
    run, tests = ictal.Run(path), {name: list[ictal.Run]() for name in MONTAGES}
    with tempfile.TemporaryDirectory() as scratch:
        for fold in run.metrics["folds"]:
            model = ictal.export(run, Path(scratch, f"{fold['fold']}.onnx"), fold=fold["fold"])
            for name, pairs in MONTAGES.items():
                settings = {"data.patients": fold["test_patients"], "signal.channels": pairs}
                out = Path(scratch, f"{fold['fold']}, {name}")
                tests[name].append(ictal.evaluate(model=model, data=list(data), out=out, overrides=settings))
        for name, runs in tests.items():
            print(f"{name}: {_together(runs)}")


def hindsight(*paths: str) -> None:
    """The test people choose this threshold, so it compares rankings only."""
    for run in map(ictal.Run, paths):
        counters = _counters(run)
        recordings = [own for counter in counters for own in counter.recordings]
        curve = Curve.of(EventCounter(recordings, counters[0].decision))
        points = zip(curve.sensitivity, curve.false_alarms_per_day, strict=True)
        best = max((found or 0 for found, rate in points if rate <= BUDGET), default=0)
        print(f"{run.path.name}: found {best:.2f} in hindsight; at its own threshold {_together([run])}")


def delay(*paths: str) -> None:
    """A stream gives the same scores as a test, each when the last window that smooths it has ended."""
    for run in map(ictal.Run, paths):
        delays = []
        for counter in _counters(run):
            decision = counter.decision
            starts, ends = counter.windows[counter.scores >= decision.threshold].T
            wait_s = decision.smoothing // 2 * decision.step_s
            for onset, end in counter.seizures:
                during = ends[(ends > onset) & (starts < end)]
                delays += list(during[:1] + wait_s - onset)
        low, median, high = np.percentile(delays, [10, 50, 90])
        print(f"{run.path.name}: median {median:.0f} s, 80 % within {low:.0f} to {high:.0f} s, {len(delays)} seizures")


if __name__ == "__main__":
    figures = {figure.__name__: figure for figure in (channels, hindsight, delay)}
    if len(sys.argv) < 3 or sys.argv[1] not in figures:
        sys.exit(__doc__)
    figures[sys.argv[1]](*sys.argv[2:])
