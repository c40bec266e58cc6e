"""A detector's figures from a cold start, behind a stand-in past, on patterns from intensive care, and in sleep."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import nn

import ictal
from ictal.config.schema import Config
from ictal.inference.decision import Decision
from ictal.metrics import szcore
from ictal.preprocessing.timeline import Timeline, WindowCutter

ICU = "icu-clips"
PAST = "stand-in past"
MADE_UP = "made up: "
REAL_SLEEP = "real sleep"
_SETTLED_AFTER_S = 60
_BATCH = 16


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


@torch.no_grad()
def score_windows(model: nn.Module, config: Config, recording: ictal.Recording) -> tuple[np.ndarray, np.ndarray]:
    """The usable windows `[n, 2]` in seconds, and the network's uncalibrated probabilities `[n, 2]`."""
    cutter = WindowCutter(recording, config.signal, config.windows, baseline_bins=config.baseline_bins)
    timeline = Timeline([0], [cutter])
    grid = cutter.grid()
    probabilities = []
    is_usable = []
    for batch in timeline.screened(timeline.starts, _BATCH):
        baselines = torch.from_numpy(batch.baselines) if config.baseline_bins else None
        probabilities.append(model(torch.from_numpy(batch.eeg), baselines).numpy())
        is_usable.append(batch.verdicts == 0)
    kept = np.concatenate(is_usable)
    return np.stack([grid.starts, grid.ends], axis=1)[kept], np.concatenate(probabilities)[kept]


def _found(recordings: Sequence[Scored]) -> float:
    """The share of a patient's seizures, as a mean over patients."""
    by_patient = defaultdict(list)
    for own in recordings:
        for delay in own.delays(0):
            by_patient[own.patient].append(not np.isnan(delay))
    return np.mean([np.mean(found) for found in by_patient.values()])


def own_background(with_past: Sequence[Scored], step_s: float) -> np.ndarray:
    """The margins of the past's windows, after its first minute and before smoothing reaches the clip."""
    margins = []
    for own in with_past:
        starts, ends = own.windows.T
        margins.append(own.margins[(starts >= _SETTLED_AFTER_S) & (ends + step_s <= own.past_s)])
    return np.concatenate(margins)


def _false_alarms_a_day(recordings: Sequence[Scored]) -> float:
    """By SzCORE's count."""
    count = sum(len(szcore.match(own.seizures, own.flagged).false_alarms) for own in recordings)
    return 86400 * count / sum(own.windows[-1, 1] for own in recordings if len(own.windows))


def metrics(recordings: Sequence[Scored], decision: Decision) -> dict[str, float]:
    """By name."""
    by_source = defaultdict(list)
    for own in recordings:
        by_source[own.source].append(own)
    with_past = by_source.pop(PAST)
    clips = by_source.pop(ICU)
    sleep = by_source.pop(REAL_SLEEP)
    made_up = {source: by_source.pop(source) for source in list(by_source) if source.startswith(MADE_UP)}
    cold = [own for part in by_source.values() for own in part]
    patients = {own.patient for own in cold if len(own.seizures)}

    delays = np.concatenate([own.delays(decision.steps_waited * decision.step_s) for own in with_past])
    sleep_alarms = sum(len(szcore.as_events(own.flagged)) for own in sleep)
    values = {
        "found, with a past": _found(with_past),
        "found, cold": _found(cold),
        "median delay (s)": np.nanmedian(delays),
        "own background (%)": 100 * np.mean(own_background(with_past, decision.step_s) >= 0),
        "false alarms a day, patients": _false_alarms_a_day([own for own in cold if own.patient in patients]),
        "false alarms a day, others": _false_alarms_a_day([own for own in cold if own.patient not in patients]),
        "intensive care: seizures": sum(len(own.flagged) > 0 for own in clips if len(own.seizures)),
        "intensive care: patterns": sum(len(own.flagged) > 0 for own in clips if not len(own.seizures)),
        "alarms in real sleep": sleep_alarms * len({own.patient for own in sleep}) / len(sleep),
    }
    for source, episodes in made_up.items():
        values[f"{source} (%)"] = 100 * np.mean([not np.isnan(own.delays(0)[0]) for own in episodes])
    return values
