"""Helsinki neonatal EEG (Stevenson et al. 2019): a file per expert, a column per infant, a row per second."""

import re
from functools import cached_property
from pathlib import Path

import numpy as np

from ictal.base.errors import IctalError
from ictal.corpora.layouts.layout import Layout
from ictal.formats.source import Event
from ictal.labels.annotations import Labels
from ictal.labels.grids import read_grids
from ictal.labels.tables import is_empty
from ictal.recordings.recording import Recording

_EXPERTS = "ABC"
_ANNOTATIONS = re.compile(r"annotations_2017_([ABC])(_fixed)?\.csv", re.IGNORECASE)
_INFANT = re.compile(r"eeg(\d{1,6})\.edf", re.IGNORECASE)
_VOTES_NEEDED = {"consensus": 3, "majority": 2}
_SLACK_S = 2
_MISSING = -1


def read_marks(path: Path) -> dict[int, np.ndarray]:
    """By infant, each second: 1 for a seizure, 0 for none, and -1 where the file does not say."""
    grid = next((g for g in read_grids(path) if g.head and all(cell.isdigit() for cell in g.head[0][1] if cell)), None)
    if grid is None:
        raise IctalError(f"{path}: its first row should number the infants. Download it again.")
    (first_line, infants), *rows = grid.rows()
    marks = np.full((max((line for line, _ in rows), default=first_line) - first_line, len(infants)), _MISSING, np.int8)
    for line, cells in rows:
        for at, text in enumerate(cells[: len(infants)]):
            if infants[at] and not is_empty(text):
                if text not in ("0", "1", "0.0", "1.0"):
                    raise IctalError(f"{path}, line {line}: {text!r} is neither 0 nor 1. Download the file again.")
                marks[line - first_line - 1, at] = text[0] == "1"
    return {int(infant): marks[:, at] for at, infant in enumerate(infants) if infant}


def _runs(seconds: np.ndarray) -> list[Event]:
    edges = np.flatnonzero(np.diff(seconds, prepend=False, append=False))
    return [Event(float(start), float(end)) for start, end in edges.reshape(-1, 2)]


class Helsinki(Layout):
    name = "Helsinki neonatal"

    def matches(self) -> bool:
        return any(_ANNOTATIONS.fullmatch(path.name) for path in self.files)

    @cached_property
    def _marks(self) -> dict[str, dict[int, np.ndarray]]:
        """By expert. A later version of the data set corrects expert A's file, as `_fixed`."""
        named = sorted((bool(m[2]), m[1].upper(), p) for p in self.files if (m := _ANNOTATIONS.fullmatch(p.name)))
        paths = {expert: path for _, expert, path in named}
        wanted = [self.options.expert] if self.options.expert in _EXPERTS else list(_EXPERTS)
        for expert in sorted(set(wanted) - set(paths)):
            raise IctalError(
                f"{self.root}: annotations_2017_{expert}.csv is missing. "
                "Download it, or pick another expert with --data.expert."
            )
        return {expert: read_marks(paths[expert]) for expert in wanted}

    def check_labels(self) -> None:
        _ = self._marks

    def label(self, recording: Recording, path: Path) -> None:
        infant, length = _INFANT.fullmatch(path.name), int(recording.duration_s)
        recording.patient = path.stem.lower()
        votes, doubts = np.zeros(length + _SLACK_S, int), []
        for expert, columns in self._marks.items():
            marks = columns.get(int(infant[1]) if infant else -1, np.zeros(0))
            if (
                len(marks) < length - _SLACK_S
                or (marks[: max(1, length - _SLACK_S)] == _MISSING).any()
                or not len(marks)
            ):
                doubts.append(f"expert {expert}'s file does not cover all of its {length} s")
            if (marks[len(votes) :] == 1).any():
                doubts.append(f"expert {expert} marks a seizure past its end")
            votes[: len(marks)] += marks[: len(votes)] == 1
        needed = _VOTES_NEEDED.get(self.options.expert, 1)
        recording.disputed = _runs((votes > 0) & (votes < needed))
        seconds = sum(end - start for start, end, _ in recording.disputed)
        problems = [f"only some experts mark {seconds:g} s as a seizure; that trains as neither class"] * bool(seconds)
        recording.take_labels(Labels(_runs(votes >= needed), problems=problems, doubts=doubts))
