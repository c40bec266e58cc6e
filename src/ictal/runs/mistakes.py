"""What a run stores to explain its alarms: their channels, the worst mistakes' EEG, and what moved typical scores."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from ictal.inference.attribution import Effect, Explanation, background_window
from ictal.metrics.counts import SeizureScorer
from ictal.metrics.events import EventScorer
from ictal.metrics.szcore import EventCounter
from ictal.preprocessing.conditioning import excerpt
from ictal.preprocessing.windows import Windows
from ictal.utils.files import read_json, write_arrays, write_json
from ictal.utils.spans import overlap_any
from ictal.utils.spreadsheet import read_csv, write_csv

_FILE = "alarm_channels.csv"
_KEYS = ["recording", "onset_s"]
TRACES_FILE = "traces.npz"
EXPLANATIONS_FILE = "explanations.json"
MOST_TRACES = 500  # of each kind of mistake, in a fold's folder and on a run's page
_SHOWN_S = 20.0
_LARGEST_UV = 60_000  # that float16 holds


class Mistake(NamedTuple):
    """A false alarm or a missed seizure. Times are seconds in its recording."""

    kind: str  # "false alarm" or "miss"
    recording: str
    start_s: float
    end_s: float
    peak: float
    peak_s: float  # the middle of the window with that score


def _describe(counter: EventCounter, kind: str, spans: np.ndarray) -> list[Mistake]:
    mistakes = []
    for span, number, top in zip(spans, counter.recording_of(spans), counter.highest_windows(spans), strict=True):
        offset_s = counter.offsets[number]
        start_s, end_s = (span - offset_s).tolist()
        peak = 0.0
        peak_s = start_s
        if top >= 0:
            peak = float(counter.scores[top])
            peak_s = counter.middle_of(top, number)
        mistakes.append(Mistake(kind, counter.recordings[number].facts.name, start_s, end_s, peak, peak_s))
    return mistakes


def _patients_in_turn(counter: EventCounter, mistakes: list[Mistake]) -> list[Mistake]:
    """Reorder `mistakes`: each patient's first, then each patient's second, and so on."""
    patient_of = {recording.facts.name: recording.facts.patient for recording in counter.recordings}
    seen = Counter[str]()
    turns = []
    for mistake in mistakes:
        patient = patient_of[mistake.recording]
        turns.append(seen[patient])
        seen[patient] += 1
    return [mistakes[at] for at in np.argsort(turns, kind="stable")]


def worst_mistakes(counter: EventCounter, most: int | None) -> list[Mistake]:
    """Return up to `most` false alarms with the highest scores, then as many misses with the lowest."""
    matching = counter.matching
    false_alarms = _describe(counter, "false alarm", matching.false_alarms)
    false_alarms.sort(key=lambda mistake: -mistake.peak)
    misses = _describe(counter, "miss", matching.seizures[~matching.is_detected])
    misses.sort(key=lambda mistake: mistake.peak)
    return _patients_in_turn(counter, false_alarms)[:most] + _patients_in_turn(counter, misses)[:most]


def list_mistakes(scorer: SeizureScorer, most: int | None = None) -> list[tuple[Mistake, float]]:
    """Return all false alarms and misses, or `most` of each kind, each with the threshold that it was held to.

    A predictor's have neither a peak nor a threshold. Their `peak_s` is the moment of the alarm, or the onset.
    """
    if isinstance(scorer, EventScorer):
        return [
            (mistake, counter.decision.threshold)
            for counter in scorer.counters
            for mistake in worst_mistakes(counter, most)
        ]
    alarms = scorer.alarms_table()
    seizures = scorer.seizures_table()
    tables = {"false alarm": alarms[alarms["is_true"].eq(False)], "miss": seizures[seizures["found"].eq(False)]}
    mistakes = []
    for kind, table in tables.items():
        for recording, onset_s, duration_s in table[[*_KEYS, "duration_s"]].to_numpy()[:most]:
            mistakes.append((Mistake(kind, recording, onset_s, onset_s + duration_s, np.nan, onset_s), np.nan))
    return mistakes


def _table_rows(counter: EventCounter, places: np.ndarray, windows: Windows, tested: np.ndarray) -> np.ndarray:
    """Find the counter's windows at `places` among the sorted rows `tested` of the window table."""
    rows_by_name = {windows.facts[number].name: rows for number, rows in windows.by_recording(tested)}
    starts_s = windows.table["start_s"].to_numpy()
    spans = counter.windows[places]
    found = []
    for (start_s, _), number in zip(spans, counter.recording_of(spans), strict=True):
        rows = rows_by_name[counter.recordings[number].facts.name]
        found.append(rows[np.abs(starts_s[rows] + counter.offsets[number] - start_s).argmin()])
    return np.array(found, int)


def write_alarm_channels(
    folder: Path,
    scorer: EventScorer,
    windows: Windows,
    tested: np.ndarray,
    channels_of: Callable[[np.ndarray], Mapping[int, Sequence[str]]],
) -> None:
    """Store which channels raised each of a fold's alarms, by asking the model about one window for each.

    As in `detect`, that is the highest-scoring window of an event, which may span files or several of SzCORE's alarms.
    """
    (counter,) = scorer.counters
    detections = counter.detections
    event_numbers, _ = counter.live_alarms
    highest = counter.highest_windows(detections)
    places = []
    for start_s, end_s in counter.matching.alarms:
        overlaps = (detections[:, 0] < end_s) & (detections[:, 1] > start_s)
        candidates = highest[np.isin(event_numbers, event_numbers[overlaps]) & (highest >= 0)]
        places.append(candidates[counter.scores[candidates].argmax()] if len(candidates) else -1)
    has_window = np.array(places) >= 0
    rows = _table_rows(counter, np.array(places, int)[has_window], windows, tested)
    channels = channels_of(np.unique(rows))
    alarms = scorer.alarms_table()[_KEYS].assign(channels="")
    alarms.loc[has_window, "channels"] = [",".join(channels[row]) for row in rows]
    write_csv(folder / _FILE, alarms)


def with_channels(alarms: pd.DataFrame, folders: list[Path]) -> pd.DataFrame:
    """Add to the rows of `alarms.csv` the channels that these folds' `folders` hold. A feature method names none."""
    known = {}
    for folder in folders:
        if (folder / _FILE).exists():
            for recording, onset_s, channels in read_csv(folder / _FILE, ("recording", "channels")).to_numpy():
                known[recording, onset_s] = channels
    channels = [known.get(key, "") for key in alarms[_KEYS].itertuples(index=False, name=None)]
    return alarms.assign(channels=pd.Series(channels, dtype=object))


class Trace(NamedTuple):
    """A mistake with its EEG, which covers the seconds of `span`."""

    mistake: Mistake
    eeg: np.ndarray  # [channels, samples] microvolts
    channels: list[str]
    span: tuple[float, float]


def write_traces(folder: Path, windows: Windows, scorer: SeizureScorer) -> None:
    """Store the EEG around the peak of each of a fold's mistakes, up to `MOST_TRACES` of each kind."""
    cutters = {cutter.recording.name: cutter for cutter in windows.cutters}
    arrays = {}
    for at, (mistake, _) in enumerate(list_mistakes(scorer, MOST_TRACES)):
        cutter = cutters[mistake.recording]
        duration_s = cutter.recording.duration_s
        start_s = max(0.0, min(mistake.peak_s - _SHOWN_S / 2, duration_s - _SHOWN_S))
        span = (start_s, min(start_s + _SHOWN_S, duration_s))
        eeg = excerpt(cutter.recording, cutter.montage, cutter.signal, span)
        arrays[f"{at}.eeg"] = eeg.clip(-_LARGEST_UV, _LARGEST_UV).astype(np.float16)
        arrays[f"{at}.names"] = np.array([mistake.kind, mistake.recording, *cutter.montage.names])
        arrays[f"{at}.numbers"] = np.array([*mistake[2:], *span])
    if arrays:
        write_arrays(folder / TRACES_FILE, arrays)


def read_traces(path: Path) -> Iterator[Trace]:
    """Read what `write_traces` stored, which is three arrays for each mistake."""
    with np.load(path) as stored:
        for at in range(len(stored) // 3):
            kind, recording, *channels = stored[f"{at}.names"].tolist()
            *numbers, start_s, end_s = stored[f"{at}.numbers"].tolist()
            eeg = stored[f"{at}.eeg"].astype(np.float32)
            yield Trace(Mistake(kind, recording, *numbers), eeg, channels, (start_s, end_s))


def typical_windows(counter: EventCounter) -> dict[str, int]:
    """Return the place of the highest-scoring window of the median "hit", "miss" and "false alarm", if there is one."""
    matching = counter.matching
    kinds = {"hit": matching.detected, "miss": matching.seizures[~matching.is_detected]}
    typical = {}
    for kind, spans in (kinds | {"false alarm": matching.false_alarms}).items():
        highest = counter.highest_windows(spans)
        ranked = sorted(highest[highest >= 0], key=lambda place: counter.scores[place])
        if ranked:
            typical[kind] = ranked[len(ranked) // 2]
    return typical


def _background_place(counter: EventCounter, place: int) -> int | None:
    """Return the place of the same patient's window that the one at `place` is compared with, or None."""
    patients = np.array(counter.patients)[counter.recording_of(counter.windows)]
    is_background = (patients == patients[place]) & (counter.scores < counter.decision.threshold)
    is_background &= ~overlap_any(counter.windows, counter.seizures) & ~overlap_any(counter.windows, counter.detections)
    return background_window(counter.scores, is_background, place)


def write_explanations(
    folder: Path,
    counter: EventCounter,
    windows: Windows,
    tested: np.ndarray,
    explain: Callable[[Mapping[int, int | None]], Mapping[int, Explanation]],
) -> None:
    """Store why a fold's typical hit, miss and false alarm got their scores. `tested` are the fold's sorted rows."""
    typical = typical_windows(counter)
    rows = _table_rows(counter, np.array(list(typical.values()), int), windows, tested)
    backgrounds: dict[int, int | None] = {}
    for row, place in zip(rows.tolist(), typical.values(), strict=True):
        background = _background_place(counter, place)
        backgrounds[row] = None
        if background is not None:
            backgrounds[row] = _table_rows(counter, np.array([background]), windows, tested).item()
    explanations = explain(backgrounds)
    stored = {}
    for row, kind in sorted(zip(rows, typical, strict=True)):
        why = explanations[row]._replace(planes=explanations[row].planes.astype(float).round(2))
        stored[kind] = why._asdict() | {"peak": float(counter.scores[typical[kind]])}
    write_json(folder / EXPLANATIONS_FILE, stored)


def read_explanations(paths: Iterable[Path]) -> dict[str, tuple[float, Explanation]]:
    """Return, for each kind of case, the explanation with the median score among the folds', and that score."""
    by_kind = defaultdict(list)
    for path in paths:
        for kind, case in read_json(path).items():
            effects = ([Effect(*values) for values in case[key]] for key in ("bands", "times"))
            why = Explanation(case["channel"], np.array(case["planes"]), case["freqs"], *effects)
            by_kind[kind].append((case["peak"], why))
    return {kind: sorted(cases, key=lambda case: case[0])[len(cases) // 2] for kind, cases in by_kind.items()}
