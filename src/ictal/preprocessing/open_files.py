"""Reading from the cache's files while they stay open. On a network file system, opening is slower than reading."""

import os
import threading
from collections import OrderedDict
from io import FileIO
from pathlib import Path


def _most_open() -> int:
    """Three quarters of what the system allows a process."""
    allowed = os.sysconf("SC_OPEN_MAX") if hasattr(os, "sysconf") else 512
    return min(4096, allowed * 3 // 4)


_files: OrderedDict[Path, FileIO] = OrderedDict()  # the one that was read longest ago comes first
_turn = threading.Lock()


def _start_afresh() -> None:
    """In a loader's worker, which would otherwise share each file's position with its parent."""
    global _turn
    _turn = threading.Lock()
    while _files:
        _files.popitem()[1].close()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_start_afresh)


def read_into(path: Path, offset: int, target: memoryview) -> int:
    """Fill `target` with the file's bytes from `offset` on, and say how many there were."""
    with _turn:
        if path not in _files:
            if len(_files) >= _most_open():
                _files.popitem(last=False)[1].close()
            _files[path] = FileIO(path)
        _files.move_to_end(path)
        _files[path].seek(offset)
        return _files[path].readinto(target)


def forget(path: Path) -> None:
    """For a file that has been written anew."""
    with _turn:
        if path in _files:
            _files.pop(path).close()
