"""Arrays computed once per recording, and shared by every fold and run."""

import os
import shutil
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from math import prod
from pathlib import Path
from threading import Event
from typing import Any

import numpy as np

from ictal.base.errors import IctalError
from ictal.base.files import RunningHash, atomic, digest, file_stamp, remove_temporaries, write_text
from ictal.base.locks import locked
from ictal.base.processes import find_launch
from ictal.base.terminal import format_bytes, progress
from ictal.base.threads import in_parallel, one_blas_thread, usable_cores
from ictal.config.schema import CacheConfig, Section
from ictal.corpora.related import signal_digest
from ictal.preprocessing.open_files import forget, read_into
from ictal.recordings.recording import Recording
from ictal.windows.cutting import Cutter

CACHE_FORMAT = 1
_NOT_IN_KEYS = {"min_channels", "engine"}
# Only where they are set, so that pieces from before these settings keep their names.
_IN_KEYS_IF_SET = {"oversampling", "short_taper_s", "with_coupling", "with_baseline", "options"}
_HEADER_BYTES = 128  # of a version 1.0 .npy file with a short shape


@dataclass(frozen=True)
class Piece:
    """One `.npy` file, written whole or not at all."""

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
        """A fresh memory map. Dropping it after each read keeps a process's memory flat."""
        return np.memmap(self.path, self.dtype, "r", _HEADER_BYTES, self.shape)

    def read_rows(self, firsts: Iterable[int], targets: Iterable[np.ndarray]) -> None:
        """Fill each contiguous target, from its first row on. For scattered rows this is quicker than a map."""
        row_bytes = self.n_bytes // self.shape[0]
        for row, target in zip(firsts, targets, strict=True):
            if read_into(self.path, _HEADER_BYTES + row * row_bytes, target.data) != target.nbytes:
                raise IctalError(f"{self.path}: was cut short while in use. Run the command again.")

    def write(self, blocks: Iterable[np.ndarray]) -> None:
        """From `blocks` of its rows, in order."""
        with atomic(self.path) as temporary, temporary.open("wb") as file:
            header = {"descr": np.dtype(self.dtype).str, "fortran_order": False, "shape": self.shape}
            np.lib.format.write_array_header_1_0(file, header)
            for block in blocks:
                file.write(np.ascontiguousarray(block, self.dtype).data)
            if file.tell() != _HEADER_BYTES + self.n_bytes:
                raise RuntimeError(f"{self.path}: what was computed does not have the shape {self.shape}")
        forget(self.path)


@dataclass(frozen=True)
class _Unnamed(Piece):
    """A piece of a file whose hash, and so whose own name, is known only once it has been written."""

    hash_note: Path
    named: Callable[[], Piece]

    @property
    def is_ready(self) -> bool:
        return self.hash_note.exists()

    def write(self, blocks: Iterable[np.ndarray]) -> None:
        super().write(blocks)
        piece = self.named()
        if piece.is_ready:  # the file was only touched or copied
            self.path.unlink()
        else:
            self.path.replace(piece.path)


Maker = Callable[[], Iterable[np.ndarray]]
Job = tuple[Piece, Maker]


def _from_own_share(items: list[Any]) -> list[Any]:
    """All `items`, starting at this process's share, so that several do not begin with the same."""
    launch = find_launch()
    first = len(items) * launch.rank // launch.processes if launch else 0
    return items[first:] + items[:first]


def _key_values(settings: Any, as_given: bool) -> Any:
    """Settings as plain values for a key.

    A default of 256 that is given comes back as 256.0, which hashes apart. Unless `as_given`, it becomes 256 again.
    """
    if isinstance(settings, list):
        return [_key_values(part, as_given) for part in settings]
    if not isinstance(settings, Section):
        return settings
    defaults = type(settings)().model_dump()
    values = {}
    for name, value in settings.model_dump(exclude=_NOT_IN_KEYS).items():
        if value != defaults[name]:
            values[name] = value
        elif name not in _IN_KEYS_IF_SET:
            values[name] = value if as_given else defaults[name]
    return values


class Cache:
    """A folder of pieces, each named by a hash of its recording and its settings."""

    def __init__(self, config: CacheConfig) -> None:
        folder = config.dir or os.environ.get("ICTAL_CACHE") or "data/prepared"
        self.root = Path(folder).expanduser().absolute() / f"v{CACHE_FORMAT}"
        self._digests: dict[Recording, str] = {}

    def content(self, recording: Recording) -> str:
        """A hash of the recording's bytes. Each file is hashed once, and again whenever it is touched."""
        if recording not in self._digests:
            files = [file for file in recording.source.files if file.is_file()]
            hashes = [self._file_hash(file, recording.source.running_hash) for file in files] or [
                signal_digest(recording)
            ]
            self._digests[recording] = digest(hashes, recording.source.signals, recording.source.segments)
        return self._digests[recording]

    def contents(self, recordings: Sequence[Recording]) -> list[str]:
        """The same for many, on all cores. Processes that share the cache start at different files."""
        new = _from_own_share([recording for recording in recordings if recording not in self._digests])
        hashes = in_parallel(self.content, new, usable_cores())
        list(progress(hashes, "hashing", total=len(new), unit="file", delay=2))
        return [self._digests[recording] for recording in recordings]

    def _hash_note(self, file: Path) -> Path:
        """Where a file's hash is kept: under its path, size and times."""
        return self.root / "hashes" / digest(*file_stamp(file))

    def _file_hash(self, file: Path, running: RunningHash | None) -> str:
        note = self._hash_note(file)
        if not note.exists():
            write_text(note, (running if running and running.path == file else RunningHash(file)).hexdigest())
        return note.read_text()

    def first_job(self, cutter: Cutter, blank: Piece, job_of: Callable[[], Job], make: Maker) -> Job | None:
        """For a file that has no hash yet, and else None: a job that finds the hash in the same pass over it.

        What `make` computes has the shape of `blank`. It takes the name of the piece of `job_of` once that is known.
        """
        source = cutter.recording.source
        if len(source.files) != 1 or not source.files[0].is_file() or self._hash_note(source.files[0]).exists():
            return None
        note = self._hash_note(source.files[0])

        def hashed() -> Iterable[np.ndarray]:
            source.running_hash = RunningHash(source.files[0])
            try:
                yield from make()
                self.content(cutter.recording)
            finally:
                source.running_hash = None

        path = self.root / blank.path / f"{note.name}.new"
        return _Unnamed(path, blank.shape, blank.dtype, note, lambda: job_of()[0]), hashed

    def piece(self, kind: str, cutter: Cutter, settings: Any, shape: tuple[int, ...], dtype: str) -> Piece:
        """`settings` may hold config sections. One that repeats a default names the same piece as one that omits it."""
        recording = cutter.recording
        units: object = recording.unit or sorted(recording.units.items()) or None
        if recording.gains:
            units = [units, sorted(recording.gains.items())]
        if recording.source.corrected_units:
            units = [units, recording.source.corrected_units]

        def named(as_given: bool) -> Piece:
            values = _key_values([cutter.signal, settings], as_given)
            key = digest(self.content(recording), units, cutter.montage.terms, *values, shape, dtype)
            return Piece(self.root / kind / f"{key}.npy", shape, dtype)

        stored = named(as_given=True)
        return stored if stored.is_ready else named(as_given=False)

    def free_bytes(self) -> int:
        folder = self.root
        while not folder.exists():
            folder = folder.parent
        return shutil.disk_usage(folder).free

    def describe_need(self, n_bytes: int, what: str) -> str:
        return f"{format_bytes(n_bytes)} of {what} in {self.root}, where {format_bytes(self.free_bytes())} is free"

    def build(self, jobs: Sequence[Job], what: str) -> None:
        """Compute the missing pieces on all cores. A lock per piece lets several processes share the work."""
        by_path = {piece.path: (piece, make) for piece, make in jobs if not piece.is_ready}  # copies share a piece
        missing = list(by_path.values())
        needed = sum(piece.n_bytes for piece, _ in missing)
        if not missing:
            return
        if needed > self.free_bytes():
            raise IctalError(
                f"{self.root}: the {what} need {needed / 1e9:.1f} GB, and {self.free_bytes() / 1e9:.1f} GB is "
                "free. Point --cache.dir to a larger disk, or use fewer patients."
            )
        stop = Event()

        def counted(piece: Piece, blocks: Iterable[np.ndarray]) -> Iterable[np.ndarray]:
            for block in blocks:
                if stop.is_set():
                    raise InterruptedError
                bar.update(block.size * np.dtype(piece.dtype).itemsize)
                yield block

        def build_one(job: Job, wait: bool) -> None:
            piece, make = job
            piece.path.parent.mkdir(parents=True, exist_ok=True)
            if piece.is_ready:
                return
            with locked(piece.path.with_suffix(".lock"), f"preparing {what}", wait) as is_ours:
                if is_ours and not piece.is_ready:
                    remove_temporaries(piece.path)
                    piece.write(counted(piece, make()))

        pool = ThreadPoolExecutor(usable_cores())
        with progress(None, f"preparing {what}", total=needed, unit="B", unit_scale=True) as bar:
            try:
                with one_blas_thread():
                    for wait in (False, True):  # first what nobody else is building, then wait for the rest
                        list(pool.map(partial(build_one, wait=wait), _from_own_share(missing)))
            finally:
                stop.set()
                pool.shutdown(cancel_futures=True)
