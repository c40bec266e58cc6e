"""What a run stores to explain its alarms: their channels, the worst mistakes' EEG, and occlusion explanations."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from ictal.core.files import read_json, write_arrays, write_json
from ictal.core.spreadsheet import read_csv, write_csv
from ictal.detection.attribution import Detected, Effect, Explanation
from ictal.metrics.events import EventScorer
from ictal.metrics.szcore import EventCounter
from ictal.signal.conditioning import excerpt
from ictal.signal.labelled import Windows

_FILE = "alarm_channels.csv"
_KEYS = ["recording", "onset_s"]
TRACES_FILE = "traces.npz"
EXPLANATIONS_FILE = "explanations.json"
_PER_KIND = 4
_SHOWN_S = 20.0


class Mistake(NamedTuple):
    """Times are seconds in its recording."""

    kind: str  # "false alarm" or "miss"
    recording: str
    start_s: float
    end_s: float
    peak: float
    peak_s: float  # the middle of the window with that score


def _described(counter: EventCounter, kind: str, spans: np.ndarray) -> list[Mistake]:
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
    """Each patient's first, then each one's second, and so on."""
    patient_of = {own.facts.name: own.facts.patient for own in counter.recordings}
    seen = Counter[str]()
    turns = []
    for mistake in mistakes:
        patient = patient_of[mistake.recording]
        turns.append(seen[patient])
        seen[patient] += 1
    return [mistakes[at] for at in np.argsort(turns, kind="stable")]


def worst_mistakes(counter: EventCounter, most: int) -> list[Mistake]:
    """Up to `most` false alarms with the highest scores, then as many misses with the lowest."""
    matching = counter.matching
    false_alarms = _described(counter, "false alarm", matching.false_alarms)
    false_alarms.sort(key=lambda mistake: -mistake.peak)
    misses = _described(counter, "miss", matching.seizures[~matching.is_detected])
    misses.sort(key=lambda mistake: mistake.peak)
    return _patients_in_turn(counter, false_alarms)[:most] + _patients_in_turn(counter, misses)[:most]


def typical_cases(counter: EventCounter) -> list[Mistake]:
    """The hit, the miss and the false alarm whose highest scores are the median of their kind, where there is one."""
    matching = counter.matching
    kinds = {"hit": matching.seizures[matching.is_detected], "miss": matching.seizures[~matching.is_detected]}
    cases = []
    for kind, spans in (kinds | {"false alarm": matching.false_alarms}).items():
        scored = spans[counter.highest_windows(spans) >= 0]
        ranked = sorted(_described(counter, kind, scored), key=lambda case: case.peak)
        if ranked:
            cases.append(ranked[len(ranked) // 2])
    return cases


def write_alarm_channels(folder: Path, scorer: EventScorer, events: Mapping[str, Sequence[Detected]]) -> None:
    """For one fold's `scorer`, from the pipeline's `events` by recording. An alarm takes those of its strongest."""
    alarms = scorer.alarms_table()
    cells = []
    for alarm in alarms.itertuples():
        end_s = alarm.onset_s + alarm.duration_s
        own = [
            event for event in events.get(alarm.recording, []) if event.start_s < end_s and event.end_s > alarm.onset_s
        ]
        cells.append(",".join(max(own, key=lambda event: event.peak).channels) if own else "")
    write_csv(folder / _FILE, alarms[_KEYS].assign(channels=cells))


def with_channels(alarms: pd.DataFrame, folders: list[Path]) -> pd.DataFrame:
    """The rows of `alarms.csv`, with the channels that these folds hold. A feature method names none."""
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


def write_traces(folder: Path, windows: Windows, counter: EventCounter) -> None:
    """Store the EEG around the peak of each of a fold's worst mistakes."""
    cutters = {cutter.recording.name: cutter for cutter in windows.cutters}
    arrays = {}
    for at, mistake in enumerate(worst_mistakes(counter, _PER_KIND)):
        cutter = cutters[mistake.recording]
        duration_s = cutter.recording.duration_s
        start_s = max(0.0, min(mistake.peak_s - _SHOWN_S / 2, duration_s - _SHOWN_S))
        span = (start_s, min(start_s + _SHOWN_S, duration_s))
        arrays[f"{at}.eeg"] = excerpt(cutter.recording, cutter.montage, cutter.signal, span)
        arrays[f"{at}.names"] = np.array([mistake.kind, mistake.recording, *cutter.montage.names])
        arrays[f"{at}.numbers"] = np.array([*mistake[2:], *span])
    if arrays:
        write_arrays(folder / TRACES_FILE, arrays)


def read_traces(path: Path) -> Iterator[Trace]:
    """What `write_traces` stored, which is three arrays for each."""
    with np.load(path) as stored:
        for at in range(len(stored) // 3):
            kind, recording, *channels = stored[f"{at}.names"].tolist()
            *numbers, start_s, end_s = stored[f"{at}.numbers"].tolist()
            yield Trace(Mistake(kind, recording, *numbers), stored[f"{at}.eeg"], channels, (start_s, end_s))


def write_explanations(
    folder: Path,
    rows: np.ndarray,
    table: pd.DataFrame,
    counter: EventCounter,
    explain: Callable[[np.ndarray], list[Explanation]],
) -> None:
    """Of the strongest window of a fold's typical hit, miss and false alarm. `rows` are those of `table`."""
    middles_s = (table["start_s"] + table["end_s"]) / 2
    cases = {}
    for case in typical_cases(counter):
        distances_s = (middles_s - case.peak_s).abs().where(table["recording"] == case.recording, np.inf)
        cases[rows[distances_s.argmin()]] = case
    chosen = np.array(sorted(cases), int)
    stored = {}
    for row, why in zip(chosen, explain(chosen) if len(chosen) else [], strict=True):
        stored[cases[row].kind] = why._replace(planes=why.planes.astype(float).round(2))._asdict() | {
            "peak": cases[row].peak
        }
    write_json(folder / EXPLANATIONS_FILE, stored)


def read_explanations(paths: Iterable[Path]) -> dict[str, tuple[float, Explanation]]:
    """By kind: of the folds' typical cases the middle one, with its score."""
    by_kind = defaultdict(list)
    for path in paths:
        for kind, own in read_json(path).items():
            effects = ([Effect(*values) for values in own[key]] for key in ("bands", "times"))
            by_kind[kind].append(
                (own["peak"], Explanation(own["channel"], np.array(own["planes"]), own["freqs"], *effects))
            )
    return {kind: sorted(own, key=lambda case: case[0])[len(own) // 2] for kind, own in by_kind.items()}
