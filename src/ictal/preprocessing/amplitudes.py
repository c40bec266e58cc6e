"""How large a model's training signal is, for its card. Each recording is measured once, and kept in the cache."""

from pathlib import Path

import numpy as np

from ictal.base.files import write_text
from ictal.preprocessing.cache import Cache
from ictal.recordings.conditioning import typical_amplitude
from ictal.recordings.scale import Range, expected_range
from ictal.windows.cutting import Cutter
from ictal.windows.labelled import Windows

_MEASURED_RECORDINGS = 300
_MEASURED_S = 30.0


def _note_of(cache: Cache, cutter: Cutter) -> Path:
    return cache.piece("amplitudes", cutter, None, (), "f8").path.with_suffix(".txt")


def keep_amplitude(cache: Cache, cutter: Cutter, typical_uv: float) -> None:
    """From whoever has read the recording anyway."""
    write_text(_note_of(cache, cutter), repr(typical_uv))


def _typical_uv(cache: Cache, cutter: Cutter) -> float:
    note = _note_of(cache, cutter)
    if not note.exists():
        keep_amplitude(cache, cutter, typical_amplitude(cutter.recording, cutter.montage, _MEASURED_S))
    return float(note.read_text())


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
