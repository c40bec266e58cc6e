"""The pipeline of `detect`: windows are cut, scored and turned into events. Every stage keeps state between calls."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ictal.data.problems import add_problems
from ictal.inference.attribution import Scorer
from ictal.inference.decision import Decision
from ictal.inference.postprocessing import Detection, Postprocessor
from ictal.preprocessing.quality import QualityMonitor, WindowStatus
from ictal.preprocessing.timeline import Timeline, WindowCutter
from ictal.preprocessing.windower import Input, ScreenedWindows, TimelineEnd, Windower
from ictal.utils.parallel import MapFunction


class PipelineModel(NamedTuple):
    """What the pipeline needs of a detection or prediction model."""

    scorer: Scorer  # gives calibrated probabilities
    decision: Decision | None  # None where no events are wanted
    channels_per_batch: int  # summed over a batch's windows

    def batch_size(self, n_chans: int) -> int:
        return max(1, self.channels_per_batch // n_chans)


@dataclass
class Scan:
    """The pipeline's results for a timeline, or for a part of one."""

    STATE = ("detection", "statuses", "probabilities", "problems")

    statuses: np.ndarray  # [windows]: whether each is usable, or why not
    probabilities: np.ndarray  # [windows, 2]; NaN for a window that is not usable
    detection: Detection = field(default_factory=Detection)
    problems: list[tuple[int, str]] = field(default_factory=list)  # each with its recording's place on the timeline

    @classmethod
    def join(cls, parts: list["Scan"]) -> "Scan":
        """Concatenate `parts` that follow one another."""
        statuses = np.concatenate([np.zeros(0, np.int8), *(part.statuses for part in parts)])
        probabilities = np.concatenate([np.zeros((0, 2), np.float32), *(part.probabilities for part in parts)])
        whole = cls(statuses, probabilities)
        for part in parts:
            whole.detection.extend(part.detection)
            whole.problems += part.problems
        return whole

    def note_problems(self, timeline: Timeline) -> None:
        """Add the signal's problems to the recordings of `timeline`, to be announced later."""
        for place, problem in self.problems:
            add_problems(timeline.cutters[place].recording, problem)


class Pipeline:
    """Turns the samples of one timeline into scores and events.

    Args:
        model: What scores the windows, and the rule that forms events.
        cutter: Gives the settings by which the signal is conditioned and cut.
        n_chans: The most channels that a recording of the timeline has.
        parallel_map: Spreads screening and scoring over threads. Reading, baselines and events go in order.
        on_batch: Is called with each batch once that is scored.
    """

    STATE = ("windower", "postprocessor")

    def __init__(
        self,
        model: PipelineModel,
        cutter: WindowCutter,
        n_chans: int,
        parallel_map: MapFunction = map,
        on_batch: Callable[[ScreenedWindows], object] | None = None,
    ) -> None:
        self.model = model
        self.parallel_map = parallel_map
        self.on_batch = on_batch
        batch_size = model.batch_size(n_chans)
        self.windower = Windower(cutter.signal, cutter.windows, cutter.baseline_bins, batch_size, parallel_map)
        self.postprocessor = Postprocessor(model.decision, model.scorer) if model.decision else None
        self._parts: list[Scan] = []

    def _score(self, batch: ScreenedWindows) -> tuple[ScreenedWindows, np.ndarray]:
        is_usable = batch.statuses == WindowStatus.USABLE
        probabilities = np.full((len(is_usable), 2), np.nan, np.float32)
        if is_usable.any():
            probabilities[is_usable] = self.model.scorer(batch.eeg[is_usable], batch.baselines[is_usable], batch.names)
        return batch, probabilities

    def push_windows(self, batches: Iterable[ScreenedWindows]) -> None:
        """Score the next windows, which are already cut and screened."""
        for batch, probabilities in self.parallel_map(self._score, batches):
            self._parts.append(Scan(batch.statuses, probabilities))
            if self.postprocessor:
                self.postprocessor.push(batch, probabilities)
            if self.on_batch:
                self.on_batch(batch)

    def push(self, inputs: Iterable[Input], watch: QualityMonitor | None = None) -> None:
        """Take the next samples and gaps, and score the windows that they complete."""
        self.push_windows(self.windower(inputs, watch))

    def finish(self, end_s: float, watch: QualityMonitor | None = None) -> None:
        """End the timeline at `end_s`, which closes any event that is still open."""
        self.push([TimelineEnd(end_s)], watch)
        if self.postprocessor:
            self.postprocessor.finish(end_s)

    def take(self) -> Scan:
        """Return the results that have been completed since the last call."""
        scan = Scan.join(self._parts)
        self._parts = []
        if self.postprocessor:
            scan.detection = self.postprocessor.take()
        return scan
