"""What the viewer shows of a timeline beside its EEG, from one pass over the windows that the model was given."""

import io
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import matplotlib as mpl
import numpy as np
from PIL import Image

from ictal.deployment.detector import Detector
from ictal.inference.attribution import DetectedEvent, Effect, WindowInput
from ictal.inference.postprocessing import Detection
from ictal.preprocessing.quality import WindowStatus
from ictal.preprocessing.timeline import Timeline, usable_channels
from ictal.reporting.figures.eeg import colour_limits, hemisphere_spectra
from ictal.reporting.figures.plot import data_url

_SHADES = 32
_BATCH = 16


class Survey(NamedTuple):
    """A timeline's overview for the viewer. Times are seconds on the timeline's clock, and pictures are data URLs."""

    scores: list[float]  # the highest in each column
    sides: dict[str, str]  # each hemisphere's spectrogram
    left_out: dict[str, list[list[float]]]  # by channel, the spans in which it was not scored
    explanations: list[dict[str, Any] | None]


def _picture(values: np.ndarray, low: float, high: float) -> str:
    """Return `[freqs, columns]` as a PNG of a pixel per value, with the lowest frequency at the bottom and NaN grey."""
    shades = ((values[::-1] - low) / max(high - low, 1e-6)).clip(0, 1) * (_SHADES - 1)
    image = Image.fromarray(np.nan_to_num(shades, nan=_SHADES).round().astype(np.uint8))
    colours = np.vstack([mpl.colormaps["magma"](np.linspace(0, 1, _SHADES))[:, :3], [0.9] * 3])
    image.putpalette((colours * 255).round().astype(np.uint8).tobytes())
    buffer = io.BytesIO()
    image.save(buffer, format="png")
    return data_url(buffer.getvalue())


def _effects(effects: Sequence[Effect]) -> list[dict[str, float]]:
    return [{name: round(value, 2) for name, value in effect._asdict().items()} for effect in effects]


def _explained(detector: Detector, window: WindowInput, start_s: float, channels: Sequence[str]) -> dict[str, Any]:
    """Return why one window got its score, as JSON: its strongest channel's images, and the effects on its logit."""
    config = detector.model.card.config
    why = detector.model.explainer.explain(window, next(iter(channels), None))
    planes = []
    for name, plane in zip(config.transform.planes, why.planes, strict=False):
        if plane.min() < plane.max():
            planes.append((name, _picture(plane, np.percentile(plane, 10), plane.max())))
    return {
        "channel": why.channel,
        "start": start_s,
        "seconds": config.windows.length_s,
        "text": why.text,
        "bands": _effects(why.bands),
        "times": _effects(why.times),
        "planes": planes,
    }


def _highest_windows(scores: np.ndarray, events: Sequence[DetectedEvent], predicts: bool) -> list[float]:
    """Return the start of each event's strongest window; for a predictor's alarm, of the last window before it.

    `scores` is `[windows, 3]`: each window's start, end and score.
    """
    starts = []
    for start_s, end_s, _ in events:
        if predicts:
            starts.append(scores[max(0, int(np.searchsorted(scores[:, 1], start_s + 0.01)) - 1), 0])
        else:
            first, stop = np.searchsorted(scores[:, 0], [start_s - 0.01, end_s])
            starts.append(scores[first + scores[first:stop, 2].argmax(), 0])
    return starts


def survey(
    detector: Detector,
    timeline: Timeline,
    detections: Sequence[Detection],
    events: Sequence[DetectedEvent],
    most_columns: int,
) -> Survey:
    """Read a timeline once, and return its trend of scores and spectra, and an explanation of each of `events`.

    The trend has up to `most_columns`. Each column shows its strongest window, so that a day does not hide a minute.
    """
    step_s = detector.decision.step_s
    n_columns = int(min(most_columns, timeline.end_s // step_s + 1))

    def columns_of(start_s: float, end_s: float) -> slice:
        first = min(n_columns - 1, int(start_s / timeline.end_s * n_columns))
        return slice(first, max(first + 1, round(max(end_s, start_s + step_s) / timeline.end_s * n_columns)))

    parts = []
    for cutter, detection in zip(timeline.cutters, detections, strict=True):
        parts.append(np.reshape(detection.scores, (-1, 3)) + np.array([cutter.offset_s, cutter.offset_s, 0]))
    scores = np.concatenate(parts)
    highest = np.zeros(n_columns)
    for start_s, end_s, score in scores.tolist():
        covered = highest[columns_of(start_s, end_s)]
        np.maximum(covered, score, out=covered)

    wanted = np.array(_highest_windows(scores, events, bool(detector.decision.alarms)))
    explanations: list[dict[str, Any] | None] = [None] * len(events)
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

        for event, index in np.argwhere(np.abs(wanted[:, None] - batch.starts) < 0.005):
            window = WindowInput(batch.eeg[index], batch.baselines[index], batch.names)
            explanations[event] = _explained(detector, window, float(batch.starts[index]), events[event].channels)

    decibels = {side: 10 * np.log10(image.T) for side, image in images.items()}
    low, high = colour_limits(decibels.values())
    pictures = {side: _picture(image, low, high) for side, image in decibels.items()}
    return Survey(highest.round(3).tolist(), pictures, dict(left_out), explanations)
