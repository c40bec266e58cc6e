"""Made-up scores, and SzCORE's evaluator step by step, to hold our counts against."""

from collections import defaultdict

import numpy as np
import pandas as pd
from timescoring.annotations import Annotation
from timescoring.scoring import EventScoring

from ictal.core.files import plain
from ictal.core.schema import Config
from ictal.data.facts import RecordingFacts, postictal_spans
from ictal.detection.counting import ScoredRecording
from ictal.detection.coverage import find_unscored
from ictal.detection.decision import Decision
from ictal.evaluation.limits import list_limits, rate_caveat
from ictal.evaluation.run_results import RunResults
from ictal.evaluation.run_upgrade import unscored_between
from ictal.evaluation.stored_types import DataRecord, FoldRecord
from ictal.evaluation.summary import summarise


def facts(name, seconds, seizures=(), patient=None, timeline=0, offset_s=0, **more):
    times = {"duration_s": seconds, "recorded_s": seconds, "timeline": timeline, "offset_s": offset_s}
    return RecordingFacts(name=name, patient=patient or name, seizures=list(seizures), **times | more)


def scored(scores, seizures=(), name="a", starts=None, step_s=10):
    """Windows of 10 s, by default one after another."""
    starts = np.arange(len(scores)) * 10.0 if starts is None else np.array(starts, float)
    about = facts(name, starts[-1] + 10, seizures)
    postictal = postictal_spans([about])[name]
    span = (0, about.duration_s)
    unscored = find_unscored(np.stack([starts, starts + 10], axis=1), [None] * len(starts), step_s, span)
    return ScoredRecording(about, span, postictal, starts, starts + 10, np.array(scores, float), unscored)


def flagged(seconds, *spans, score=0.9):
    """Scores for windows of 10 s: `score` in the spans, and 0.1 elsewhere."""
    scores = np.full(int(seconds // 10), 0.1)
    for start, end in spans:
        scores[start // 10 : end // 10] = score
    return scores


def made_up_run(recordings, split="pid", config=None, decision=None):
    """One fold, from pairs of a recording's facts and its scores."""
    tables = []
    for about, scores in recordings:
        starts = np.arange(len(scores)) * 10.0
        is_seizure = [any(start <= at + 5 < end for start, end in about.seizures) for at in starts]
        columns = {"patient": about.patient, "recording": about.name, "start_s": starts, "end_s": starts + 10}
        columns["label"] = np.where(is_seizure, "seizure", "background")
        columns["predicted"] = np.where(scores >= 0.5, "seizure", "background")
        tables.append(pd.DataFrame(columns | {"fold": 0, "score": scores, "raw_score": scores}))
    known = {"classes": ["background", "seizure"], "patients_known": True, "simulated": False, "skipped": []}
    data = DataRecord(digest="", split=split, folds=1, recordings=[about for about, _ in recordings], **known)
    config = config or Config(windows={"length_s": 10})
    predictions = pd.concat(tables, ignore_index=True)
    patients = [about.patient for about, scores in recordings if len(scores)]
    record = FoldRecord(fold=0, test_patients=patients, decision=decision or Decision(step_s=10))
    return RunResults(
        predictions, data, {0: record.decision}, config, unscored_between(predictions, record, data, config)
    )


def metrics_of(run):
    about = {"split": run.data.split, "simulated": False, "missing_folds": [], "folds": [], "classes": run.data.classes}
    metrics = about | summarise(run)
    return plain(metrics | {"rate_caveat": rate_caveat(metrics), "limits": list_limits(metrics, run)})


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
