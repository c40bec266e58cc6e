"""Nihon Kohden. MNE reads the samples; the times of a paused recording's blocks are read here, as it drops them."""

from collections.abc import Sequence
from datetime import datetime
from pathlib import Path
from typing import BinaryIO

import numpy as np

from ictal.data.mne_source import MneSource, read_with_companions
from ictal.data.source import companion, require_limits, segments_on_the_clock

_CONTROL_BLOCK_AT = 0x92
_BLOCK_COUNT_AT = 17
_BLOCK_LIST_AT = 18
_ENTRY_BYTES = 20
# within a block
_DATE_AT = 0x14
_TENTHS_AT = 0x1C
_CLOCK_STEP_S = 1.0


def _number(file: BinaryIO, at: int, n_bytes: int) -> int:
    file.seek(at)
    return int.from_bytes(file.read(n_bytes), "little")


def _date(file: BinaryIO, at: int) -> datetime | None:
    """Six bytes of two decimal digits each."""
    file.seek(at)
    try:
        return datetime.strptime(file.read(6).hex(), "%y%m%d%H%M%S")
    except ValueError:
        return None


def _read_blocks(path: Path) -> list[tuple[datetime | None, int]]:
    """Each block's start, and its length in tenths of a second."""
    blocks = []
    with path.open("rb") as file:
        control = _number(file, _CONTROL_BLOCK_AT, 4)
        for place in range(_number(file, control + _BLOCK_COUNT_AT, 1)):
            block = _number(file, control + _BLOCK_LIST_AT + place * _ENTRY_BYTES, 4)
            blocks.append((_date(file, block + _DATE_AT), _number(file, block + _TENTHS_AT, 4)))
    return blocks


class NihonKohdenSource(MneSource):
    """An `.EEG` file, with a block for each stretch between pauses."""

    def __init__(self, path: Path) -> None:
        companions = {suffix: companion(path, suffix) for suffix in (".21E", ".PNT", ".LOG")}
        raw, messages = read_with_companions(path, path.suffix, companions)
        super().__init__(raw, path, messages)
        # MNE takes a name with Z, X or NA in it, such as CZ, for no EEG. It has still converted it to volts.
        self.corrected_units = tuple(at for at, kind in enumerate(raw.get_channel_types()) if kind in ("misc", "bio"))
        for at in self.corrected_units:
            self.signals[at] = self.signals[at]._replace(unit="V")
        blocks = _read_blocks(path)
        origin = blocks[0][0]
        starts = {}  # in seconds, by each block's first sample
        first = 0
        for date, tenths in blocks:
            starts[first] = (date - origin).total_seconds() if date and origin else None
            first += int(tenths * self.sfreq // 10)
        self._block_firsts = list(starts)
        self.start = self.start or origin
        self.segments = segments_on_the_clock(starts, int(raw.n_times), self.sfreq, joined_within_s=_CLOCK_STEP_S)
        require_limits(path, len(self.signals), self.sfreq, self.duration_s)

    def read(self, picks: Sequence[int], first: int, stop: int) -> np.ndarray:
        """Block by block: MNE misplaces the samples of a read that spans two."""
        edges = [first, *(edge for edge in self._block_firsts if first < edge < stop), stop]
        parts = []
        for at in range(len(edges) - 1):
            parts.append(super().read(picks, edges[at], edges[at + 1]))
        return np.concatenate(parts, axis=1)
