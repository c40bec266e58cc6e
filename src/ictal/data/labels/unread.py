"""Spots files and sheets that ictal does not read as labels, but that may hold some.

A recording with such a file must not be called seizure-free, because its seizures may be listed there.
"""

import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from ictal.data.labels.annotations import suggests_seizure
from ictal.data.labels.seizure_table import LOOKS_LIKE_TIME
from ictal.data.labels.table_columns import parse_heading
from ictal.io.edf import holds_only_annotations, is_written_by_ictal
from ictal.io.tables import WORKBOOKS, CellGrid, heading_key

TABLE_SUFFIXES = (".csv", ".tsv", *WORKBOOKS)
OLD_WORKBOOKS = (".xls", ".ods", ".numbers")
_ANNOTATION_SUFFIXES = {
    *TABLE_SUFFIXES, *OLD_WORKBOOKS, ".txt", ".xml", ".json", ".yaml", ".rml", ".mat", ".cmt", ".tse", ".lbl", ".evt",
    ".ev2", ".eve", ".ann", ".annot", ".atr", ".mrk", ".vmrk", ".eaf", ".lay", ".fif", ".seizure", ".seizures",
}  # fmt: skip


def may_hold_annotations(path: Path) -> bool:
    """Return whether a file is of a kind that can hold annotations. Its text, in whatever language, is not read."""
    if holds_only_annotations(path):
        return not is_written_by_ictal(path)
    is_bids_description = path.name.endswith(("_eeg.json", "_ieeg.json"))
    return path.suffix.lower() in _ANNOTATION_SUFFIXES and not is_bids_description


def named_after(recordings: Sequence[Path], others: Sequence[Path]) -> dict[Path, list[Path]]:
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


def may_list_seizures(path: Path, grid: CellGrid) -> bool:
    """Return whether a sheet that is no table of seizures still has times, and a word for a seizure."""
    cells = [text for _, row in grid.head for text in row]
    has_times = any(map(LOOKS_LIKE_TIME.fullmatch, cells))
    is_about_people = {"age", "sex", "gender"} & set(map(heading_key, cells)) and not any(
        parse_heading(0, text) for text in cells
    )
    return has_times and not is_about_people and any(map(suggests_seizure, [path.stem, grid.sheet, *cells]))
