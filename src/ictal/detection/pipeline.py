"""The pipeline itself: windows are cut, scored and decided on. Every stage keeps its state between calls."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ictal.core.parallel import Workers
from ictal.data.problems import note
from ictal.detection.attribution import Explanation, Scorer, Window, rhythm_effects, strongest_channels
from ictal.detection.decision import Decision
from ictal.detection.postprocessing import Decider, Detection
from ictal.signal.cutting import Cutter, Timeline
from ictal.signal.usable import SignalWatch, Verdict
from ictal.signal.windower import End, Input, Screened, Windower


class Model(NamedTuple):
    """What the pipeline needs of a model, whether torch or ONNX Runtime runs it."""

    scorer: Scorer
    n_classes: int
    decision: Decision | None  # its calibration is applied to the scorer's output; None where no events are wanted
    channels_per_batch: int  # summed over a batch's windows
    planes: Callable[[Window], np.ndarray] | None = None  # to [channels, planes, freqs, frames], if it takes images
    freqs: Sequence[float] = ()

    def explain(self, window: Window, sfreq: float, channel: str | None = None) -> Explanation:
        """Why the window got its score. The strongest `channel` may be known already."""
        if channel not in window.names:
            channel = strongest_channels(window, self.scorer)[0]
        planes = self.planes(window)[window.names.index(channel)] if self.planes else np.zeros((0, 0, 0))
        return Explanation(channel, planes, self.freqs, *rhythm_effects(window, sfreq, self.scorer))

    def batch_size(self, n_chans: int) -> int:
        return max(1, self.channels_per_batch // n_chans)


@dataclass
class Scan:
    """What the pipeline gives for some of a timeline."""

    STATE = ("detection", "verdicts", "probabilities", "problems")

    verdicts: np.ndarray  # [windows]
    probabilities: np.ndarray  # [windows, classes], as the scorer gave them; NaN for a window that is not usable
    detection: Detection = field(default_factory=Detection)
    problems: list[tuple[int, str]] = field(default_factory=list)  # each with its recording's place on the timeline

    @classmethod
    def joined(cls, parts: list["Scan"], n_classes: int) -> "Scan":
        """Of `parts` that follow one another."""
        verdicts = np.concatenate([np.zeros(0, np.int8), *(part.verdicts for part in parts)])
        probabilities = np.concatenate([np.zeros((0, n_classes), np.float32), *(part.probabilities for part in parts)])
        whole = cls(verdicts, probabilities)
        for part in parts:
            whole.detection.extend(part.detection)
            whole.problems += part.problems
        return whole

    def note_problems(self, timeline: Timeline) -> None:
        for place, problem in self.problems:
            note(timeline.cutters[place].recording, problem)


class Pipeline:
    """For one timeline of recordings that are cut as by `cutter`, and have up to `n_chans` channels.

    Reading, the baseline and the decisions go in order. Screening and scoring are spread over the `workers`.
    `on_batch` is told each batch once it is scored.
    """

    STATE = ("windower", "decider")

    def __init__(
        self,
        model: Model,
        cutter: Cutter,
        n_chans: int,
        workers: Workers,
        on_batch: Callable[[Screened], object] | None = None,
    ) -> None:
        self.model = model
        self.workers = workers
        self.on_batch = on_batch
        batch_size = model.batch_size(n_chans)
        self.windower = Windower(cutter.signal, cutter.windows, cutter.baseline_bins, batch_size, workers)
        self.decider = Decider(model.decision, model.scorer) if model.decision else None
        self._parts: list[Scan] = []

    def _scored(self, batch: Screened) -> tuple[Screened, np.ndarray]:
        is_usable = batch.verdicts == Verdict.USABLE
        probabilities = np.full((len(is_usable), self.model.n_classes), np.nan, np.float32)
        if is_usable.any():
            probabilities[is_usable] = self.model.scorer(batch.eeg[is_usable], batch.baselines[is_usable], batch.names)
        return batch, probabilities

    def push_windows(self, batches: Iterable[Screened]) -> None:
        """For windows that are already cut, as the cache's are."""
        for batch, probabilities in self.workers.map(self._scored, batches):
            self._parts.append(Scan(batch.verdicts, probabilities))
            if self.decider:
                self.decider.push(batch, probabilities)
            if self.on_batch:
                self.on_batch(batch)

    def push(self, inputs: Iterable[Input], watch: SignalWatch | None = None) -> None:
        """The next samples and gaps."""
        self.push_windows(self.windower(inputs, watch))

    def finish(self, end_s: float, watch: SignalWatch | None = None) -> None:
        """The timeline ends then."""
        self.push([End(end_s)], watch)
        if self.decider:
            self.decider.finish(end_s)

    def take(self) -> Scan:
        """What has been completed since the last call."""
        scan = Scan.joined(self._parts, self.model.n_classes)
        self._parts = []
        if self.decider:
            scan.detection = self.decider.take()
        return scan
