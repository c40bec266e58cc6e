"""Made-up scores, and SzCORE's evaluator step by step, to hold our counts against."""

from collections import defaultdict

import numpy as np
import pandas as pd
from timescoring.annotations import Annotation
from timescoring.scoring import EventScoring

from ictal.config.schema import Config
from ictal.data.info import RecordingInfo, postictal_spans
from ictal.inference.coverage import find_unscored
from ictal.inference.decision import Decision
from ictal.metrics.counts import ScoredRecording
from ictal.metrics.events import EventScorer
from ictal.metrics.scores import ScoreTable
from ictal.metrics.szcore import EventCounter
from ictal.runs.records import DataRecord, FoldRecord
from ictal.runs.results import compute_metrics
from ictal.runs.upgrade import unscored_between
from ictal.splits.kinds import SPLITS
from ictal.utils.spans import as_spans


def facts(name, seconds, seizures=(), patient=None, timeline=0, offset_s=0, **more):
    times = {"duration_s": seconds, "recorded_s": seconds, "timeline": timeline, "offset_s": offset_s}
    return RecordingInfo(name=name, patient=patient or name, seizures=list(seizures), **times | more)


def scored(scores, seizures=(), name="a", starts=None, step_s=10):
    """Windows of 10 s, by default one after another."""
    starts = np.arange(len(scores)) * 10.0 if starts is None else np.array(starts, float)
    about = facts(name, starts[-1] + 10, seizures)
    postictal = postictal_spans([about])[name]
    span = (0, about.duration_s)
    unscored = find_unscored(np.stack([starts, starts + 10], axis=1), [None] * len(starts), step_s, span)
    return ScoredRecording(about, span, postictal, starts, starts + 10, np.array(scores, float), as_spans(unscored))


def event_scorer(recordings, decision=None):
    """Of one fold."""
    return EventScorer([EventCounter(recordings, decision or Decision(step_s=10))])


def data_record(recordings, split):
    known = {"classes": ["background", "seizure"], "patients_known": True, "simulated": False, "skipped": []}
    return DataRecord(digest="", split=split, folds=1, recordings=recordings, **known)


def flagged(seconds, *spans, score=0.9):
    """Scores for windows of 10 s: `score` in the spans, and 0.1 elsewhere."""
    scores = np.full(int(seconds // 10), 0.1)
    for start, end in spans:
        scores[start // 10 : end // 10] = score
    return scores


def made_up_run(recordings, split="pid", config=None, decision=None):
    """The scores table of one fold, from pairs of a recording's facts and its scores."""
    tables = []
    for about, scores in recordings:
        starts = np.arange(len(scores)) * 10.0
        is_seizure = [any(start <= at + 5 < end for start, end in about.seizures) for at in starts]
        columns = {"patient": about.patient, "recording": about.name, "start_s": starts, "end_s": starts + 10}
        columns["label"] = np.where(is_seizure, "seizure", "background")
        columns["predicted"] = np.where(scores >= 0.5, "seizure", "background")
        tables.append(pd.DataFrame(columns | {"fold": 0, "score": scores, "raw_score": scores}))
    data = data_record([about for about, _ in recordings], split)
    config = config or Config(windows={"length_s": 10})
    predictions = pd.concat(tables, ignore_index=True)
    patients = [about.patient for about, scores in recordings if len(scores)]
    record = FoldRecord(fold=0, test_patients=patients, decision=decision or Decision(step_s=10))
    unscored = unscored_between(predictions, record, data, config)
    return ScoreTable(predictions, unscored, {0: record.decision}, data.recordings, data.classes, config, SPLITS[split])


def metrics_of(table):
    """The content of `metrics.json`."""
    split = next(name for name, kind in SPLITS.items() if kind is table.split)
    record = FoldRecord(fold=0, test_patients=[], decision=table.decisions[0])
    return compute_metrics(table, data_record(table.recordings, split), {0: record})


def official_counts(labelled, detected, duration_s):
    """Seizures, those found and false alarms, from masks of whole seconds."""
    masks = np.zeros((2, int(duration_s)))
    for mask, spans in zip(masks, (labelled, detected), strict=True):
        for span in spans:
            mask[int(span[0]) : int(span[1])] = 1
    scoring = EventScoring(Annotation(masks[0], 1), Annotation(masks[1], 1))
    return scoring.refTrue, scoring.tp, scoring.fp


def official_figures(files):
    """The evaluator's `event_results`, from (patient, labelled, detected, duration) for each file."""
    sums = defaultdict(lambda: np.zeros(4))
    for patient, labelled, detected, duration_s in files:
        sums[patient] += [*official_counts(labelled, detected, duration_s), int(duration_s)]
    seizures, found, false, seconds = np.array(list(sums.values())).T
    with np.errstate(invalid="ignore"):
        values = {
            "sensitivity": found / seizures,
            "precision": found / (found + false),
            "f1": 2 * found / (found + false + seizures),
            "fpRate": false / seconds * 86400,
        }
    figures = {}
    for name, own in values.items():
        known = pd.Series(own).dropna()
        figures |= {name: known.mean(), f"{name}_std": known.std(ddof=0)}
    return figures
