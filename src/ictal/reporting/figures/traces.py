"""A page of EEG traces. It is drawn without matplotlib, as a report may hold hundreds of them."""

import io
from collections.abc import Sequence
from math import ceil

import numpy as np
from markupsafe import Markup
from PIL import Image, ImageDraw

from ictal.data.info import Span
from ictal.reporting.figures.plot import data_url
from ictal.reporting.page import TEMPLATES

_WIDTH, _ROW_HEIGHT = 1200, 32  # in pixels
_MOST_ROWS = 4  # that a trace may swing across


def in_rows(eeg: np.ndarray) -> tuple[np.ndarray, float]:
    """Return microvolts `[channels, samples]` centred and in units of the space between traces, and that space in µV.

    The median channel sets the gain, so no artefact does. Flat channels, which missing ones are, do not count.
    """
    known = np.ma.masked_invalid(eeg)
    centred = known - np.ma.median(known, axis=1, keepdims=True)
    amplitudes = np.ma.median(np.abs(centred), axis=1).filled(0)
    typical = np.median(amplitudes[amplitudes > 0]) if amplitudes.any() else 0
    spacing = float(f"{max(1.0, 8 * typical):.1g}")  # to one digit
    return (centred.filled(np.nan) / spacing).clip(-_MOST_ROWS, _MOST_ROWS), spacing


def _as_png(heights: np.ndarray, height: int) -> bytes:
    """Draw each row of `[channels, samples]` as a line through those pixel heights. NaN leaves a gap."""
    image = Image.new("1", (_WIDTH, height), 1)
    draw = ImageDraw.Draw(image)
    x = np.linspace(0, _WIDTH, heights.shape[1])
    for y in heights:
        for stretch in np.ma.clump_unmasked(np.ma.masked_invalid(y)):
            draw.line(np.column_stack([x[stretch], y[stretch]]).ravel().tolist(), 0)
    buffer = io.BytesIO()
    image.save(buffer, format="png")
    return buffer.getvalue()


def traces(eeg: np.ndarray, names: Sequence[str], span: Span, marked: Span) -> Markup:
    """Return an SVG of microvolts `[channels, samples]` that cover `span`, with the `marked` seconds in orange.

    Negative is up. A channel without any sample is left out.
    """
    kept = np.flatnonzero(np.isfinite(eeg).any(axis=1)).tolist() or [0]
    swings, spacing = in_rows(eeg[kept])
    rows = (np.arange(len(kept)) + 1) * _ROW_HEIGHT
    height = (len(kept) + 1) * _ROW_HEIGHT
    heights = rows[:, None] + swings * _ROW_HEIGHT

    seconds = range(ceil(span[0]), ceil(span[1]))
    svg = TEMPLATES.get_template("traces.html").render(
        url=data_url(_as_png(heights, height)),
        width=_WIDTH,
        height=height,
        channels=zip([names[index] for index in kept], rows, strict=True),
        seconds=zip(seconds, np.interp(seconds, span, (0, _WIDTH)).round(), strict=True),
        marked=np.interp(marked, span, (0, _WIDTH)).round(),
        spacing=spacing,
    )
    return Markup(svg)
