"""The caveats of a run's result, as sentences for the terminal, the report and `limits` in `metrics.json`.

The terminal shows only the first sentence of the gravest two, so each caveat's first sentence stands alone.
"""

import math
from collections.abc import Iterator

from ictal.config.schema import Config
from ictal.inference.coverage import causes_text
from ictal.inference.curve import TargetRate
from ictal.inference.decision import BY_TARGET_RATE, INHERITED, Decision
from ictal.metrics.chance import beats_chance
from ictal.metrics.scores import ScoreTable
from ictal.metrics.summary import Metrics, counted_unit
from ictal.metrics.thresholds import MIN_HOURS_FOR_RATES
from ictal.runs.records import DataRecord
from ictal.splits.base import SHARED_VALIDATION
from ictal.tasks import task_of
from ictal.utils.errors import join_some
from ictal.utils.terminal import format_count, format_hours, format_share, format_value

_FEW_PATIENTS = 30
_SHORT_S = 600
_MUCH_TIME_IN_ALARM = 0.5
_MUCH_UNSCORED = 0.1  # of the scored time


def rate_caveat(metrics: Metrics) -> str | None:
    """Say why the false-alarm rate cannot be trusted; None if it can."""
    hours = metrics["background_hours"]
    if "counts" not in metrics or hours >= MIN_HOURS_FOR_RATES:
        return None
    return f"{format_hours(hours)} of seizure-free EEG is too little to estimate a false-alarm rate"


def chance_warning(p_value: float | None, has_seizures: bool) -> str | None:
    """Say that a result is not distinguishable from chance, or that this cannot be tested; None if it beats chance."""
    if not has_seizures or beats_chance(p_value):
        return None
    if p_value is None or math.isnan(p_value):
        return "Chance cannot be tested on this data: it has too few seizures, or too little EEG around them."
    return f"This result is not distinguishable from chance (p = {p_value:.2g})."


def endless_alarm_warning(seizure_free_time_in_alarm: float | None) -> str | None:
    """Warn if most seizure-free time is in alarm. SzCORE counts an endless alarm as true if it touches a seizure."""
    if not (seizure_free_time_in_alarm or 0) > _MUCH_TIME_IN_ALARM:
        return None
    return (
        f"The false alarms are understated: {format_share(seizure_free_time_in_alarm)} of the seizure-free time is in "
        "alarm. An alarm that touches a seizure counts as true however long it lasts."
    )


def partial_review_caveat(n_recordings: int) -> str:
    """Say what `n_recordings` partly reviewed recordings count in."""
    return (
        f"{format_count(n_recordings, 'partly reviewed recording counts', 'partly reviewed recordings count')} in "
        "sensitivity, but in no false-alarm rate. A seizure in unreviewed time is not counted as missed."
    )


def _of_the_protocol(metrics: Metrics, config: Config, data: DataRecord) -> Iterator[str]:
    """Yield what the split and the kind of data cannot show."""
    split = data.split_kind
    if config.split.shuffle_labels:
        yield "Training labels were shuffled: this is a control, and should be at chance."
    if metrics["missing_folds"]:
        incomplete = f"Incomplete: folds {join_some(metrics['missing_folds'], 10)} are missing"
        if not data.can_be_continued:
            incomplete += ", and an earlier release's run cannot be continued. Start it again with another --out"
        yield f"{incomplete}."
    if data.namesakes:
        yield (
            f"The model was trained or tuned on subjects named {join_some(data.namesakes, 3)}. They count as unseen "
            "only because of --other-people. If they are the same subjects, these results are optimistic."
        )
    if split.caveat:
        yield split.caveat
    if split.tests_new_patients and data.doubt_about_patients:
        yield f"The patients are not known, so the model may have seen some. Cause: {data.doubt_about_patients}."
    if split.tests_new_patients and data.model_has_unknown_patients:
        yield (
            "Optimistic: the model was trained or tuned on recordings whose patients were unknown, so it may have seen "
            "these. Train or tune it again with --data.patients_from, or with a table that names them."
        )
    if config.task.sample_s:
        yield "Tested on a fixed sample of windows, as published, not on whole recordings."


def _of_the_threshold(table: ScoreTable) -> Iterator[str]:
    """Yield where the threshold, or the model that is kept, is not what a user would assume."""
    config = table.config
    if not task_of(config).target_is_seizure and not table.has_events:
        return
    decisions = table.decisions.values()
    chosen_by = {decision.chosen_by for decision in decisions}
    without_target = [rule for rule in decisions if not (rule.false_alarms_per_day or rule.time_in_warning)]
    if INHERITED in chosen_by:
        yield (
            "The threshold is the initial model's, as this data has too little background EEG of new subjects. "
            "How often the fine-tuned model raises a false alarm is unknown; 'ictal tune' measures that and sets one. "
            "It may miss kinds of seizure that the initial model detected and this data lacks."
        )
    elif any(decision.chosen_by != "config" for decision in without_target):
        target = TargetRate.of(config)
        cause = "No target false-alarm rate set it"
        if target and config.split.validation and table.split.has_training:
            hours = format_hours(target.hours_needed(Decision.unfitted(config).alarms))
            cause = f"A target of {target} needs {hours} or more of whole, seizure-free recordings in the training set"
        yield f"The threshold is not fit for long recordings; 'ictal tune' sets one that is. {cause}."
    had_inner_folds = table.split.has_training and BY_TARGET_RATE in chosen_by
    if had_inner_folds and not config.split.refits and not config.split.validation_patients:
        yield (
            "The model that is kept is the last inner fold's, which did not train on the subjects that it validated. "
            "Set split.refit true to train one on all of the training set."
        )


def _of_the_false_alarms(metrics: Metrics) -> Iterator[str]:
    """Yield where SzCORE's false-alarm rate misleads."""
    events = metrics["events"]
    background_alarms = events["ordinary_alarms"]
    if warning := endless_alarm_warning(events["seizure_free_time_in_alarm"]):
        yield warning
    elif background_alarms > 2 * events["false_alarms"] + 1:
        yield (
            "The false alarms are understated: an alarm that runs on into a seizure, or out of one, is not counted. "
            f"Background EEG alone holds {background_alarms} alarms."
        )


def _of_short_recordings(metrics: Metrics) -> Iterator[str]:
    """Yield where a few minutes of one subject sway the mean false-alarm rate."""
    events = metrics["events"]
    short = [counts["seconds"] for counts in events["per_patient"].values() if 0 < counts["seconds"] < _SHORT_S]
    if short and events["people"] > 1:
        least_s = min(short)
        yield (
            f"The mean false-alarm rate weighs {counted_unit(metrics)}s alike, and "
            f"{format_count(len(short), 'has', 'have')} under 10 min. "
            f"One alarm in {format_hours(least_s / 3600)} counts as {format_value(86400 / least_s)} per 24 h."
        )


def _unscored_caveat(metrics: Metrics) -> tuple[str | None, bool]:
    """Return the caveat on unscored time, if there is any, and whether that time is much or holds a missed seizure."""
    hours = sum(metrics["unscored_hours"].values())
    if not hours:
        return None, False
    missed = metrics.get("events", {}).get("missed_in_unscored_time", 0)
    text = f"{format_hours(hours)} could not be scored"
    if missed:
        text += f", with {format_count(missed, 'seizure that counts', 'seizures that count')} as missed"
    text += f". By cause: {causes_text(metrics['unscored_hours'])}; unscored.csv has the times."
    scored_hours = metrics.get("counts", {}).get("seconds", 0) / 3600
    return text, missed > 0 or hours > _MUCH_UNSCORED * scored_hours > 0


def _of_the_data(metrics: Metrics, data: DataRecord) -> Iterator[str]:
    """Yield what the data cannot show, and who is missing from the test."""
    if data.simulated:
        yield "The EEG is simulated, so these results say nothing about real patients."
    tested = set(metrics["per_patient"])
    untested = sorted({facts.patient for facts in data.recordings} - tested)
    if tested and untested and data.split_kind.tests_everyone and not metrics["missing_folds"]:
        yield f"Not tested: {join_some(untested)}."
    if any(fold["validation_shares_patients"] for fold in metrics["folds"]):
        yield SHARED_VALIDATION
    if data.each_alone:
        yield "Each file was scored without preceding EEG, as --each-alone asks."
    n_patients = metrics["events"]["people_with_seizures"] if "events" in metrics else len(tested)
    if 0 < n_patients < _FEW_PATIENTS and metrics["patients_known"]:
        tested_patients = format_count(n_patients, "patient was", "patients were")
        yield f"Only {tested_patients} tested. The intervals show how uncertain the results are."
    if data.problems:
        yield f"The labels or files have {format_count(len(data.problems), 'problem')}, listed in data.json."


def list_caveats(metrics: Metrics, table: ScoreTable, data: DataRecord) -> list[str]:
    """Return every caveat that holds for a run, with the gravest first."""
    caveats = list(_of_the_protocol(metrics, table.config, data))
    if "events" in metrics:
        caveats += _of_the_false_alarms(metrics)
    if table.event_scorer and table.event_scorer.n_partly_reviewed:
        caveats.append(partial_review_caveat(table.event_scorer.n_partly_reviewed))
    if data.skipped:
        files = format_count(len(data.skipped), "file was", "files were")
        caveats.append(f"{files} left out, with any seizures in them; see data.json.")
    unscored, is_grave = _unscored_caveat(metrics)
    if unscored and is_grave:
        caveats.append(unscored)
    if reason := rate_caveat(metrics):
        caveats.append(f"{reason}.")
    caveats += _of_the_threshold(table)
    if "events" in metrics:
        caveats += _of_short_recordings(metrics)
    caveats += _of_the_data(metrics, data)
    if unscored and not is_grave:
        caveats.append(unscored)
    return caveats
