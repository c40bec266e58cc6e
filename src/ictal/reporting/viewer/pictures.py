"""Small pictures for the viewer, which it stretches: the trend's spectrograms, and the planes of a window."""

import io

import matplotlib as mpl
import numpy as np
from PIL import Image

from ictal.reporting.figures.plot import data_url

_SHADES = 32


def picture(values: np.ndarray, low: float, high: float) -> str:
    """Return `[freqs, columns]` as a PNG of a pixel per value, with the lowest frequency at the bottom and NaN grey."""
    shades = ((values[::-1] - low) / max(high - low, 1e-6)).clip(0, 1) * (_SHADES - 1)
    image = Image.fromarray(np.nan_to_num(shades, nan=_SHADES).round().astype(np.uint8))
    colours = np.vstack([mpl.colormaps["magma"](np.linspace(0, 1, _SHADES))[:, :3], [0.9] * 3])
    image.putpalette((colours * 255).round().astype(np.uint8).tobytes())
    buffer = io.BytesIO()
    image.save(buffer, format="png")
    return data_url(buffer.getvalue())
