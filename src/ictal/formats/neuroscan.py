"""Where a Neuroscan `.cnt` recording was paused or its amplifier reset. MNE reads these marks as ordinary events."""

import struct
from pathlib import Path

_TABLE_ADDRESS_AT = 886
_HEADER_BYTES = 900
_CHANNEL_BYTES = 75
_TABLE_HEAD_BYTES = 9
_EVENT_BYTES = {1: 8, 2: 19, 3: 19}  # by the table's kind; the third counts samples, and the others bytes
_BREAK_CODES = (11, 14)


def read_breaks(path: Path, n_signals: int, n_times: int) -> list[int]:
    """The first sample after each. Empty for a file without Neuroscan's table of events."""
    with path.open("rb") as file:
        file.seek(_TABLE_ADDRESS_AT)
        table_at = int.from_bytes(file.read(4), "little")
        file.seek(table_at)
        head = file.read(_TABLE_HEAD_BYTES)
        if len(head) < _TABLE_HEAD_BYTES or head[0] not in _EVENT_BYTES:
            return []
        events = file.read(min(int.from_bytes(head[1:5], "little"), path.stat().st_size))

    data_at = _HEADER_BYTES + _CHANNEL_BYTES * n_signals
    has_room_for_32_bits = table_at - data_at >= 4 * n_signals * n_times
    frame_bytes = n_signals * (4 if has_room_for_32_bits else 2)
    size = _EVENT_BYTES[head[0]]
    breaks = []
    for at in range(0, len(events) - size + 1, size):
        flags, offset = struct.unpack_from("<Bi", events, at + 3)
        if flags >> 4 in _BREAK_CODES:
            breaks.append(offset if head[0] == 3 else (offset - data_at) // frame_bytes)
    return breaks
