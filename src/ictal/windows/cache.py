"""Arrays computed once per recording, and shared by every fold and run."""

import os
import shutil
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from math import prod
from pathlib import Path
from threading import Event
from typing import Any

import numpy as np
from filelock import FileLock

from ictal.base.errors import IctalError
from ictal.base.files import atomic, digest, remove_leftovers, sha256, write_text
from ictal.base.terminal import progress
from ictal.config.schema import CacheConfig
from ictal.recordings.dataset import signal_digest
from ictal.recordings.recording import Recording
from ictal.windows.cutting import Cutter

CACHE_FORMAT = 1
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

    def read_rows(self, rows: Iterable[int], targets: Iterable[np.ndarray]) -> None:
        """Each row into its contiguous target. For scattered rows this is several times quicker than a map."""
        row_bytes = self.n_bytes // self.shape[0]
        with self.path.open("rb") as file:
            for row, target in zip(rows, targets, strict=True):
                file.seek(_HEADER_BYTES + row * row_bytes)
                if file.readinto(target.data) != row_bytes:
                    raise IctalError(f"{self.path}: was cut short while in use. Run the command again.")

    def write(self, blocks: Iterable[np.ndarray]) -> None:
        with atomic(self.path) as temporary, temporary.open("wb") as file:
            header = {"descr": np.dtype(self.dtype).str, "fortran_order": False, "shape": self.shape}
            np.lib.format.write_array_header_1_0(file, header)
            for block in blocks:
                file.write(np.ascontiguousarray(block, self.dtype).data)
            if file.tell() != _HEADER_BYTES + self.n_bytes:
                raise RuntimeError(f"{self.path}: what was computed does not have the shape {self.shape}")


Job = tuple[Piece, Callable[[], Iterable[np.ndarray]]]


class Cache:
    def __init__(self, config: CacheConfig) -> None:
        folder = config.dir or os.environ.get("ICTAL_CACHE") or "data/prepared"
        self.root = Path(folder).expanduser().absolute() / f"v{CACHE_FORMAT}"
        self._digests: dict[Recording, str] = {}

    def content(self, recording: Recording) -> str:
        """A hash of the recording's bytes. Each file is hashed once, and again whenever it is touched."""
        if recording not in self._digests:
            files = [file for file in recording.source.files if file.is_file()]
            hashes = [self._file_hash(file) for file in files] or [signal_digest(recording)]
            self._digests[recording] = digest(hashes, recording.source.signals, recording.source.segments)
        return self._digests[recording]

    def _file_hash(self, file: Path) -> str:
        stat = file.stat()
        note = self.root / "hashes" / digest(str(file.resolve()), stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns)
        if not note.exists():
            write_text(note, sha256(file))
        return note.read_text()

    def piece(self, kind: str, cutter: Cutter, settings: Any, shape: tuple[int, ...], dtype: str) -> Piece:
        recording = cutter.recording
        signal = cutter.signal.model_dump(exclude={"min_channels"})
        key = digest(self.content(recording), recording.unit, cutter.montage.terms, signal, settings, shape, dtype)
        return Piece(self.root / kind / f"{key}.npy", shape, dtype)

    def free_bytes(self) -> int:
        self.root.mkdir(parents=True, exist_ok=True)
        return shutil.disk_usage(self.root).free

    def build(self, jobs: Sequence[Job], what: str, threads: int = 1) -> None:
        """Compute the missing pieces. A lock per piece lets several processes share the work."""
        missing = list({piece.path: (piece, make) for piece, make in jobs if not piece.is_ready}.values())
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

        def build_one(job: Job) -> None:
            piece, make = job
            piece.path.parent.mkdir(parents=True, exist_ok=True)
            with FileLock(piece.path.with_suffix(".lock")):
                if not piece.is_ready:
                    remove_leftovers(piece.path)
                    piece.write(counted(piece, make()))

        with progress(None, f"preparing {what}", total=needed, unit="B", unit_scale=True) as bar:
            if threads == 1:
                for job in missing:
                    build_one(job)
                return
            pool = ThreadPoolExecutor(threads)
            try:
                list(pool.map(build_one, missing))
            finally:
                stop.set()
                pool.shutdown(cancel_futures=True)
