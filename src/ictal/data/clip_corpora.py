"""Corpora of single-channel clips without patient identity: Bonn and Hauz Khas."""

import re
from collections import defaultdict
from contextlib import suppress
from functools import cached_property
from pathlib import Path

import numpy as np

from ictal.core.errors import IctalError
from ictal.core.files import read_text
from ictal.data.annotations import Labels
from ictal.data.layout import Layout
from ictal.data.opening import read_column
from ictal.data.recording import Recording
from ictal.data.source import ArraySource, Event
from ictal.data.tables import read_grids

_BONN_SFREQ = 173.61
_UCI_HEADING = re.compile(r"\W*X1\W+X2\W.*\WX178\W+y\W*$", re.IGNORECASE)
_UCI_SETS = {"1": "S", "2": "F", "3": "N", "4": "O", "5": "Z"}


def _give_class(recording: Recording, name: str) -> None:
    recording.attributes = {"class": name}
    recording.take_labels(Labels([Event(0.0, recording.duration_s)] if name in ("S", "ictal") else []))


def _is_uci_table(path: Path) -> bool:
    with suppress(IctalError):
        if path.suffix.lower() == ".csv":
            return bool(_UCI_HEADING.search(read_text(path, 2048, only_start=True).partition("\n")[0]))
    return False


def _read_uci_clips(path: Path) -> dict[tuple[str, str], np.ndarray]:
    """By set and clip, its seconds joined in their order. A row is called `X<second>.<clip>`."""
    seconds: dict[tuple[str, str], dict[int, np.ndarray]] = defaultdict(dict)
    grid = max(read_grids(path), key=lambda own: len(own.head[0][1]) if own.head else 0)
    for line, cells in list(grid.rows())[1:]:
        row = re.fullmatch(r"X(\d{1,2})\.(.+)", cells[0])
        if not row:
            raise IctalError(
                f"{path}, line {line}: has no name such as X21.V1.791, so the seconds of one clip cannot be kept "
                "together. Use the table with its first column, or Bonn's own files."
            )
        try:
            samples = np.array(cells[1:-1], float).reshape(178)
            own = seconds[_UCI_SETS[cells[-1]], row[2]]
        except (KeyError, ValueError):
            raise IctalError(f"{path}, line {line}: is not 178 samples and a class of 1 to 5. Restore it.") from None
        if int(row[1]) in own:
            raise IctalError(f"{path}, line {line}: {cells[0]} comes twice. Restore the table.")
        own[int(row[1])] = samples
    return {clip: np.concatenate([own[at] for at in sorted(own)]) for clip, own in sorted(seconds.items())}


class _Clips(Layout):
    """Files whose names fit `pattern`, each all of one class."""

    pattern: re.Pattern[str]

    def matches(self) -> bool:
        return bool(self.recording_files()) and not super().recording_files()

    def recording_files(self) -> list[Path]:
        return [path for path in self.files if self.pattern.fullmatch(path.name)]

    def clip(self, path: Path, samples: np.ndarray, sfreq: float) -> Recording:
        source = ArraySource(samples, sfreq, ["EEG single"])
        source.files = [path]
        return Recording(source, self.name_of(path), has_montage=False, has_identity=False)

    def class_of(self, path: Path) -> str:
        """A clip's file is named after it."""
        return path.stem.lower().rstrip("0123456789")

    def patient_of(self, path: Path) -> None:
        """These corpora do not say."""

    def label(self, recording: Recording, path: Path) -> None:
        _give_class(recording, self.class_of(path))


class Bonn(_Clips):
    """Text files of 4,097 samples, named by their set (Andrzejak et al. 2001)."""

    name = "Bonn"
    pattern = re.compile(r"[ZONFS]\d{3}\.txt", re.IGNORECASE)

    def open(self, path: Path) -> Recording:
        return self.clip(path, read_column(path)[1], _BONN_SFREQ)

    def class_of(self, path: Path) -> str:
        return path.name[0].upper()


class BonnSeconds(_Clips):
    """UCI's table "Epileptic Seizure Recognition": Bonn's clips, cut into seconds and shuffled."""

    name = "Bonn, as UCI's table"

    @cached_property
    def _tables(self) -> list[Path]:
        return list(filter(_is_uci_table, self.files))

    def recording_files(self) -> list[Path]:
        return self._tables

    def open(self, path: Path) -> Recording:
        raise IctalError(f"{path}: holds Bonn's clips of one channel. Use it with 'ictal evaluate' or 'ictal.read'.")

    def read_all(self, path: Path) -> list[Recording]:
        """Each clip is one recording again, so that no split parts its seconds."""
        recordings = []
        for (letter, clip), samples in _read_uci_clips(path).items():
            recording = self.clip(path, samples, _BONN_SFREQ)
            recording.source.files = []  # or the cache would take all the table's clips for one
            recording.name = f"{self.name_of(path)}/{letter}.{clip}"
            recording.collection = self.collection_of(path)
            _give_class(recording, letter)
            recordings.append(recording)
        return recordings


class HauzKhas(_Clips):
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
        return self.clip(path, samples, 200.0)
