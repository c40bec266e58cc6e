"""What the viewer shows of a timeline beside its EEG, from one pass over the windows that the model was given."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from ictal.deployment.detector import Detector
from ictal.preprocessing.quality import WindowStatus
from ictal.preprocessing.timeline import usable_channels
from ictal.reporting.figures.eeg import colour_limits, hemisphere_spectra
from ictal.reporting.viewer.explanations import EventExplainer, ScoredTimeline
from ictal.reporting.viewer.pictures import picture

_BATCH = 16


class Survey(NamedTuple):
    """A timeline's overview for the viewer. Times are seconds on the timeline's clock, and pictures are data URLs."""

    scores: list[float]  # the highest in each column
    sides: dict[str, str]  # each hemisphere's spectrogram
    left_out: dict[str, list[list[float]]]  # by channel, the spans in which it was not scored


def survey(detector: Detector, scored: ScoredTimeline, explainer: EventExplainer, most_columns: int) -> Survey:
    """Read a timeline once, return its trend of scores and spectra, and give its windows to the `explainer`.

    The trend has up to `most_columns`. Each column shows its strongest window, so that a day does not hide a minute.
    """
    timeline = scored.timeline
    step_s = detector.decision.step_s
    n_columns = int(min(most_columns, timeline.end_s // step_s + 1))

    def columns_of(start_s: float, end_s: float) -> slice:
        first = min(n_columns - 1, int(start_s / timeline.end_s * n_columns))
        return slice(first, max(first + 1, round(max(end_s, start_s + step_s) / timeline.end_s * n_columns)))

    highest = np.zeros(n_columns)
    for start_s, end_s, score in scored.scores.tolist():
        covered = highest[columns_of(start_s, end_s)]
        np.maximum(covered, score, out=covered)

    images: dict[str, np.ndarray] = {}
    left_out: dict[str, list[list[float]]] = defaultdict(list)
    for batch in timeline.screened(timeline.starts, _BATCH) if len(timeline.starts) else ():
        sides = hemisphere_spectra(batch.eeg, batch.names, detector.signal.sfreq)
        for side, spectra in sides.items():
            if side not in images:
                images[side] = np.full((n_columns, spectra.shape[1]), np.nan)
            for start_s, end_s, spectrum in zip(batch.starts, batch.ends, spectra, strict=True):
                covered = images[side][columns_of(start_s, end_s)]
                np.fmax(covered, spectrum, out=covered)

        is_left_out = ~usable_channels(batch.eeg) & (batch.statuses == WindowStatus.USABLE)[:, None]
        for index, channel in np.argwhere(is_left_out):
            spans = left_out[batch.names[channel]]
            if not spans or spans[-1][1] < batch.starts[index]:
                spans.append([float(batch.starts[index]), 0.0])
            spans[-1][1] = float(batch.ends[index])

        explainer.add(batch)

    decibels = {side: 10 * np.log10(image.T) for side, image in images.items()}
    low, high = colour_limits(decibels.values())
    pictures = {side: picture(image, low, high) for side, image in decibels.items()}
    return Survey(highest.round(3).tolist(), pictures, dict(left_out))
