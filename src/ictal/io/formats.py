"""Recognises EEG files by their names, and opens each with the right reader.

`open_source` is the entry point. For EEG in a form that ictal cannot read, `why_unreadable` says what the file is and
how to convert it, so that no recording is skipped in silence. The module also reads the annotation files that Persyst
and MNE save beside a recording.
"""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from ictal.io import nihon_kohden, persyst
from ictal.io.brainvision import BrainVisionSource
from ictal.io.edf import EdfSource
from ictal.io.mne_source import MneSource
from ictal.io.nicolet import NicoletSource
from ictal.io.nihon_kohden import NihonKohdenSource
from ictal.io.persyst import PersystSource
from ictal.io.source import Event, Source, find_companion, find_file
from ictal.utils.errors import IctalError, errors_about_file, import_extra
from ictal.utils.files import first_bytes, is_pointer, read_text, refuse_pointer

_EDF_SUFFIXES = (".edf", ".bdf", ".rec")
_BRAINVISION_SUFFIXES = (".vhdr", ".ahdr")
_MNE_SUFFIXES = (".set", ".fif", ".fif.gz", ".gdf", ".cnt", ".mff", ".nedf", ".nxe", ".lay", ".cdt", ".ns3")
_EXPORT = "Export it as EDF+ from that system's software"
_CURRY_COMPANIONS = {".dat": (".dap", ".rs3", ".cef", ".ceo"), ".cdt": (".cdt.dpa", ".cdt.dpo", ".cdt.cef", ".cdt.ceo")}
_NATUS = ("part of a Natus (XLTEK) study", "Export it as EDF+ from NeuroWorks")
_NATUS_COMPANIONS = (".ent", ".erd", ".stc", ".snc")
_COMPUMEDICS = ("part of a Compumedics study", "Export it as EDF+ from Profusion")
_UNSUPPORTED_FORMATS = {
    ".trc": ("a Micromed recording", f"{_EXPORT}, or convert it with the package micromed-io"),
    ".e": ("a Nicolet recording", _EXPORT),
    ".erd": _NATUS,
    ".ent": _NATUS,
    ".sdy": _COMPUMEDICS,
    ".sig": ("a Stellate recording", _EXPORT),
    ".ezdata": ("a Cadwell recording", _EXPORT),
    ".smr": ("a Spike2 recording", _EXPORT),
    ".easy": ("a Neuroelectrics recording", _EXPORT),
    ".mef": ("a MEF recording", "Convert it to EDF+ with the package pymef"),
    ".mefd": ("a MEF recording", "Convert it to EDF+ with the package pymef"),
    ".nwb": ("an NWB file", "Convert it to EDF+ with the package pynwb"),
    ".xdf": ("an XDF recording", "Convert it to FIF with the package pyxdf and MNE"),
    ".hea": ("a WFDB record", "Convert it to EDF with the package wfdb"),
    ".edf.part": ("an unfinished download", "Run the download again"),
}
_ARCHIVES = (".zip", ".7z", ".rar", ".tar", ".tgz", ".tar.gz", ".bz2", ".xz", ".zst", ".edf.gz", ".bdf.gz")
# Data files, and the header without which they cannot be read.
_HEADERS = {".eeg": (*_BRAINVISION_SUFFIXES, ".21e", ".pnt"), ".fdt": (".set",), ".data": (".head",)}
_ARRAY_SUFFIXES = (".mat", ".npy", ".npz", ".h5", ".hdf5", ".parquet")
_TEXT_SUFFIXES = (".csv", ".tsv", ".txt")
_PREVIEW_BYTES = 2**18
_MAX_HEADING_LINES = 10
_MIN_SIGNAL_ROWS = 200
# Several columns of numbers, perhaps with a time stamp. A fraction or a sign tells them from a table of flags.
_ROW_OF_SAMPLES = re.compile(r"(?=.*[.-])(?=.*\d[,;\t ]+[-+.\d])[-+.:\d,;\t eE]+")
_MAX_TEXT_SIGNAL_BYTES = 512 * 2**20


def _has_companion(path: Path, *suffixes: str) -> bool:
    return path.parent.is_dir() and any(find_companion(path, suffix) for suffix in suffixes)


def _is_list_of_labels(path: Path) -> bool:
    """Return whether a `.rec` file is no EDF, but rows of channel, start, stop and code, as in TUH's events corpus."""
    start = first_bytes(path, 64)
    return bool(re.match(rb"\s*\d+,\s*[\d.]+,", start)) or (not start.strip() and _has_companion(path, ".edf"))


def is_eeg_file(path: Path) -> bool:
    """Return whether `path` is the main file of a recording in a format that ictal reads."""
    name = path.name.lower()
    if name.endswith(".eeg"):  # Nihon Kohden's main file, but also BrainVision's data file and a part of Natus's
        return _has_companion(path, ".21E", ".PNT") or first_bytes(path, 64).startswith(nihon_kohden.DEVICES)
    if name.endswith(".data"):
        return _has_companion(path, ".head")
    if name.endswith(".dat"):  # Curry 7's main file, but also many formats' data file
        return _has_companion(path, ".dap")
    if name.endswith(".rec"):
        return not _is_list_of_labels(path)
    if name.endswith(("eve.fif", "eve.fif.gz")):  # MNE's events
        return False
    return name.endswith(_EDF_SUFFIXES + _BRAINVISION_SUFFIXES + _MNE_SUFFIXES) and not is_annotation_file(path)


def is_signal_export(path: Path) -> bool:
    """Return whether `path` is a file of arrays, or a long text table with only numbers under its heading."""
    suffix = path.suffix.lower()
    if suffix in _ARRAY_SUFFIXES:
        return True
    if suffix not in _TEXT_SUFFIXES or not path.is_file() or "events" in path.name.lower():
        return False
    try:
        lines = read_text(path, _PREVIEW_BYTES, only_start=True).split("\n")[:-1]
    except IctalError:
        return False
    rows = lines[_MAX_HEADING_LINES:]
    return len(rows) >= _MIN_SIGNAL_ROWS and all(_ROW_OF_SAMPLES.fullmatch(row) for row in rows)


def _unsupported_format(path: Path) -> str | None:
    """Return a message with the fix if `path` belongs to a recording in a format that ictal cannot read."""
    name = path.name.lower()
    known = next((known for suffix, known in _UNSUPPORTED_FORMATS.items() if name.endswith(suffix)), None)
    if name.endswith(".eeg") and _has_companion(path, *_NATUS_COMPANIONS) and not _has_companion(path, ".vhdr"):
        known = _NATUS
    if name.endswith(".rda") and path.parent.name.lower() == "eegdata":  # elsewhere, that suffix is R's
        known = _COMPUMEDICS
    return f"{path}: is {known[0]}, which ictal cannot read. {known[1]}." if known else None


def _is_further_part(path: Path) -> bool:
    """Return whether a file is one of the many of a Natus or Compumedics study, whose main file is there too."""
    suffix = path.suffix.lower()
    if suffix == ".rda":
        return any(path.absolute().parent.parent.glob("*.[sS][dD][yY]"))
    stems = {path.stem, re.sub(r"_\d+$", "", path.stem)}
    main_files = filter(None, (find_file(path.parent, f"{stem}.eeg") for stem in stems))
    return suffix in (".erd", ".ent") and any(map(_unsupported_format, main_files))


def why_unreadable(path: Path, neighbours: Sequence[Path]) -> str | None:
    """Return a message with the fix if `path` may be EEG that ictal cannot read, and None otherwise.

    `neighbours` are all files in the same folder.
    """
    name = path.name.lower()
    if name.endswith(_ARCHIVES):
        return f"{path}: is compressed, so what it holds is not read. Unpack it."
    if problem := _unsupported_format(path):
        return None if _is_further_part(path) else problem
    if is_signal_export(path):
        return (
            f"{path}: may hold signals, but such a file has no standard place for their rate and names, so it is not "
            "read. Load it in Python, and pass it to ictal.Recording.from_array."
        )
    headers = _HEADERS.get(path.suffix.lower())
    if not headers or any(find_companion(path, suffix) for suffix in headers):
        return None
    header_files = [other for other in neighbours if other.suffix.lower() in headers]
    n_data_files = sum(other.suffix.lower() == path.suffix.lower() for other in neighbours)
    if len(header_files) >= n_data_files:
        return None  # a header may name a data file that is called otherwise
    return f"{path}: is EEG data without its {headers[0]} file. Put that beside it, or export the recording as EDF+."


def _open_curry(path: Path) -> Source:
    """Open a Curry recording. Its headers and its events count among its files."""
    suffix = path.suffix.lower()
    companions = {ending: find_companion(path, ending) for ending in _CURRY_COMPANIONS[suffix]}
    source = MneSource.open(path, companions, suffix)
    source.files += filter(None, companions.values())
    return source


def open_source(path: Path) -> Source:
    """Open an EEG file with the reader for its suffix."""
    refuse_pointer(path)
    if not path.exists():
        raise IctalError(f"{path}: no such file. Check the path.")
    if not is_eeg_file(path):
        if problem := _unsupported_format(path) or why_unreadable(path, list(path.parent.iterdir())):
            raise IctalError(problem)
        if path.suffix.lower() == ".rec":
            raise IctalError(f"{path}: is a list of labels, not EEG. Give the recording that it belongs to.")
    name = path.name.lower()
    try:
        if name.endswith(_EDF_SUFFIXES):
            return EdfSource(path)
        if name.endswith(_BRAINVISION_SUFFIXES):
            return BrainVisionSource(path)
        if name.endswith(".eeg"):
            return NihonKohdenSource(path)
        if name.endswith(".lay"):
            return PersystSource(path)
        if name.endswith(".data"):
            return NicoletSource(path)
        if path.suffix.lower() in _CURRY_COMPANIONS:
            return _open_curry(path)
        if name.endswith(".set"):
            return MneSource.open(path, {".fdt": find_companion(path, ".fdt")}, suffix=".set")
        return MneSource.open(path)
    except OSError as error:
        raise IctalError(f"{path}: cannot be read ({error.strerror}). Check its permissions.") from error


def continuation_files(paths: Sequence[Path]) -> set[Path]:
    """Return the `paths` that only continue another file. MNE splits a FIF file over 2 GB into such parts."""
    fif_files = [path for path in paths if path.name.lower().endswith((".fif", ".fif.gz"))]
    later: set[Path] = set()
    for path in sorted(fif_files, key=lambda path: len(path.name)):
        if path in later:
            continue
        with suppress(Exception):  # it is reported when it is read
            parts = {part.resolve() for part in open_source(path).files} - {path.resolve()}
            if parts:
                later.update(other for other in paths if other.resolve() in parts)
    return later


def read_column(path: Path) -> tuple[str | None, np.ndarray]:
    """Read a text file of one number per line. Return the label in its optional `[label]` line, and the numbers."""
    text = read_text(path, _MAX_TEXT_SIGNAL_BYTES).strip()
    label = None
    if text.startswith("["):
        header, _, text = text.partition("\n")
        label = header.strip("[] \t")
    try:
        values = np.array(text.replace(",", ".").split(), dtype=np.float64)
    except ValueError as error:
        raise IctalError(f"{path}: should hold one number per line ({error}). Restore the file.") from error
    if not len(values):
        raise IctalError(f"{path}: holds no samples. Restore the file.")
    return label, values


_MNE_FIF_ENDINGS = ("annot.fif", "annot.fif.gz")
_MNE_FIRST_LINES = {".txt": "# MNE-Annotations", ".csv": "onset,duration,description"}
_NO_DATE = datetime(1970, 1, 1)  # the origin of MNE's CSV times for a recording without a date


def is_annotation_file(path: Path) -> bool:
    """Return whether `path` holds annotations that Persyst or MNE saved for a recording beside it."""
    suffix = path.suffix.lower()
    if path.name.lower().endswith(_MNE_FIF_ENDINGS):
        return True
    if suffix not in (".lay", *_MNE_FIRST_LINES) or is_pointer(path) or not path.is_file():
        return False
    if suffix == ".lay":
        return persyst.annotates_another_format(path)
    header, _, rows = read_text(path, 256, only_start=True).partition("\n")
    has_dates = rows[4:5] == "-"  # MNE takes plain numbers in a CSV file for milliseconds
    return header.startswith(_MNE_FIRST_LINES[suffix]) and (suffix == ".txt" or has_dates)


def _origin_in_text(path: Path) -> datetime | None:
    """Read the `orig_time` of MNE's text file. MNE writes a whole second without a fraction, and then drops it."""
    stated = re.search(r"(?m)^# orig_time *: *(\d.*)", read_text(path, 1024, only_start=True))
    if not stated:
        return None
    origin = datetime.fromisoformat(stated[1].strip())
    return origin if origin.tzinfo else origin.replace(tzinfo=UTC)


def _read_mne_annotations(path: Path, source: Source) -> list[Event]:
    """Read a file of MNE's annotations, in the stored time of `source`."""
    mne = import_extra("mne")
    with mne.use_log_level("error"):
        annotations = mne.read_annotations(path)
    shift_s = 0.0
    orig_time = _origin_in_text(path) if path.suffix.lower() == ".txt" else annotations.orig_time
    if orig_time:
        origin = orig_time.astimezone(UTC).replace(tzinfo=None)
        start = _NO_DATE if origin.year == _NO_DATE.year else source.start
        if start is None:
            raise IctalError(f"{path}: its times are dates, and the recording has no start. Save them without one.")
        shift_s = (origin - start).total_seconds()
    onsets_s = annotations.onset + shift_s
    rows = zip(onsets_s.tolist(), annotations.duration.tolist(), annotations.description, strict=True)
    return [Event(onset_s, onset_s + duration_s, str(text)) for onset_s, duration_s, text in rows]


def read_annotation_file(path: Path, source: Source) -> list[Event]:
    """Read a file of Persyst's or MNE's annotations, in the recording time of `source`."""
    with errors_about_file(path):
        stored = persyst.read_comments(path) if path.suffix.lower() == ".lay" else _read_mne_annotations(path, source)
    return [source.to_recording_time(event) for event in stored]
