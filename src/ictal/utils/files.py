"""Write files atomically, hash them, and read text in any common encoding."""

import gzip
import hashlib
import json
import math
import os
import re
import unicodedata
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from charset_normalizer import from_bytes

from ictal.utils.errors import IctalError

PathLike = str | os.PathLike[str]
MAX_TEXT_BYTES = 64 * 2**20
POINTER_PROBLEM = "is only a pointer or a link to a missing file; fetch it with 'datalad get' or 'git lfs pull'"
_POINTER = re.compile(rb"version https://git-lfs|\S*/annex/objects/")
_POINTER_BYTES = 1024
_STRAY_BYTES = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
_ENCODINGS = ["utf_8", "cp1252", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "latin_1"]
_NOT_ASCII = bytes(range(128, 256))


@contextmanager
def atomic_write(path: Path) -> Iterator[Path]:
    """Yield a temporary path to write to, which replaces `path` only if the block finishes."""
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        temporary.replace(path)
    except OSError as error:
        error.filename = error.filename or str(path)
        raise
    finally:
        temporary.unlink(missing_ok=True)


def remove_temporaries(path: Path) -> None:
    """Delete the temporary files that a killed `atomic(path)` left. The caller must be the only writer of `path`."""
    for leftover in path.parent.glob(f".{path.name}.*.tmp"):
        leftover.unlink(missing_ok=True)


def refuse_existing(path: Path, overwrite: bool) -> None:
    """Raise an error if `path` is a folder, or is a file and `overwrite` is false. Call this before any work."""
    if path.is_dir():
        raise IctalError(f"{path}: is a folder, but a file is to be written there. Give a file name.")
    if path.exists() and not overwrite:
        raise IctalError(f"{path}: already exists. Choose another path, or pass --overwrite.")


def outdated_path(path: Path) -> Path:
    """Return a free name at which to keep a result that no longer holds: `NAME.outdated`, `NAME.outdated-2`, ..."""
    kept = path.with_name(f"{path.name}.outdated")
    number = 1
    while kept.exists():
        number += 1
        kept = path.with_name(f"{path.name}.outdated-{number}")
    return kept


def refuse_foreign_folder(folder: Path, is_ours: bool) -> None:
    """Raise an error if an output folder holds files and is not ictal's. Hidden files, such as locks, do not count."""
    if folder.is_file() or (any(folder.glob("[!.]*")) and not is_ours):
        raise IctalError(f"{folder}: already holds other files. Choose a new or empty folder for --out.")


def write_text(path: Path, text: str) -> None:
    """Write `text` atomically, as UTF-8."""
    with atomic_write(path) as temporary:
        temporary.write_text(text, encoding="utf-8", newline="\n")


def to_json_types(value: Any) -> Any:
    """Convert `value` to strict JSON types: arrays become lists, and NaN and infinity become None."""
    if isinstance(value, str):
        return "".join(value)  # YAML takes no subclass
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): to_json_types(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [to_json_types(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def write_json(path: Path, value: Any) -> None:
    """Write `value` atomically, as strict JSON."""
    write_text(path, json.dumps(to_json_types(value), indent=1, ensure_ascii=False) + "\n")


def write_arrays(path: Path, arrays: dict[str, Any]) -> None:
    """Write NumPy arrays atomically, as a compressed `.npz` file."""
    import numpy as np

    with atomic_write(path) as temporary, temporary.open("wb") as file:
        np.savez_compressed(file, **arrays)


def read_json(path: Path) -> Any:
    """Read a JSON file, or raise an error that names it."""
    try:
        return json.loads(path.read_bytes())
    except ValueError as error:
        raise IctalError(f"{path}: is not valid JSON ({error}). Restore or delete the file.") from error


def hash_values(*parts: Any) -> str:
    """Return a hash of 32 hexadecimal digits for any values that JSON can hold."""
    return hashlib.sha256(json.dumps(to_json_types(parts), sort_keys=True).encode()).hexdigest()[:32]


def hash_file(path: Path) -> str:
    """Return the SHA-256 hash of a file's content, in hexadecimal."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def natural_key(name: object) -> list[tuple[int, int | str]]:
    """Return a sort key that ignores case and puts run-2 before run-10."""
    key: list[tuple[int, int | str]] = []
    for part in re.findall(r"[0-9]{1,18}|[^0-9]+", str(name).lower()):
        if part[0] in "0123456789":
            key.append((0, int(part)))
        else:
            key.append((1, part))
    return key


def path_parts(path: object) -> tuple[str, ...]:
    """Split a path into parts that ignore letter case, Unicode form and the kind of slash."""
    text = unicodedata.normalize("NFC", str(path)).casefold().replace("\\", "/")
    return tuple(part for part in text.split("/") if part not in ("", "."))


def index_by_ending(paths: Mapping[Any, Path]) -> dict[tuple[str, ...], set[Any]]:
    """Map every ending of each path's `path_parts`, with and without its suffix, to the keys of the paths that fit."""
    index: dict[tuple[str, ...], set[Any]] = {}
    for key, path in paths.items():
        for parts in (path_parts(path), path_parts(path.with_suffix(""))):
            for first in range(len(parts)):
                index.setdefault(parts[first:], set()).add(key)
    return index


def file_stamp(path: Path) -> list[object]:
    """Return a file's path, size and times, which change whenever it is written, replaced or moved."""
    stat = path.stat()
    return [str(path.resolve()), stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns]


def decode_text(raw: bytes) -> str:
    """Decode a name or a header's field: as UTF-8 where that is valid, and any other byte as Windows-1252."""
    return raw.decode("utf-8", "surrogateescape").translate(_STRAY_BYTES)


def first_bytes(path: Path, count: int) -> bytes:
    """Return up to `count` bytes from the start of a file, or none if it cannot be opened."""
    with suppress(OSError), path.open("rb") as file:  # an error is reported when the file is read
        return file.read(count)
    return b""


def is_pointer(path: Path) -> bool:
    """Return whether `path` only points to a file that was not fetched, as in DataLad, git-annex or Git LFS."""
    try:
        if not path.exists():
            return path.is_symlink()
        return path.stat().st_size < _POINTER_BYTES and bool(_POINTER.match(path.read_bytes()))
    except OSError:  # it is reported when it is read
        return False


def refuse_pointer(path: Path) -> None:
    """Raise an error that says how to fetch the file, if `path` only points to it."""
    if is_pointer(path):
        raise IctalError(f"{path}: {POINTER_PROBLEM}.")


def read_text(path: Path, limit: int = MAX_TEXT_BYTES, only_start: bool = False) -> str:
    """Read a text file, gzipped or not, in any common encoding, and return it with `\\n` line ends.

    A file of more than `limit` bytes is refused, or with `only_start` is cut to that length.
    """
    refuse_pointer(path)
    try:
        with gzip.open(path) if path.suffix.lower() == ".gz" else path.open("rb") as file:
            raw = file.read(limit + 1)
    except (OSError, EOFError) as error:
        cause = getattr(error, "strerror", None) or error
        raise IctalError(f"{path}: cannot be read ({cause}). Check the path and the file.") from error
    if len(raw) > limit and not only_start:
        raise IctalError(f"{path}: is over the limit of {limit >> 20} MB for a text file. Check the path.")
    if len(raw) > limit:
        raw = raw[:limit].rstrip(_NOT_ASCII)  # so that no letter is cut in two
    matches = from_bytes(raw, cp_isolation=_ENCODINGS, threshold=math.inf, preemptive_behaviour=False)
    is_wide = b"\0" in raw.rstrip(b"\0")  # UTF-16 without a byte-order mark can be valid UTF-8 too
    as_utf8 = (match for match in matches if "utf_8" in match.could_be_from_charset and not is_wide)
    text = str(next(as_utf8, matches.best()))
    text = text.replace("\ufeff", "")
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    return text.rstrip("\x1a\0")  # old programs end a file with these


def shipped_path(name: str) -> Path:
    """Return the path of a file or folder that comes with ictal, such as `configs`, in a checkout or a wheel."""
    package = Path(__file__).parents[1]
    installed = package / "_shipped" / name
    return installed if installed.exists() else package.parents[1] / name
