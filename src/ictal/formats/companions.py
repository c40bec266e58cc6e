"""The other files of a recording that has several, in any letter case, and after a renaming."""

import shutil
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path


@lru_cache(maxsize=8)
def _by_lower_case(folder: Path, changed_ns: int) -> dict[str, str]:
    """Listed once for all of a folder's files, and again when it has changed."""
    return {path.name.lower(): path.name for path in sorted(folder.iterdir(), reverse=True)}


def called(folder: Path, name: str) -> Path | None:
    """The file of this name in any letter case, though it may be a link to nothing."""
    exact = folder / name
    if exact.is_file() or exact.is_symlink():
        return exact
    found = _by_lower_case(folder.absolute(), folder.stat().st_mtime_ns).get(name.lower())
    return folder / found if found else None


def companion(path: Path, suffix: str, named: str = "") -> Path | None:
    """The file that shares its stem, or else the one that its header has `named`.

    In that order, as files are often renamed or copied while their header keeps the old names.
    """
    found = called(path.parent, path.stem + suffix)
    if found or not named:
        return found
    return called(path.parent, named.replace("\\", "/"))


@contextmanager
def under_names(files: Mapping[str, Path]) -> Iterator[Path]:
    """A temporary folder in which each of the `files` goes by its key, for a reader that insists on those names."""
    with tempfile.TemporaryDirectory() as folder:
        for name, path in files.items():
            try:
                Path(folder, name).symlink_to(path.absolute())
            except OSError:  # Windows lets few users make links
                shutil.copy(path, Path(folder, name))
        yield Path(folder)
