"""A reader for Nihon Kohden `.EEG` files, which hold a block of samples for each stretch between pauses.

MNE reads the samples. The blocks' start times are read here, because MNE drops them.
"""

from collections.abc import Sequence
from datetime import datetime
from itertools import pairwise
from pathlib import Path
from typing import BinaryIO

import numpy as np

from ictal.io.mne_source import MneSource, read_with_companions
from ictal.io.source import build_segments, find_companion, require_limits
from ictal.utils.errors import IctalError

DEVICES = (b"EEG-1", b"EEG-2", b"QI-403", b"DAE-2")  # what a file starts with
_CONTROL_ADDRESS_OFFSET = 0x92
_EXTENDED_ADDRESS_OFFSET = 0x3EE
# Within the control block.
_BLOCK_COUNT_OFFSET = 17
_BLOCK_LIST_OFFSET = 18
_ENTRY_BYTES = 20
# Within a block of samples.
_DATE_OFFSET = 0x14
_TENTHS_OFFSET = 0x1C
_SIGNAL_COUNT_OFFSET = 0x26
_CLOCK_STEP_S = 1.0  # the resolution of a block's start


def _read_integer(file: BinaryIO, offset: int, n_bytes: int) -> int:
    file.seek(offset)
    return int.from_bytes(file.read(n_bytes), "little")


def _read_date(file: BinaryIO, offset: int) -> datetime | None:
    """Read a date and time of six bytes, with two decimal digits in each."""
    file.seek(offset)
    try:
        return datetime.strptime(file.read(6).hex(), "%y%m%d%H%M%S")
    except ValueError:
        return None


def _read_blocks(path: Path) -> list[tuple[datetime | None, int]]:
    """Read each block's start, and its length in tenths of a second."""
    blocks = []
    with path.open("rb") as file:
        control = _read_integer(file, _CONTROL_ADDRESS_OFFSET, 4)
        for index in range(_read_integer(file, control + _BLOCK_COUNT_OFFSET, 1)):
            block = _read_integer(file, control + _BLOCK_LIST_OFFSET + index * _ENTRY_BYTES, 4)
            blocks.append((_read_date(file, block + _DATE_OFFSET), _read_integer(file, block + _TENTHS_OFFSET, 4)))
    return blocks


def _refuse_extended_blocks(path: Path) -> None:
    """Refuse an EEG-1200A file whose usual block is only a stub of one signal, which MNE would take for the EEG."""
    with path.open("rb") as file:
        if not file.read(16).startswith(b"EEG-12") or not _read_integer(file, _EXTENDED_ADDRESS_OFFSET, 4):
            return
        control = _read_integer(file, _CONTROL_ADDRESS_OFFSET, 4)
        block = _read_integer(file, control + _BLOCK_LIST_OFFSET, 4)
        if _read_integer(file, block + _SIGNAL_COUNT_OFFSET, 1) <= 1:
            raise IctalError(
                f"{path}: is a Nihon Kohden EEG-1200A recording with extended blocks, which ictal cannot read. "
                "Export it as EDF+ from Neuroworkbench, or convert it with Brainstorm."
            )


class NihonKohdenSource(MneSource):
    """An `.EEG` file, with the `.21E`, `.PNT` and `.LOG` files beside it."""

    def __init__(self, path: Path) -> None:
        _refuse_extended_blocks(path)
        companions = {suffix: find_companion(path, suffix) for suffix in (".21E", ".PNT", ".LOG")}
        raw, messages = read_with_companions(path, path.suffix, companions)
        super().__init__(raw, path, messages)
        # MNE does not count a name with Z, X or NA in it, such as CZ, as EEG, but still converts it to volts.
        kinds = raw.get_channel_types()
        self.corrected_units = tuple(pick for pick, kind in enumerate(kinds) if kind in ("misc", "bio"))
        for pick in self.corrected_units:
            self.signals[pick] = self.signals[pick]._replace(unit="V")
        blocks = _read_blocks(path)
        origin = blocks[0][0]
        starts = {}  # in seconds, by each block's first sample
        first = 0
        for date, tenths in blocks:
            starts[first] = (date - origin).total_seconds() if date and origin else None
            first += int(tenths * self.sfreq // 10)
        self._block_firsts = list(starts)
        self.start = self.start or origin
        self.segments = build_segments(starts, int(raw.n_times), self.sfreq, joined_within_s=_CLOCK_STEP_S)
        require_limits(path, len(self.signals), self.sfreq, self.duration_s)

    def read(self, picks: Sequence[int], first: int, stop: int) -> np.ndarray:
        """Read block by block, because MNE misplaces the samples of a read that spans two blocks."""
        edges = [first, *(edge for edge in self._block_firsts if first < edge < stop), stop]
        parts = []
        for part_first, part_stop in pairwise(edges):
            parts.append(super().read(picks, part_first, part_stop))
        return np.concatenate(parts, axis=1)
