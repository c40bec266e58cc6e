"""File locks between jobs that share a folder.

A job that waits says what it is waiting for. A job that holds a lock touches the file every second, so that the lock
of a killed job can be recognised, even on a file system that does not free it.
"""

import os
import tempfile
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import BaseFileLock, FileLock, SoftFileLock, Timeout

from ictal.utils.errors import IctalError
from ictal.utils.terminal import log

_HEARTBEAT_S = 1.0
_WARN_AFTER_S = 3.0
_STALE_AFTER_S = 10.0
_JOBS_FOLDER = ".jobs"  # holds a lock file for each job that works in the folder around it


def _has_flock(folder: Path) -> bool:
    """Return whether `folder` supports `flock`, which frees the lock of a job that dies. Many clusters lack it."""
    if os.name == "nt":
        return True
    import fcntl

    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryFile(dir=folder, prefix=".") as probe:
        try:
            fcntl.flock(probe, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:  # ENOSYS, ENOLCK, EOPNOTSUPP or 524, by the file system
            return False
    return True


def _last_touched(path: Path) -> int | None:
    """Return a file's modification time in ns. It is opened, or a network file system answers from its cache."""
    try:
        with path.open("rb") as file:
            return os.fstat(file.fileno()).st_mtime_ns
    except OSError:
        return None


def _wait_for(lock: BaseFileLock, path: Path, work: str) -> None:
    """Acquire `lock`, with a warning if that takes long. Raise an error if the job that holds it seems dead."""
    has_warned = False
    touched = _last_touched(path)
    unchanged_since = time.monotonic()
    while True:
        with suppress(Timeout):
            lock.acquire(_WARN_AFTER_S)
            return
        if not has_warned:
            log.warning("Waiting for another job that is %s. It holds the lock %s", work, path)
            has_warned = True
        if _last_touched(path) != touched:
            touched = _last_touched(path)
            unchanged_since = time.monotonic()
        elif time.monotonic() - unchanged_since > _STALE_AFTER_S and isinstance(lock, SoftFileLock):
            raise IctalError(
                f"{path}: this lock seems left over from a job that was killed while {work}. If no other job is "
                "running there, delete that file, and run the same command again."
            )


def _heartbeat(path: Path, stop: threading.Event) -> None:
    while not stop.wait(_HEARTBEAT_S):
        with suppress(OSError):
            os.utime(path)


@contextmanager
def locked(path: Path, work: str, wait: bool = True) -> Iterator[bool]:
    """Hold the lock file `path` during some `work`, such as "training fold 2".

    Yields:
        Whether the lock is held. That is false only if another job has it and `wait` is false.
    """
    lock = FileLock(path) if _has_flock(path.parent) else SoftFileLock(path)  # a file that exists while it is held
    if wait:
        _wait_for(lock, path, work)
    else:
        with suppress(Timeout):
            lock.acquire(0)
    if not lock.is_locked:
        yield False
        return

    stop = threading.Event()
    threading.Thread(target=_heartbeat, args=(path, stop), daemon=True).start()
    try:
        yield True
    finally:
        stop.set()
        lock.release()


@contextmanager
def working_in(folder: Path) -> Iterator[None]:
    """Mark `folder` as in use by this job, for `refuse_if_in_use`. Any number of jobs may share a folder.

    Enter this, and call `refuse_if_in_use`, only while holding one lock that all jobs take for the purpose.
    """
    path = folder / _JOBS_FOLDER / f"{uuid.uuid4().hex[:12]}.lock"
    try:
        with locked(path, f"working in {folder}"):
            yield
    finally:
        path.unlink(missing_ok=True)


def refuse_if_in_use(folder: Path) -> None:
    """Raise an error if a job is `working_in` the folder. Call this before deleting what such a job relies on."""
    for path in sorted((folder / _JOBS_FOLDER).glob("*.lock")):
        with locked(path, f"checking {folder}", wait=False) as is_free:
            if not is_free:
                if_killed = "" if _has_flock(folder) else f" If that job was killed, delete {path}."
                raise IctalError(
                    f"{folder}: another job is still working there, so it cannot be started afresh. Wait for that job "
                    f"or stop it, or choose another --out. The jobs of an array need no --overwrite.{if_killed}"
                )
        path.unlink(missing_ok=True)  # a killed job left it
