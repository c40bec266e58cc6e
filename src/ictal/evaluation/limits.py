"""What limits a run's claim, in plain sentences, for the terminal, `metrics.json` and the report."""

import math
from collections.abc import Iterator

from ictal.core.errors import some
from ictal.core.terminal import counted, format_hours, format_share, format_value
from ictal.detection.coverage import causes_text
from ictal.detection.curve import Budget
from ictal.detection.decision import Decision
from ictal.detection.threshold import BY_BUDGET, INHERITED, MIN_HOURS_FOR_RATES
from ictal.evaluation.chance import beats_chance
from ictal.evaluation.run_results import RunResults
from ictal.evaluation.stored_types import Metrics, Summary
from ictal.signal.folds import SHARED_VALIDATION
from ictal.signal.tasks import task_of

_FEW_PATIENTS = 30
_SHORT_S = 600
_MUCH_TIME_IN_ALARM = 0.5


def rate_caveat(metrics: Summary) -> str | None:
    """Why the false-alarm rate cannot be trusted, if it cannot."""
    hours = metrics["background_hours"]
    if "counts" not in metrics or hours >= MIN_HOURS_FOR_RATES:
        return None
    return f"only {format_hours(hours)} of seizure-free signal was tested, too little to support a false-alarm rate"


def chance_warning(p_value: float | None) -> str | None:
    """What a result that does not beat chance says first."""
    if p_value is None or math.isnan(p_value) or beats_chance(p_value):
        return None
    return f"This result does not beat chance (p = {p_value:.2g}): the same alarms at random times do as well."


def endless_alarm_warning(seizure_free_time_in_alarm: float | None) -> str | None:
    """SzCORE calls an alarm true if any of it touches a seizure, so one that never stops can look good."""
    if not (seizure_free_time_in_alarm or 0) > _MUCH_TIME_IN_ALARM:
        return None
    return (
        f"The false alarms are understated: {format_share(seizure_free_time_in_alarm)} of the seizure-free time is in "
        "alarm, and an alarm that touches a seizure counts as true however long it lasts."
    )


def _of_the_protocol(metrics: Metrics, results: RunResults) -> Iterator[str]:
    """What the split and the kind of data cannot show."""
    split = results.data.split_kind
    if results.data.simulated:
        yield "The EEG is simulated. These figures say nothing about real patients."
    if results.config.split.shuffle_labels:
        yield "Training labels were shuffled: this is a control, and should be at chance."
    if metrics["missing_folds"]:
        yield f"Incomplete: folds {some(metrics['missing_folds'], 20)} are missing."
    if metrics["missing_folds"] and not results.data.can_be_continued:
        yield "An earlier release began this run, so it cannot be continued. Start it again with another --out."
    if results.data.namesakes:
        yield (
            f"The model was trained or tuned on people named {some(results.data.namesakes)}. They count as unseen "
            "only because of --other-people. If they are the same people, these figures are optimistic."
        )
    if split.caveat:
        yield split.caveat
    if split.tests_new_patients and results.data.doubt_about_patients:
        yield f"The patients are not known, as {results.data.doubt_about_patients}. The model may have seen some."
    if any(fold["validation_shares_patients"] for fold in metrics["folds"]):
        yield SHARED_VALIDATION
    if results.data.each_alone:
        yield "Each file was scored alone, from a cold start, as --each-alone asks."
    if results.config.task.sample_s:
        yield "Tested on a fixed sample of windows, as published, not on whole recordings."


def _of_the_threshold(results: RunResults) -> Iterator[str]:
    """Where the threshold, or the model that is kept, is not what a user would assume."""
    config = results.config
    if not task_of(config).target_is_seizure and not results.counts_warnings:
        return
    decisions = results.decisions.values()
    if any(own.chosen_by == INHERITED for own in decisions):
        yield (
            "The threshold is the initial model's, as this data has too little ordinary EEG of people new to it. "
            "How often the fine-tuned model raises a false alarm is unknown; 'ictal tune' measures that and sets one. "
            "It may miss kinds of seizure that the initial model found and this data lacks."
        )
    elif any(not (own.false_alarms_per_day or own.time_in_warning) and own.chosen_by != "config" for own in decisions):
        budget = Budget.of(config)
        cause = "no false-alarm budget set it"
        if budget and config.split.validation and results.data.split_kind.has_training:
            hours = format_hours(budget.hours_needed(Decision.unfitted(config).alarms))
            cause = (
                f"{budget} can only be set on {hours} or more of whole, seizure-free recordings on the training side"
            )
        yield f"The threshold is not fit for long recordings: {cause}. 'ictal tune' sets one on such recordings."
    had_inner_folds = results.data.split_kind.has_training and any(own.chosen_by == BY_BUDGET for own in decisions)
    if had_inner_folds and not config.split.refit:
        yield (
            "The model that is kept is the last inner fold's, which did not train on the people that it validated. "
            "Set split.refit true to train one on all of the training side."
        )


def _of_the_false_alarms(metrics: Metrics) -> Iterator[str]:
    """Where SzCORE's rate misleads."""
    events = metrics["events"]
    ordinary_alarms = events["ordinary_alarms"]
    if warning := endless_alarm_warning(events["seizure_free_time_in_alarm"]):
        yield warning
    elif ordinary_alarms > 2 * events["false_alarms"] + 1:
        yield (
            "The false alarms are understated: one that runs on into a seizure, or out of one, is not counted. "
            f"Ordinary EEG alone holds {ordinary_alarms} alarms."
        )
    short = [own for own in events["per_patient"].values() if 0 < own["seconds"] < _SHORT_S]
    if short and events["people"] > 1:
        least_s = min(own["seconds"] for own in short)
        yield (
            f"SzCORE's rate weighs people alike, and {counted(len(short), 'person has', 'people have')} under 10 min: "
            f"one alarm in {format_hours(least_s / 3600)} counts as {format_value(86400 / least_s)} a day."
        )


def _of_the_data(metrics: Metrics, results: RunResults) -> Iterator[str]:
    """Who and what is missing from the test."""
    data = results.data
    people = set(metrics["per_patient"])
    n_patients = metrics["events"]["people_with_seizures"] if "events" in metrics else len(people)
    if 0 < n_patients < _FEW_PATIENTS:
        tested_patients = counted(n_patients, "patient was", "patients were")
        yield f"Only {tested_patients} tested; read the intervals, not the last digit."
    untested = sorted({facts.patient for facts in data.recordings} - people)
    if people and untested and data.split_kind.tests_everyone and not metrics["missing_folds"]:
        yield f"Not tested: {some(untested)}."
    if metrics.get("unscored_hours"):
        yield f"Not scored: {causes_text(metrics['unscored_hours'])}. unscored.csv has the times."
    if data.skipped:
        yield f"{counted(len(data.skipped), 'file was', 'files were')} left out, seizures and all; see data.json."
    if data.problems:
        yield f"The labels or files have {counted(len(data.problems), 'problem')}, listed in data.json."


def list_limits(metrics: Metrics, results: RunResults) -> list[str]:
    """The gravest first."""
    limits = [*_of_the_protocol(metrics, results), *_of_the_threshold(results)]
    if "events" in metrics:
        limits += _of_the_false_alarms(metrics)
    if caveat := rate_caveat(metrics):
        what = "alarms" if task_of(results.config).warns_ahead else "events"
        limits.append(f"The {what} are a rough guide: {caveat}.")
    return [*limits, *_of_the_data(metrics, results)]
