"""Arrays that are computed once per recording, and shared by every fold and run."""

import os
import shutil
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from ictal.config.schema import CacheConfig
from ictal.data.fingerprints import signal_digest
from ictal.data.recording import Recording
from ictal.preprocessing.timeline import WindowCutter
from ictal.utils.distributed import find_launch
from ictal.utils.errors import IctalError
from ictal.utils.files import atomic_write, file_stamp, hash_file, hash_values, remove_temporaries, write_text
from ictal.utils.locks import locked
from ictal.utils.parallel import map_with_progress, thread_map, usable_cores
from ictal.utils.terminal import format_bytes, log, progress_bar

CACHE_FORMAT = 2
_CUT_SHORT = "was cut short while in use. Run the command again."
_HEADER_BYTES = 128  # of a version 1.0 .npy file with a short shape


@dataclass(frozen=True)
class CachedArray:
    """One `.npy` file of the cache, which is written whole or not at all."""

    path: Path
    shape: tuple[int, ...]
    dtype: str

    @property
    def n_bytes(self) -> int:
        return prod(self.shape) * np.dtype(self.dtype).itemsize

    @property
    def is_ready(self) -> bool:
        return self.path.exists() and self.path.stat().st_size == _HEADER_BYTES + self.n_bytes

    def open(self) -> np.ndarray:
        """Return a new memory map of the array. Dropping it after a read keeps a process's memory flat."""
        try:
            return np.asarray(np.memmap(self.path, self.dtype, "r", _HEADER_BYTES, self.shape))
        except ValueError:
            raise IctalError(f"{self.path}: {_CUT_SHORT}") from None

    def read(self, first: int, stop: int) -> np.ndarray:
        """Return the rows from `first` up to `stop`. For a few rows, that is quicker than mapping the file."""
        rows = np.empty((stop - first, *self.shape[1:]), self.dtype)
        with self.path.open("rb") as file:
            file.seek(_HEADER_BYTES + first * prod(self.shape[1:]) * rows.itemsize)
            if file.readinto(rows.data) < rows.nbytes:
                raise IctalError(f"{self.path}: {_CUT_SHORT}")
        return rows

    def write(self, blocks: Iterable[np.ndarray]) -> None:
        """Write the array from consecutive `blocks` of its rows."""
        with atomic_write(self.path) as temporary, temporary.open("wb") as file:
            header = {"descr": np.dtype(self.dtype).str, "fortran_order": False, "shape": self.shape}
            np.lib.format.write_array_header_1_0(file, header)
            for block in blocks:
                file.write(np.ascontiguousarray(block, self.dtype).data)
            if file.tell() != _HEADER_BYTES + self.n_bytes:
                raise RuntimeError(f"{self.path}: what was computed does not have the shape {self.shape}")


Job = tuple[CachedArray, Callable[[], Iterable[np.ndarray]]]  # a piece, and the function that computes its rows


def _rotate_by_rank(items: list[Any]) -> list[Any]:
    """Return all `items` starting at this process's share, so that a job's processes begin with different ones."""
    launch = find_launch()
    first = len(items) * launch.rank // launch.processes if launch else 0
    return items[first:] + items[:first]


def _numbers_as_floats(settings: Any) -> Any:
    """Turn every number in nested `settings` into a float, so that 256 and 256.0 name one piece."""
    if isinstance(settings, dict):
        return {name: _numbers_as_floats(value) for name, value in settings.items()}
    if isinstance(settings, list | tuple):
        return [_numbers_as_floats(value) for value in settings]
    return float(settings) if isinstance(settings, int) else settings


def _files_of(recording: Recording) -> list[Path]:
    return [file for file in recording.source.files if file.is_file()]


class Cache:
    """A folder of pieces, each named by a hash of its recording and its settings."""

    def __init__(self, config: CacheConfig) -> None:
        folder = config.dir or os.environ.get("ICTAL_CACHE") or "data/prepared"
        self.root = Path(folder).expanduser().absolute() / f"v{CACHE_FORMAT}"
        self._digests: dict[Recording, str] = {}

    def _hash_path(self, file: Path) -> Path:
        """Return where a file's hash is kept. That depends on the file's path, size and times."""
        return self.root / "hashes" / hash_values(*file_stamp(file))

    def is_new(self, recording: Recording) -> bool:
        """Say whether any of the recording's files has yet to be hashed."""
        return not all(self._hash_path(file).exists() for file in _files_of(recording))

    def _file_hash(self, file: Path) -> str:
        path = self._hash_path(file)
        if not path.exists():
            write_text(path, hash_file(file))
        return path.read_text()

    def content(self, recording: Recording) -> str:
        """Return a hash of the recording's bytes. Each file is hashed once, and again whenever it is touched."""
        if recording not in self._digests:
            hashes = [self._file_hash(file) for file in _files_of(recording)] or [signal_digest(recording)]
            self._digests[recording] = hash_values(hashes, recording.source.signals, recording.source.segments)
        return self._digests[recording]

    def contents(self, recordings: Sequence[Recording]) -> list[str]:
        """Return the hash of each recording, computing new ones on all cores."""
        new = _rotate_by_rank([recording for recording in recordings if recording not in self._digests])
        with thread_map(usable_cores()) as parallel_map:
            list(progress_bar(parallel_map(self.content, new), "hashing", total=len(new), unit="file", delay=2))
        return [self._digests[recording] for recording in recordings]

    def piece(self, kind: str, cutter: WindowCutter, settings: Any, shape: tuple[int, ...], dtype: str) -> CachedArray:
        """Name a piece by its recording, how that is read and conditioned, and other `settings` in JSON's types."""
        recording = cutter.recording
        units = [recording.unit, recording.units, recording.gains, recording.source.corrected_units]
        values = _numbers_as_floats([cutter.signal.model_dump(), settings])
        key = hash_values(self.content(recording), units, cutter.montage.terms, values, shape, dtype)
        return CachedArray(self.root / kind / f"{key}.npy", shape, dtype)

    def free_bytes(self) -> int:
        folder = self.root
        while not folder.exists():
            folder = folder.parent
        return shutil.disk_usage(folder).free

    def describe_need(self, n_bytes: int, what: str) -> str:
        return f"{format_bytes(n_bytes)} of {what} in {self.root}, where {format_bytes(self.free_bytes())} is free"

    def _warn_of_older_caches(self) -> None:
        """Say once how much space each earlier release's cache holds, as it is never read."""
        for older in sorted(self.root.parent.glob("v[0-9]")):
            told = self.root / f".told-of-{older.name}"
            if older.name < self.root.name and not told.exists():
                size = format_bytes(sum(file.stat().st_size for file in older.rglob("*") if file.is_file()))
                log.warning("%s: holds %s of an earlier release's cache, which is not used. Delete it.", older, size)
                write_text(told, "")

    def build(self, jobs: Iterable[Job], what: str, in_processes: bool = True) -> None:
        """Compute the missing pieces on all cores. Jobs that use torch or numba must not run `in_processes`."""
        missing = {piece.path: (piece, make) for piece, make in jobs if not piece.is_ready}  # copies share a piece
        largest_first = sorted(missing.values(), key=lambda job: -job[0].n_bytes)
        n_bytes = sum(piece.n_bytes for piece, _ in largest_first)
        self.build_each(largest_first, lambda job: job, n_bytes, what, in_processes)

    def build_each(
        self, items: list[Any], job_of: Callable[[Any], Job], n_bytes: int, what: str, in_processes: bool = True
    ) -> None:
        """Compute a piece for each of `items`, which need at most `n_bytes`. The workers call `job_of` themselves.

        A lock for each piece lets several commands share the work.
        """
        if not items:
            return
        self._warn_of_older_caches()
        if n_bytes > self.free_bytes():
            raise IctalError(
                f"{self.root}: the {what} need {n_bytes / 1e9:.1f} GB, and {self.free_bytes() / 1e9:.1f} GB is "
                "free. Point --cache.dir to a larger disk, or use fewer patients."
            )

        def build_one(item: Any, advance: Callable[[int], object], wait: bool = False) -> bool:
            """Return False if another command holds the piece's lock."""
            piece, make = job_of(item)

            def counted_blocks() -> Iterator[np.ndarray]:
                for block in make():
                    advance(block.size * np.dtype(piece.dtype).itemsize)
                    yield block

            piece.path.parent.mkdir(parents=True, exist_ok=True)
            with locked(piece.path.with_suffix(".lock"), f"preparing {what}", wait) as has_lock:
                if has_lock and not piece.is_ready:
                    remove_temporaries(piece.path)
                    piece.write(counted_blocks())
            return has_lock

        items = _rotate_by_rank(items)
        with progress_bar(None, f"preparing {what}", total=n_bytes, unit="B", unit_scale=True) as bar:
            for item, is_done in zip(items, map_with_progress(build_one, items, bar, in_processes), strict=True):
                if not is_done:
                    build_one(item, bar.update, wait=True)
