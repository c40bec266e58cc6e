"""The files beside a recording: those that are a part of it, and those that hold its annotations."""

import shutil
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from datetime import UTC, datetime
from functools import lru_cache
from pathlib import Path

from ictal.core.errors import IctalError, blaming, import_extra
from ictal.core.files import is_pointer, read_text
from ictal.data import persyst
from ictal.data.source import Event, Source

_MNE_FIF_ENDINGS = ("annot.fif", "annot.fif.gz")
_MNE_FIRST_LINES = {".txt": "# MNE-Annotations", ".csv": "onset,duration,description"}
_NO_DATE = datetime(1970, 1, 1)  # from which MNE counts in a CSV file where the recording has none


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


def is_note_file(path: Path) -> bool:
    """Whether `read_notes` reads it."""
    suffix = path.suffix.lower()
    if path.name.lower().endswith(_MNE_FIF_ENDINGS):
        return True
    if suffix not in (".lay", *_MNE_FIRST_LINES) or is_pointer(path) or not path.is_file():
        return False
    if suffix == ".lay":
        return persyst.is_of_another_file(path)
    header, _, rows = read_text(path, 256, only_start=True).partition("\n")
    has_dates = rows[4:5] == "-"  # MNE takes plain numbers in a CSV file for milliseconds
    return header.startswith(_MNE_FIRST_LINES[suffix]) and (suffix == ".txt" or has_dates)


def _mnes_notes(path: Path, source: Source) -> list[Event]:
    """In seconds of stored signal."""
    mne = import_extra("mne")
    with mne.use_log_level("error"):
        found = mne.read_annotations(path)
    shift_s = 0.0
    if found.orig_time:
        origin = found.orig_time.astimezone(UTC).replace(tzinfo=None)
        start = _NO_DATE if origin.year == _NO_DATE.year else source.start
        if start is None:
            raise IctalError(f"{path}: its times are dates, and the recording has no start. Save them without one.")
        shift_s = (origin - start).total_seconds()
    notes = zip((found.onset + shift_s).tolist(), found.duration.tolist(), found.description, strict=True)
    return [Event(onset_s, onset_s + duration_s, str(text)) for onset_s, duration_s, text in notes]


def read_notes(path: Path, source: Source) -> list[Event]:
    """On the clock of the recording that they belong to."""
    with blaming(path):
        stored = persyst.read_comments(path) if path.suffix.lower() == ".lay" else _mnes_notes(path, source)
    return [source.on_clock(note) for note in stored]
