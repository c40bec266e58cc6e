"""Finds the recordings that a file names, or is named after, where ictal does not read that file as labels.

Such a recording must not be called seizure-free, because its seizures may be listed there, in any form or language.
"""

import re
import zipfile
from collections import defaultdict
from collections.abc import Collection, Sequence
from contextlib import suppress
from pathlib import Path

from ictal.data.labels.events_tsv import is_detection
from ictal.data.labels.seizure_table import is_ictal_output
from ictal.io.edf import holds_only_annotations, is_written_by_ictal
from ictal.io.formats import is_eeg_file, is_signal_export
from ictal.io.tables import WORKBOOKS, read_grids
from ictal.utils.errors import IctalError
from ictal.utils.files import first_bytes, read_text

TABLE_SUFFIXES = (".csv", ".tsv", *WORKBOOKS)
OLD_WORKBOOKS = (".xls", ".ods", ".numbers")
_LISTS_ALL_FILES = re.compile(r".*\.(log|out|err|[oe]\d+)|RECORDS")  # the logs of programs, and PhysioNet's index
_IN_ICTALS_PAGES = "content=\"default-src 'none'"
# Video, sound, checksums, the samples and headers of other formats, programs, and what ictal and Windows write.
_WITHOUT_LABELS = (
    ".mp4", ".avi", ".mov", ".mkv", ".wmv", ".mpg", ".m2t", ".wav", ".mp3", ".md5", ".sha1", ".sha256", ".eeg", ".fdt",
    ".pnt", ".21e", ".head", ".dap", ".rs3", ".dpa", ".dpo", "_eeg.json", "_ieeg.json", "_scans.tsv", ".py", ".sh",
    ".ipynb", ".ictal", ".js", ".onnx", "thumbs.db", "desktop.ini",
)  # fmt: skip
MARKERS_READ_WITH = {".vhdr": ".vmrk", ".eeg": ".log"}  # by the recording's suffix
_WORD = re.compile(r"[^\W_]+")


def may_hold_annotations(path: Path) -> bool:
    """Return whether a file could hold annotations. Any file could, unless it is of a kind that is known not to."""
    if holds_only_annotations(path):
        return not is_written_by_ictal(path)
    if path.suffix.lower() == ".html":
        return _IN_ICTALS_PAGES not in first_bytes(path, 1024).decode("latin-1")
    return not (path.name.lower().endswith(_WITHOUT_LABELS) or is_eeg_file(path) or is_detection(path))


def named_after(recordings: Collection[Path], others: Sequence[Path]) -> dict[Path, list[Path]]:
    """Map each recording to the `others` whose name begins or ends with its name. The longest matching name wins."""
    by_stem = defaultdict(list)
    for path in recordings:
        stem = path.name.lower().partition(".fif")[0] if ".fif" in path.name else path.stem.lower()
        for name in {stem, re.sub(r"[_-]raw$", "", stem)}:
            by_stem[name].append(path)
            by_stem[f"{path.parent}/{name}"].append(path)

    named = defaultdict(list)
    for path in others:
        stem = path.stem.lower()
        cuts = [separator.start() for separator in re.finditer(r"[\W_]", stem)]
        parts = sorted([stem, *(stem[:cut] for cut in cuts), *(stem[cut + 1 :] for cut in cuts)], key=len, reverse=True)
        beside_it_first = [*(f"{path.parent}/{part}" for part in parts), *parts]
        for recording in next((by_stem[key] for key in beside_it_first if key in by_stem), []):
            named[recording].append(path)
    return named


def _text_of(path: Path) -> str:
    """Return what a text file, a document or a workbook says. Other files and ictal's own output say nothing."""
    suffix = path.suffix.lower()
    with suppress(IctalError, OSError, KeyError, zipfile.BadZipFile):
        if suffix in WORKBOOKS:
            return "\n".join("\t".join(cells) for grid in read_grids(path) for _, cells in grid.rows())
        if suffix in (".docx", ".odt", ".ods"):
            xml = zipfile.Path(path, "word/document.xml" if suffix == ".docx" else "content.xml").read_text("utf-8")
            return re.sub(r"<[^>]*>", "", re.sub(r"</\w+:p>|<\w+:(tab|br|s)/>", "\n", xml))
        if suffix in (".xls", ".doc"):  # these hold each text in Latin-1 or in UTF-16
            return path.read_bytes().replace(b"\0", b"").decode("latin-1")
        is_text = suffix in (".csv", ".tsv", ".txt") or not re.search(rb"[\1-\7]|\0\0\0", first_bytes(path, 8192))
        if is_text and not (_LISTS_ALL_FILES.fullmatch(path.name) or is_signal_export(path)):
            text = read_text(path, only_start=True)
            return "" if is_ictal_output(tuple(text.partition("\n")[0].split(","))) else text
    return ""


def find_related(recordings: Collection[Path], others: Sequence[Path], with_text: bool) -> dict[Path, list[Path]]:
    """Map each recording to the `others` that are named after it, and `with_text` to those whose text holds its name.

    `with_text` also takes in the files in a folder of the recording's name.
    Case and separators do not matter. A name that is a plain word or number, as in `1.edf`, counts without its suffix
    only as a whole cell or value.
    """
    by_words = defaultdict(list)
    by_cell = defaultdict(list)
    for path in recordings:
        stem = path.stem.casefold()
        by_cell[stem].append(path)
        name = path.name.casefold() if stem.isalpha() or stem.isdigit() else stem
        by_words[tuple(_WORD.findall(name))].append(path)
    lengths = sorted(set(map(len, by_words)), reverse=True)

    named = named_after(recordings, others)
    for path in others if with_text else []:
        text = re.sub(r"(?m)^[0-9a-f]{32,} .*", "", _text_of(path).casefold())  # a checksum is no label
        cells = {*re.split(r"[,;\t|\n<>\"']", text), *re.findall(r"(?m)^[^\W_]+(?=[ :]+\d)", text)}
        found = {recording for cell in cells & by_cell.keys() for recording in by_cell[cell]}
        found.update(by_cell.get(path.parent.name.casefold(), []))
        words = _WORD.findall(text)
        for first in range(len(words)):
            longest_first = (tuple(words[first : first + length]) for length in lengths)
            found.update(next((by_words[name] for name in longest_first if name in by_words), []))
        for recording in found:
            named[recording].append(path)
    return named
