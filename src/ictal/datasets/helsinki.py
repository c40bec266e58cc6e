"""The layout of the Helsinki neonatal EEG data set (Stevenson et al. 2019).

Three experts marked every second. Each expert's CSV file has a column for each infant and a row for each second, and
one MAT file holds the same for all three. The setting `data.expert` says whose marks make a seizure.
"""

import re
from functools import cached_property
from pathlib import Path

import numpy as np

from ictal.data.labels.annotations import Labels
from ictal.data.recording import Recording
from ictal.datasets.layout import Layout
from ictal.io.source import Event
from ictal.io.tables import CellGrid, is_empty, read_grids
from ictal.utils.errors import IctalError
from ictal.utils.files import refuse_pointer

_EXPERTS = "ABC"
_ANNOTATIONS = re.compile(r"annotations_2017_([ABC])(_fixed)?\.csv", re.IGNORECASE)
_MATLAB = re.compile(r"annotations_2017\.mat", re.IGNORECASE)
_INFANT = re.compile(r"eeg(\d{1,6})\.edf", re.IGNORECASE)
_VOTES_NEEDED = {"consensus": 3, "majority": 2}
_SLACK_S = 2
_MISSING = -1


def _numbers_infants(grid: CellGrid) -> bool:
    return bool(grid.head) and all(cell.isdigit() for cell in grid.head[0].cells if cell)


def _read_csv_marks(path: Path) -> dict[int, np.ndarray]:
    """Read one expert's marks by infant, `[seconds]`: 1 for a seizure, 0 for none, and -1 where the cell is empty."""
    grid = next(filter(_numbers_infants, read_grids(path)), None)
    if grid is None:
        raise IctalError(f"{path}: its first row should number the infants. Download it again.")
    (first_line, infants), *rows = grid.rows()
    n_seconds = rows[-1].line - first_line if rows else 0
    marks = np.full((n_seconds, len(infants)), _MISSING, np.int8)
    for line, cells in rows:
        for column, text in enumerate(cells[: len(infants)]):
            if not infants[column] or is_empty(text):
                continue
            if text not in ("0", "1", "0.0", "1.0"):
                raise IctalError(f"{path}, line {line}: {text!r} is neither 0 nor 1. Download the file again.")
            marks[line - first_line - 1, column] = int(text[0])
    return {int(infant): marks[:, column] for column, infant in enumerate(infants) if infant}


def _read_matlab_marks(path: Path) -> dict[str, dict[int, np.ndarray]]:
    """Read the marks by expert and infant from a MAT file, which has an array `[experts, seconds]` for each infant."""
    from scipy.io import loadmat

    refuse_pointer(path)
    marks: dict[str, dict[int, np.ndarray]] = {expert: {} for expert in _EXPERTS}
    try:
        (infants,) = (value for name, value in loadmat(path).items() if not name.startswith("__"))
        for infant, by_expert in enumerate(infants.ravel(), 1):
            for expert, seconds in zip(_EXPERTS, by_expert, strict=True):
                marks[expert][infant] = np.where(np.isin(seconds, (0, 1)), seconds, _MISSING).astype(np.int8)
    except Exception as error:  # SciPy raises many types
        raise IctalError(
            f"{path}: does not hold three experts' marks for each infant ({error}). "
            "Download it again, or annotations_2017_A.csv and its like."
        ) from error
    return marks


def _runs(seconds: np.ndarray) -> list[Event]:
    """Return each run of True in a mask `[seconds]` as an event."""
    edges = np.flatnonzero(np.diff(seconds, prepend=False, append=False))
    return [Event(float(start), float(end)) for start, end in edges.reshape(-1, 2)]


class Helsinki(Layout):
    """`eegN.edf` for each infant, and three experts' files of marks."""

    name = "Helsinki neonatal"

    def matches(self) -> bool:
        return any(_ANNOTATIONS.fullmatch(path.name) or _MATLAB.fullmatch(path.name) for path in self.files)

    @cached_property
    def _marks(self) -> dict[str, dict[int, np.ndarray]]:
        """The marks of the experts that `data.expert` needs, by expert and infant."""
        paths = {}
        # A later version of the data set corrects expert A's file as `_fixed`, which therefore comes last and wins.
        for path in sorted(self.files, key=lambda path: ("_fixed" in path.name.lower(), path)):
            if match := _ANNOTATIONS.fullmatch(path.name):
                paths[match[1].upper()] = path

        wanted = [self.options.expert] if self.options.expert in _EXPERTS else list(_EXPERTS)
        absent = sorted(set(wanted) - set(paths))
        matlab = [path for path in self.files if _MATLAB.fullmatch(path.name)]
        if absent and not matlab:
            raise IctalError(
                f"{self.root}: annotations_2017_{absent[0]}.csv is missing. "
                "Download it, or pick another expert with --data.expert."
            )
        from_matlab = _read_matlab_marks(matlab[0]) if absent else {}
        return {expert: _read_csv_marks(paths[expert]) if expert in paths else from_matlab[expert] for expert in wanted}

    def unreadable_files(self) -> list[str]:
        return [message for message in super().unreadable_files() if not _MATLAB.search(message)]

    def check_labels(self) -> None:
        _ = self._marks

    def patient_of(self, path: Path) -> str | None:
        return path.stem.lower() if _INFANT.fullmatch(path.name) else None

    def read_labels(self, recording: Recording, path: Path) -> Labels:
        """Label a second as a seizure if enough experts mark it, and set `disputed` where too few do."""
        infant = _INFANT.fullmatch(path.name)
        length = int(recording.duration_s)
        needed_s = max(1, length - _SLACK_S)
        votes = np.zeros(length + _SLACK_S, int)
        labels = Labels()
        for expert, columns in self._marks.items():
            marks = columns.get(int(infant[1]) if infant else -1, np.zeros(0))
            if len(marks) < needed_s or (marks[:needed_s] == _MISSING).any():
                labels.doubts.append(f"expert {expert}'s file does not cover all of its {length} s")
            if (marks[len(votes) :] == 1).any():
                labels.doubts.append(f"expert {expert} marks a seizure past its end")
            votes[: len(marks)] += marks[: len(votes)] == 1

        needed = _VOTES_NEEDED.get(self.options.expert, 1)
        is_disputed = (votes > 0) & (votes < needed)
        if is_disputed.any():
            seconds = is_disputed.sum()
            labels.problems.append(
                f"only some experts mark {seconds} s as a seizure; that time is left out of training"
            )
        recording.disputed = _runs(is_disputed)
        labels.seizures = _runs(votes >= needed)
        return labels
