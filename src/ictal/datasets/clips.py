"""The layouts of corpora of short single-channel clips without patient IDs: Bonn and Hauz Khas.

Each clip has one class, which becomes its attribute `class`. A clip of the ictal class is one seizure from start to
end.
"""

import re
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from pathlib import Path

import numpy as np

from ictal.data.labels.annotations import Labels
from ictal.data.recording import Recording
from ictal.datasets.layout import Layout
from ictal.io.formats import read_column
from ictal.io.source import ArraySource, Event
from ictal.io.tables import read_grids
from ictal.utils.errors import IctalError
from ictal.utils.files import read_text

_BONN_SFREQ = 173.61
_UCI_HEADING = re.compile(r"\W*X1\W+X2\W.*\WX178\W+y\W*$", re.IGNORECASE)
_UCI_SETS = {"1": "S", "2": "F", "3": "N", "4": "O", "5": "Z"}


def _class_labels(recording: Recording, name: str) -> Labels:
    """Store a clip's class as an attribute, and return the labels that the class implies."""
    recording.attributes = {"class": name}
    return Labels([Event(0.0, recording.duration_s)] if name in ("S", "ictal") else [])


def _clip(name: str, samples: np.ndarray, sfreq: float, files: Sequence[Path]) -> Recording:
    return Recording(ArraySource(samples, sfreq, ["EEG single"], files), name, has_montage=False, has_identity=False)


def _is_uci_table(path: Path) -> bool:
    with suppress(IctalError):
        if path.suffix.lower() == ".csv":
            return bool(_UCI_HEADING.search(read_text(path, 2048, only_start=True).partition("\n")[0]))
    return False


def _read_uci_clips(path: Path) -> dict[tuple[str, str], np.ndarray]:
    """Read UCI's table into each clip's samples, by (set, clip). A row is one second, named `X<second>.<clip>`."""
    clips: dict[tuple[str, str], dict[int, np.ndarray]] = defaultdict(dict)
    grid = max(read_grids(path), key=lambda grid: len(grid.head[0].cells) if grid.head else 0)
    for line, cells in list(grid.rows())[1:]:
        name = re.fullmatch(r"X(\d{1,2})\.(.+)", cells[0])
        if not name:
            raise IctalError(
                f"{path}, line {line}: has no name such as X21.V1.791, so the seconds of one clip cannot be kept "
                "together. Use the table with its first column, or Bonn's own files."
            )
        try:
            samples = np.array(cells[1:-1], float).reshape(178)
            by_second = clips[_UCI_SETS[cells[-1]], name[2]]
        except (KeyError, ValueError):
            raise IctalError(f"{path}, line {line}: is not 178 samples and a class of 1 to 5. Restore it.") from None
        if int(name[1]) in by_second:
            raise IctalError(f"{path}, line {line}: {cells[0]} comes twice. Restore the table.")
        by_second[int(name[1])] = samples
    return {clip: np.concatenate([clips[clip][second] for second in sorted(clips[clip])]) for clip in sorted(clips)}


class _ClipLayout(Layout):
    """Base class for a corpus of files whose names match `pattern`, and give the clip's class."""

    pattern: re.Pattern[str]

    def matches(self) -> bool:
        return bool(self.recording_files()) and not super().recording_files()

    def recording_files(self) -> list[Path]:
        return [path for path in self.files if self.pattern.fullmatch(path.name)]

    def class_of(self, path: Path) -> str:
        """Return the class that a clip's file name gives."""
        return path.stem.lower().rstrip("0123456789")

    def read_labels(self, recording: Recording, path: Path) -> Labels:
        return _class_labels(recording, self.class_of(path))


class Bonn(_ClipLayout):
    """Text files of 4,097 samples, named by their set (Andrzejak et al. 2001)."""

    name = "Bonn"
    pattern = re.compile(r"[ZONFS]\d{3}\.txt", re.IGNORECASE)

    def open(self, path: Path) -> Recording:
        return _clip(self.name_of(path), read_column(path)[1], _BONN_SFREQ, [path])

    def class_of(self, path: Path) -> str:
        return path.name[0].upper()


class BonnSeconds(_ClipLayout):
    """UCI's table "Epileptic Seizure Recognition": Bonn's clips, cut into seconds and shuffled."""

    name = "Bonn, as UCI's table"

    @cached_property
    def _tables(self) -> list[Path]:
        return list(filter(_is_uci_table, self.files))

    def recording_files(self) -> list[Path]:
        return self._tables

    def open(self, path: Path) -> Recording:
        raise IctalError(f"{path}: holds Bonn's clips of one channel. Use it with 'ictal evaluate' or 'ictal.read'.")

    def open_with_labels(self, path: Path) -> list[Recording]:
        """Rejoin each clip's seconds into one recording, so that no split separates them."""
        recordings = []
        for (letter, clip), samples in _read_uci_clips(path).items():
            # Without a file, or the cache would take all of the table's clips for one recording.
            recording = _clip(f"{self.name_of(path)}/{letter}.{clip}", samples, _BONN_SFREQ, files=[])
            recording.collection = self.collection_of(path)
            recording.set_labels(_class_labels(recording, letter))
            recordings.append(recording)
        return recordings


class HauzKhas(_ClipLayout):
    """MAT files of 1,024 samples, named by their stage (Swami et al. 2016)."""

    name = "Hauz Khas"
    pattern = re.compile(r"(inter|pre)?ictal\d+\.mat", re.IGNORECASE)

    def open(self, path: Path) -> Recording:
        from scipy.io import loadmat

        try:
            (samples,) = (value for name, value in loadmat(path).items() if not name.startswith("__"))
            samples = np.asarray(samples, dtype=np.float64).ravel()
        except Exception as error:  # SciPy raises many types
            raise IctalError(f"{path}: is not a MAT file of one signal ({error}). Restore it.") from error
        return _clip(self.name_of(path), samples, 200.0, [path])
