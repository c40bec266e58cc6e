"""Every measure by name. `higuchi:8` passes 8 as the measure's one option."""

import inspect
from collections.abc import Callable
from typing import Any, get_type_hints

import numpy as np

from ictal.base.errors import IctalError, suggest
from ictal.features import dynamics, imagery, spectral, statistics, texture
from ictal.features.selection import imf_criteria
from ictal.features.waves import Part

# A measure is any public function of these modules, so adding one is writing one.
MEASURES: dict[str, Callable[..., Any]] = {
    name: function
    for module in (statistics, dynamics, spectral, imagery)
    for name, function in inspect.getmembers(module, inspect.isfunction)
    if function.__module__ == module.__name__ and not name.startswith("_")
} | {"glcm": texture.glcm, "haralick": texture.haralick, "imf_criteria": imf_criteria}
LGBP_WIDTH = "lgbp_width"  # spans a whole recording, so the extractor computes it
_TAKES = {name: get_type_hints(function)["part"] for name, function in MEASURES.items()}


def measure(spec: str, part: Part) -> dict[str, np.ndarray]:
    """Column name -> `[windows, channels]`."""
    name, *options = spec.split(":")
    if name not in MEASURES:
        raise IctalError(f"features.measures: there is no '{name}'. {suggest(name, [*MEASURES, LGBP_WIDTH])}")
    if not isinstance(part, _TAKES[name]):
        fitting = ", ".join(other for other, kind in _TAKES.items() if isinstance(part, kind))
        raise IctalError(f"features.measures: '{name}' does not fit this decomposition. These do: {fitting}.")
    result = MEASURES[name](part, *map(float, options))
    if isinstance(result, dict):
        return {f"{spec}_{key}": value for key, value in result.items()}
    return {spec: result}
