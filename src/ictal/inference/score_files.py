"""Reading any detector's scores from a table with the columns of `ictal detect --scores`."""

import io
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from ictal.inference.coverage import LEAST_UNSCORED_S
from ictal.inference.events import GAP_TOLERANCE_S
from ictal.io.tables import heading_key, is_empty
from ictal.utils.errors import IctalError, join_some
from ictal.utils.files import index_by_ending, path_parts, read_text
from ictal.utils.spreadsheet import EXACT_FLOATS

SCORE_COLUMNS = ["recording", "start_s", "end_s", "score"]
_MAX_BYTES = 2**32


def _read_csv(path: Path) -> pd.DataFrame:
    text = read_text(path, _MAX_BYTES)
    delimiter = max(",;\t", key=text.partition("\n")[0].count)
    try:
        headings = pd.read_csv(io.StringIO(text), sep=delimiter, nrows=0).columns
        as_text = {heading: str for heading in headings if heading_key(heading) == "recording"}
        options = {"dtype": as_text, "keep_default_na": False, "low_memory": False, "index_col": False}
        return pd.read_csv(io.StringIO(text), sep=delimiter, **EXACT_FLOATS, **options)
    except ValueError as error:
        raise IctalError(f"{path}: is not a readable table ({str(error).strip()}). Save it as CSV.") from error


def _numbers(cells: pd.Series, where: str) -> np.ndarray:
    """Convert a column to floats, with NaN for an empty cell. A decimal comma is understood."""
    if pd.api.types.is_numeric_dtype(cells):
        return cells.to_numpy(float, na_value=np.nan)
    texts = [str(cell).strip().replace(",", ".") for cell in cells.where(cells.notna(), "")]
    try:
        return np.array([np.nan if is_empty(text) else float(text) for text in texts])
    except ValueError as error:
        raise IctalError(f"{where}: the column {cells.name} must hold numbers ({error}). Correct it.") from error


def _refuse_rows(rows: pd.DataFrame, is_bad: pd.Series, where: str, fault: str, fix: str) -> None:
    """Raise one error for all rows that have the same fault, with the first of them as an example."""
    if is_bad.any():
        name, start_s, end_s, score = rows.loc[is_bad, SCORE_COLUMNS].iloc[0]
        example = f"{name}, {start_s:g} to {end_s:g} s, score {score:g}"
        raise IctalError(f"{where}: {is_bad.sum():,} of {len(rows):,} rows {fault}, such as {example}. {fix}")


def read_scores(scores: Path | pd.DataFrame, where: str) -> pd.DataFrame:
    """Return the `SCORE_COLUMNS` of a CSV file or a DataFrame, without the rows whose score is empty."""
    table = scores if isinstance(scores, pd.DataFrame) else _read_csv(scores)
    headings = {heading_key(str(heading)): heading for heading in table.columns}
    if missing := [name for name in SCORE_COLUMNS if heading_key(name) not in headings]:
        raise IctalError(f"{where}: has no column {join_some(missing)}. Give it the header {','.join(SCORE_COLUMNS)}.")
    names, *numbers = (table[headings[heading_key(name)]] for name in SCORE_COLUMNS)
    columns = [names.astype(str).to_numpy(), *(_numbers(cells, where) for cells in numbers)]
    rows = pd.DataFrame(dict(zip(SCORE_COLUMNS, columns, strict=True))).dropna(subset="score")
    if rows.empty:
        raise IctalError(f"{where}: holds no score. Give it a row for each window.")

    fix = "Give probabilities; a sigmoid turns logits into those."
    _refuse_rows(rows, ~rows["score"].between(0, 1), where, "have a score outside 0 to 1", fix)
    is_span = (rows["start_s"] >= 0) & (rows["end_s"] > rows["start_s"]) & np.isfinite(rows["end_s"])
    fix = "Give seconds from the recording's start, with end_s after start_s."
    _refuse_rows(rows, ~is_span, where, "are no span of time", fix)
    return rows


def match_recordings(given: list[str], paths: Mapping[str, Path], where: str) -> dict[str, str]:
    """Return the name of the recording that each of the `given` names means. `paths` has every recording's file."""
    by_ending = index_by_ending({name: path.absolute() for name, path in paths.items()})
    by_whole_name = {path_parts(name): name for name in paths}
    matched = {}
    for text in given:
        name = text.removeprefix("'")  # with which a CSV file keeps a name from being taken for a formula
        parts = path_parts(name)
        matching = {name} if name in paths else by_ending.get(parts, set())
        if not matching:  # a path from another machine still ends in the recording's name
            endings = [parts[first:] for first in range(len(parts)) if parts[first:] in by_whole_name]
            matching = {by_whole_name[ending] for ending in endings[:1]}
        if len(matching) > 1:
            raise IctalError(f"{where}: {name!r} fits {join_some(sorted(matching), 3)}. Add its folder.")
        if matching:
            (matched[text],) = matching
    if unknown := [text for text in given if text not in matched]:
        raise IctalError(
            f"{where}: names recordings that --data lacks: {join_some(unknown, 3)}. Name each by its path below "
            f"--data, as in {next(iter(paths))}, or remove those rows."
        )
    return matched


def in_time_order(rows: pd.DataFrame, durations_s: Mapping[str, float], where: str) -> pd.DataFrame:
    """Sort the rows as `durations_s` lists the recordings, and by time. `number` is the recording's place there.

    Windows may overlap, but one that repeats another or lies inside it is refused, as its time would have two answers.
    """
    numbers = {name: number for number, name in enumerate(durations_s)}
    rows = rows.assign(number=rows["recording"].map(numbers)).sort_values(["number", "start_s"], ignore_index=True)
    is_late = rows["start_s"] >= rows["recording"].map(durations_s)
    fix = "Give seconds from the start of each file."
    _refuse_rows(rows, is_late, where, "start after their recording has ended", fix)
    steps = rows.groupby("number")[["start_s", "end_s"]].diff()
    is_repeated = (steps["start_s"] == 0) | (steps["end_s"] < 0)
    fix = "Keep one score for each window: of one detector, over all channels."
    _refuse_rows(rows, is_repeated, where, "repeat another row's window, or lie inside it", fix)
    return rows


def usual_step_s(rows: pd.DataFrame) -> float:
    """Return the seconds for which a score stands, given rows `in_time_order`.

    That is the median time from one window's start to the next, but never so long that it would bridge unscored time.
    """
    lengths_s = rows["end_s"] - rows["start_s"]
    steps_s = -rows.groupby("number")["start_s"].diff(-1)
    step_s = steps_s.median() if steps_s.notna().any() else lengths_s.median()
    would_bridge = steps_s.between(lengths_s + LEAST_UNSCORED_S - GAP_TOLERANCE_S, step_s + GAP_TOLERANCE_S)
    return round(float(lengths_s[would_bridge].min() if would_bridge.any() else step_s), 6)
