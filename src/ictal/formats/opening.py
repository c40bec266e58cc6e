"""Opening one file, whatever its format."""

import os
import re
from pathlib import Path

import numpy as np

from ictal.base.errors import IctalError
from ictal.base.files import read_text
from ictal.formats.edf import EdfSource
from ictal.formats.mne_source import MneSource
from ictal.formats.source import Source
from ictal.recordings.recording import Recording

_EDF_SUFFIXES = (".edf", ".bdf", ".rec")
_MNE_SUFFIXES = (
    ".vhdr",
    ".ahdr",
    ".set",
    ".fif",
    ".fif.gz",
    ".gdf",
    ".cnt",
    ".mff",
    ".nedf",
    ".nxe",
    ".lay",
    ".cdt",
    ".ns3",
    ".eeg",
)
_MAX_TEXT_SIGNAL_BYTES = 512 * 2**20


def natural_key(name: object) -> list[tuple[int, int | str]]:
    """Sorts run-2 before run-10."""
    parts = re.findall(r"[0-9]{1,18}|[^0-9]+", str(name).lower())
    return [(0, int(part)) if part[0] in "0123456789" else (1, part) for part in parts]


def list_files(root: Path) -> list[Path]:
    """Every visible file below `root`, in natural order. Linked folders are followed once."""
    found, seen = [], set()
    for folder, subfolders, names in os.walk(root, followlinks=True):
        real = Path(folder).resolve()
        if real in seen:
            subfolders.clear()
            continue
        seen.add(real)
        bundles = [name for name in subfolders if name.lower().endswith(".mff")]
        subfolders[:] = sorted(n for n in subfolders if not n.startswith((".", "__MACOSX")) and n not in bundles)
        found += [Path(folder, name) for name in names + bundles if not name.startswith((".", "~$"))]
    return sorted(found, key=natural_key)


def is_eeg_file(path: Path) -> bool:
    name = path.name.lower()
    if name.endswith("_events.edf"):  # what `detect --annotations` writes
        return False
    if name.endswith(".eeg"):  # Nihon Kohden's main file, but also BrainVision's data file
        return any(path.with_suffix(suffix).exists() for suffix in (".21E", ".21e", ".PNT", ".pnt"))
    return name.endswith(_EDF_SUFFIXES + _MNE_SUFFIXES)


def open_source(path: Path) -> Source:
    if not path.exists():
        raise IctalError(f"{path}: no such file. Check the path; if it is a link, fetch what it points to.")
    if not path.name.lower().endswith(_EDF_SUFFIXES):
        return MneSource.open(path)
    try:
        return EdfSource(path)
    except OSError as error:
        raise IctalError(f"{path}: cannot be read ({error.strerror}). Check its permissions.") from error


def open_recording(path: Path, name: str | None = None) -> Recording:
    """A file's signals, without labels."""
    source = open_source(path)
    if not source.signals:
        raise IctalError(f"{path}: has no signals, only annotations. Give the recording that they belong to.")
    return Recording(source, name or path.name, start=source.start, problems=list(source.problems))


def read_column(path: Path) -> tuple[str | None, np.ndarray]:
    """One number per line, under an optional `[label]` line."""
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
