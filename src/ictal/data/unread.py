"""Files and sheets that are not read as labels, but may hold some."""

import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from ictal.data.annotations import suggests_seizure
from ictal.data.edf import holds_only_annotations, is_own_edf
from ictal.data.headings import parse_heading
from ictal.data.seizure_table import LOOKS_LIKE_TIME
from ictal.data.tables import WORKBOOKS, Grid, heading_key

TABLE_SUFFIXES = (".csv", ".tsv", *WORKBOOKS)
OLD_WORKBOOKS = (".xls", ".ods", ".numbers")
_OF_ANNOTATIONS = {
    *TABLE_SUFFIXES, *OLD_WORKBOOKS, ".txt", ".xml", ".json", ".yaml", ".rml", ".mat", ".cmt", ".tse", ".lbl", ".evt",
    ".ev2", ".eve", ".ann", ".annot", ".atr", ".mrk", ".vmrk", ".eaf", ".lay", ".fif", ".seizure", ".seizures",
}  # fmt: skip


def may_hold_annotations(path: Path) -> bool:
    """By the kind of file alone: its text may be in any language or code."""
    if holds_only_annotations(path):
        return not is_own_edf(path)
    is_bids_description = path.name.endswith(("_eeg.json", "_ieeg.json"))
    return path.suffix.lower() in _OF_ANNOTATIONS and not is_bids_description


def named_after(recordings: Sequence[Path], others: Sequence[Path]) -> dict[Path, list[Path]]:
    """For each recording, those `others` whose name begins or ends with its own. The longest such name counts."""
    by_stem = defaultdict(list)
    for path in recordings:
        stem = path.name.lower().partition(".fif")[0] if ".fif" in path.name else path.stem.lower()
        for own in {stem, re.sub(r"[_-]raw$", "", stem)}:
            by_stem[own].append(path)
            by_stem[f"{path.parent}/{own}"].append(path)

    named = defaultdict(list)
    for path in others:
        stem = path.stem.lower()
        cuts = [separator.start() for separator in re.finditer(r"[\W_]", stem)]
        parts = sorted([stem, *(stem[:at] for at in cuts), *(stem[at + 1 :] for at in cuts)], key=len, reverse=True)
        beside_it_first = [*(f"{path.parent}/{part}" for part in parts), *parts]
        for recording in next((by_stem[key] for key in beside_it_first if key in by_stem), []):
            named[recording].append(path)
    return named


def may_list_seizures(path: Path, grid: Grid) -> bool:
    """For a sheet without the columns of a table of seizures: whether it has times, and a word for a seizure."""
    cells = [text for _, row in grid.head for text in row]
    has_times = any(map(LOOKS_LIKE_TIME.fullmatch, cells))
    is_about_people = {"age", "sex", "gender"} & set(map(heading_key, cells)) and not any(
        parse_heading(0, text) for text in cells
    )
    return has_times and not is_about_people and any(map(suggests_seizure, [path.stem, grid.sheet, *cells]))
