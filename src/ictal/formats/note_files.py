"""Files of notes that lie beside a recording: Persyst's layout, and the annotations that MNE saves."""

from datetime import UTC, datetime
from pathlib import Path

from ictal.base.errors import IctalError, blaming, import_extra
from ictal.base.files import is_pointer, read_text
from ictal.formats import persyst
from ictal.formats.source import Event, Source

_MNE_FIF_ENDINGS = ("annot.fif", "annot.fif.gz")
_MNE_FIRST_LINES = {".txt": "# MNE-Annotations", ".csv": "onset,duration,description"}
_NO_DATE = datetime(1970, 1, 1)  # from which MNE counts in a CSV file where the recording has none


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
