"""A detector's figures from a cold start, behind a stand-in past, and on patterns from intensive care.

python benchmarks/recipe_figures.py RUN DATA...   each fold's model and threshold, on that fold's test people
"""

import logging
import sys
import tempfile
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from measuring import table
from stand_in_past import with_pasts

import ictal
from ictal.decisions import szcore
from ictal.recordings.spans import as_spans

HEADER = (
    "found, cold",
    "found, with a past",
    "own background",
    "false alarms a day",
    "patterns flagged",
    "their seizures",
    "median delay",
)
ICU = "icu-clips"
PAST = "stand-in past"
_SETTLED_AFTER_S = 60


class Scored(NamedTuple):
    """One recording's windows. Its scores are measured from the threshold, so that folds can be joined."""

    source: str
    patient: str
    seizures: np.ndarray  # [n, 2] seconds
    past_s: float  # of stand-in past before the clip
    windows: np.ndarray  # [n, 2] seconds
    margins: np.ndarray  # a window is flagged at 0 and above

    @property
    def flagged(self) -> np.ndarray:
        return self.windows[self.margins >= 0]

    def delays(self, wait_s: float) -> list[float]:
        """For each seizure, when a live stream first flags a window that overlaps it; NaN if it never does.

        That is stricter than SzCORE, whose tolerance would let an alarm in the stand-in past find the seizure.
        """
        starts, ends = self.flagged.T
        delays = []
        for onset, end in self.seizures:
            during = ends[(ends > onset) & (starts < end)]
            delays.append(during[0] + wait_s - onset if len(during) else np.nan)
        return delays


def _found(recordings: Sequence[Scored]) -> str:
    """As a mean over patients, and of all seizures."""
    by_patient = defaultdict(list)
    for own in recordings:
        for delay in own.delays(0):
            by_patient[own.patient].append(not np.isnan(delay))
    mean = np.mean([np.mean(found) for found in by_patient.values()])
    everyone = np.concatenate(list(by_patient.values()))
    return f"{mean:.2f} ({everyone.sum()} of {len(everyone)})"


def own_background(with_past: Sequence[Scored], step_s: float) -> np.ndarray:
    """The margins of the past's windows, after its first minute and before smoothing reaches the clip."""
    margins = []
    for own in with_past:
        starts, ends = own.windows.T
        margins.append(own.margins[(starts >= _SETTLED_AFTER_S) & (ends + step_s <= own.past_s)])
    return np.concatenate(margins)


def false_alarms(recordings: Sequence[Scored]) -> tuple[int, float]:
    """SzCORE's count in the people who have no seizure and are not in intensive care, and their hours."""
    patients = {own.patient for own in recordings if len(own.seizures)}
    count = 0
    seconds = 0.0
    for own in recordings:
        if own.patient not in patients and own.source != ICU and len(own.windows):
            count += len(szcore.as_events(own.flagged))
            seconds += own.windows[-1, 1]
    return count, seconds / 3600


def figures(recordings: Sequence[Scored], step_s: float) -> list[str]:
    """The cells under `HEADER`, for a model that smooths over three windows."""
    cold = [own for own in recordings if own.source not in (ICU, PAST)]
    with_past = [own for own in recordings if own.source == PAST]
    background = own_background(with_past, step_s)
    count, hours = false_alarms(recordings)
    patterns = [len(own.flagged) > 0 for own in recordings if own.source == ICU and not len(own.seizures)]
    icu_seizures = [len(own.flagged) > 0 for own in recordings if own.source == ICU and len(own.seizures)]
    delays = np.concatenate([own.delays(step_s) for own in with_past])
    return [
        _found(cold),
        _found(with_past),
        f"{100 * np.mean(background >= 0):.1f} %",
        f"{24 * count / hours:.1f} ({count} in {hours:.1f} h)",
        f"{sum(patterns)} of {len(patterns)}",
        f"{sum(icu_seizures)} of {len(icu_seizures)}",
        f"{np.nanmedian(delays):.0f} s",
    ]


def _scored(detector: ictal.Detector, recording: ictal.Recording) -> tuple[np.ndarray, np.ndarray]:
    scores = np.array(detector.run(recording).scores).reshape(-1, 3)
    return scores[:, :2], scores[:, 2] - detector.threshold


def score_people(detector: ictal.Detector, people: set[str], paths: Sequence[str]) -> Iterator[Scored]:
    for path in paths:
        source = Path(path).name
        recordings = [own for own in ictal.read(path) if own.patient in people]
        for own in recordings:
            yield Scored(source, own.patient, as_spans(own.seizures or []), 0, *_scored(detector, own))
        if source != ICU:
            for past in with_pasts(recordings):
                yield Scored(PAST, past.patient, past.seizures, past.past_s, *_scored(detector, past.recording))


def of_run(run: ictal.Run, paths: Sequence[str]) -> list[str]:
    recordings: list[Scored] = []
    with tempfile.TemporaryDirectory() as scratch:
        for fold in run.metrics["folds"]:
            model = ictal.export(run, Path(scratch, f"{fold['fold']}.onnx"), fold=fold["fold"])
            recordings += score_people(ictal.Detector(model), set(fold["test_patients"]), paths)
    return figures(recordings, run.metrics["folds"][0]["decision"]["step_s"])


if __name__ == "__main__":
    if len(sys.argv) < 3:
        sys.exit(__doc__)
    logging.disable(logging.WARNING)
    table(HEADER, [of_run(ictal.Run(sys.argv[1]), sys.argv[2:])])
