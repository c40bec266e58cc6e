"""A detector's figures from a cold start, behind a stand-in past, and on patterns from intensive care."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import nn

import ictal
from ictal.config.schema import Config
from ictal.decisions import szcore
from ictal.decisions.decision import Decision
from ictal.windows.cutting import Cutter, Timeline

HEADER = (
    "found, cold",
    "found, with a past",
    "own background",
    "false alarms a day, patients",
    "false alarms a day, others",
    "patterns flagged",
    "their seizures",
    "median delay",
)
ICU = "icu-clips"
PAST = "stand-in past"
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
    cutter = Cutter(recording, config.signal, config.windows, baseline_bins=config.baseline_bins)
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


def false_alarms(recordings: Sequence[Scored], of_patients: bool = False) -> tuple[int, float]:
    """SzCORE's count, and the hours, of the people without a seizure or of the patients. Intensive care is left out."""
    patients = {own.patient for own in recordings if len(own.seizures)}
    count = 0
    seconds = 0.0
    for own in recordings:
        is_wanted = (own.patient in patients) == of_patients
        if is_wanted and own.source not in (ICU, PAST) and len(own.windows):
            count += len(szcore.match(own.seizures, own.flagged).false_alarms)
            seconds += own.windows[-1, 1]
    return count, seconds / 3600


def _rate(count: int, hours: float) -> str:
    return f"{24 * count / hours:.1f} ({count} in {hours:.1f} h)"


def metrics(recordings: Sequence[Scored], decision: Decision) -> list[str]:
    """The cells under `HEADER`."""
    step_s = decision.step_s
    cold = [own for own in recordings if own.source not in (ICU, PAST)]
    with_past = [own for own in recordings if own.source == PAST]
    background = own_background(with_past, step_s)
    patterns = [len(own.flagged) > 0 for own in recordings if own.source == ICU and not len(own.seizures)]
    icu_seizures = [len(own.flagged) > 0 for own in recordings if own.source == ICU and len(own.seizures)]
    delays = np.concatenate([own.delays(decision.steps_waited * step_s) for own in with_past])
    return [
        _found(cold),
        _found(with_past),
        f"{100 * np.mean(background >= 0):.1f} %",
        _rate(*false_alarms(recordings, of_patients=True)),
        _rate(*false_alarms(recordings)),
        f"{sum(patterns)} of {len(patterns)}",
        f"{sum(icu_seizures)} of {len(icu_seizures)}",
        f"{np.nanmedian(delays):.0f} s",
    ]
