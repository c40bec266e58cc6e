"""Reading from the cache's files while they stay open. On a network file system, opening is slower than reading."""

import os
import sys
import threading
from collections import OrderedDict
from contextlib import suppress
from io import FileIO
from pathlib import Path

_MOST_OPEN = 4096


def _most_open() -> int:
    """Three quarters of what the system allows a process. The usual soft limit of 1,024 is too few for a corpus."""
    if sys.platform == "win32":
        return 384
    import resource

    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = 2 * _MOST_OPEN if hard == resource.RLIM_INFINITY else min(2 * _MOST_OPEN, hard)
    if 0 <= soft < wanted:
        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
            soft = wanted
    return _MOST_OPEN if soft < 0 else min(_MOST_OPEN, soft * 3 // 4)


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
