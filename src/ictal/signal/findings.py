"""What reading a recording showed: its typical amplitude, for a model's card, and its faults. Both are cached."""

from pathlib import Path

import numpy as np

from ictal.core.files import read_json, write_json
from ictal.data.scale import Range, expected_range
from ictal.signal.cache import Cache
from ictal.signal.conditioning import typical_amplitude
from ictal.signal.cutting import Cutter
from ictal.signal.labelled import Windows

_MEASURED_RECORDINGS = 300
_MEASURED_S = 30.0


def _note_of(cache: Cache, cutter: Cutter) -> Path:
    return cache.piece("findings", cutter, None, (), "f8").path.with_suffix(".json")


def keep_findings(cache: Cache, cutter: Cutter, typical_uv: float, problems: list[str]) -> None:
    """From whoever has read the recording anyway."""
    write_json(_note_of(cache, cutter), {"typical_uv": typical_uv, "problems": problems})


def problems_found(cache: Cache, cutter: Cutter) -> list[str]:
    note = _note_of(cache, cutter)
    return read_json(note)["problems"] if note.exists() else []


def _typical_uv(cache: Cache, cutter: Cutter) -> float:
    note = _note_of(cache, cutter)
    if not note.exists():
        keep_findings(cache, cutter, typical_amplitude(cutter.recording, cutter.montage, _MEASURED_S), [])
    return read_json(note)["typical_uv"] or np.nan


def measure_amplitudes(windows: Windows, cache: Cache) -> np.ndarray:
    """Each recording's typical amplitude in µV. Of many, only a sample is measured, and the others are NaN."""
    numbers = np.flatnonzero(~windows.external)
    amplitudes = np.full(len(windows.cutters), np.nan)
    for number in numbers[:: len(numbers) // _MEASURED_RECORDINGS + 1]:
        amplitudes[number] = _typical_uv(cache, windows.cutters[number])
    return amplitudes


def expected_amplitudes(windows: Windows, rows: np.ndarray, cache: Cache, earlier: Range | None) -> Range | None:
    """What a model that is trained on `rows` may be given without a warning. It keeps its `earlier` range too."""
    numbers = np.unique(windows.table["recording"].to_numpy()[rows])
    own = expected_range(measure_amplitudes(windows, cache)[numbers].tolist())
    if own is None or earlier is None:
        return own or earlier
    return min(own[0], earlier[0]), max(own[1], earlier[1])
