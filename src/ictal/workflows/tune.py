"""`ictal tune`: a model's threshold for a budget of false alarms on a site's own recordings."""

from functools import partial
from pathlib import Path
from typing import Any, NotRequired, TypedDict

import numpy as np
import onnx

from ictal.core.errors import IctalError, some
from ictal.core.files import PathLike, plain
from ictal.core.loading import Overrides
from ictal.core.terminal import counted, format_hours, format_share, format_table, format_value, log
from ictal.data.dataset import Data
from ictal.deployment.onnx_file import OnnxBundle, refuse_clashes
from ictal.deployment.runtime import OnnxModel
from ictal.detection.counting import EventCounter, ScoredRecording
from ictal.detection.curve import Budget, Curve
from ictal.detection.decision import Alarms
from ictal.detection.prediction import WarningCounter, by_patient, mean_sensitivity, total
from ictal.detection.szcore import Counts
from ictal.detection.window_scores import scored_recordings, smoothed
from ictal.evaluation.intervals import Interval, pooled_rate_interval
from ictal.evaluation.judge import judge
from ictal.evaluation.limits import chance_warning
from ictal.evaluation.stored_types import Chance
from ictal.signal.splits import StoredModelSplit
from ictal.signal.tasks import TASKS
from ictal.workflows.applied_model import AppliedModel


class ThresholdMetrics(TypedDict):
    """What one threshold gives on the recordings."""

    threshold: float
    false_alarms: int
    budget_alarms: int  # those, or where it gives more, the alarms of ordinary EEG alone
    hours: float  # that their rate divides by; a predictor's silence after each alarm is left out
    false_alarms_per_day: float
    false_alarms_interval: Interval  # 95 %
    found: int
    sensitivity: float | None
    time_in_alarm: float  # a share of the scored time
    szcore: dict[str, float]  # means over people
    chance: NotRequired[Chance]  # a detector's


class Tuning(TypedDict):
    """What `tune` returns."""

    budget: float | None  # false alarms a day
    time_in_warning: float | None  # a predictor's other budget
    task: str
    hours: float  # for a predictor, those in which a false alarm is possible
    unscored_hours: float
    seizures: int
    people: int
    before: ThresholdMetrics
    after: ThresholdMetrics
    trained_on: list[str]  # those of the people whom the model has seen in training


def _as_budget(false_alarms: float | None, time_in_warning: float | None) -> Budget:
    if (false_alarms is None) == (time_in_warning is None):
        raise IctalError("tune needs one budget. Give --false-alarms N, or for a predictor --time-in-warning SHARE.")
    if false_alarms is not None and not 0 < false_alarms < np.inf:
        raise IctalError(f"{false_alarms} false alarms a day is no budget. Give a number above 0.")
    if time_in_warning is not None and not 0 < time_in_warning < 1:
        raise IctalError(f"{time_in_warning} is no share of the time. Give one between 0 and 1, such as 0.1.")
    return Budget(false_alarms, time_in_warning)


def _require_hours(hours: float, budget: Budget, alarms: Alarms | None, data: Data) -> None:
    """Refuse a budget that so few hours cannot tell from no alarm at all."""
    needed = budget.hours_needed(alarms)
    if hours >= needed:
        return
    where = data if isinstance(data, str | Path) else "The data"
    fix = "Add recordings"
    if hours and budget.false_alarms_per_day:
        fix += f", or allow at least {np.ceil(24 / hours):.0f} a day"
    raise IctalError(
        f"{where}: has {format_hours(hours)} of usable seizure-free EEG, and {budget} can only "
        f"be told on {format_hours(needed)} or more. {fix}."
    )


def _measure(applied: AppliedModel, budget: Budget, data: Data) -> list[ScoredRecording]:
    """Score the recordings, if they are long enough for the `budget`."""
    decision = applied.model.card.decision

    def checked(rows: np.ndarray, scores: np.ndarray) -> list[ScoredRecording]:
        recordings = scored_recordings(applied.windows, rows, scores, decision.step_s, StoredModelSplit)
        hours = 0.0
        if decision.alarms:
            hours = _warning_counter(applied, recordings).hours
        elif recordings:
            hours = EventCounter(recordings, decision).ordinary_hours
        _require_hours(hours, budget, decision.alarms, data)
        return recordings

    rows = np.arange(len(applied.windows.table))
    checked(rows, np.zeros(len(rows)))  # before the work of scoring
    return checked(rows, smoothed(applied.windows, rows, applied.scan().probabilities[:, 1], decision))


def _warning_counter(applied: AppliedModel, recordings: list[ScoredRecording]) -> WarningCounter:
    decision = applied.model.card.decision
    return WarningCounter(recordings, applied.windows.facts, decision, applied.config.task.postictal_s)


def _warning_metrics(counter: WarningCounter, threshold: float) -> ThresholdMetrics:
    """A rate divides by the time in which a false alarm was possible."""
    patients = by_patient(counter.warned(threshold)).values()
    people = [Counts(int(own["true"]), int(own["hit"]), int(own["false"]), own["possible_s"]) for own in patients]
    together = total(patients)
    return {
        "threshold": threshold,
        "false_alarms": int(together["false"]),
        "budget_alarms": int(together["false"]),
        "hours": together["possible_s"] / 3600,
        "false_alarms_per_day": Counts.total(people).metrics()["fpRate"],
        "false_alarms_interval": pooled_rate_interval(people),
        "found": int(together["hit"]),
        "sensitivity": mean_sensitivity(patients),
        "time_in_alarm": together["warning_s"] / together["seconds"],
        "szcore": {},
    }


def _event_metrics(counter: EventCounter, threshold: float) -> ThresholdMetrics:
    """What the judge says at this threshold."""
    judged = judge([EventCounter(counter.recordings, counter.decision.changed(threshold=threshold))])
    events = judged["events"]
    return {
        "threshold": threshold,
        "false_alarms": events["false_alarms"],
        "budget_alarms": events["budget_alarms"],
        "hours": events["hours"],
        "false_alarms_per_day": events["false_alarms_per_day"],
        "false_alarms_interval": events["false_alarms_interval"],
        "found": events["found"],
        "sensitivity": judged["mean"]["event_sensitivity"],
        "time_in_alarm": events["time_in_alarm"],
        "szcore": judged["szcore"],
        "chance": judged["chance"],
    }


def tune(
    model: Any,
    data: Data,
    to: PathLike,
    *,
    false_alarms: float | None = None,
    time_in_warning: float | None = None,
    trust_code: bool = False,
    overrides: Overrides = None,
    overwrite: bool = False,
) -> Tuning:
    """Set a detector's or a predictor's threshold for a budget on your recordings. The weights stay as they are.

    Args:
        model: `"starter"`, an ONNX file, a run or a checkpoint.
        data: Your labelled recordings. Seizure-free ones are enough; seizures add what the threshold costs.
        to: The ONNX file to write.
        false_alarms: The budget, a day.
        time_in_warning: For a predictor, instead: the most of the time that may be in warning, as a share.
        trust_code: Import the network that a run or checkpoint names.
        overrides: `data.` settings by dotted key; `data.seizure_free` vouches for recordings without any label.
        overwrite: Replace `to`.

    Returns:
        `hours`, `unscored_hours`, `seizures` and `people`, and both `before` and `after`: the `threshold`,
        `false_alarms`, `false_alarms_per_day` with its 95 % `false_alarms_interval`, seizures `found`, `sensitivity`,
        the share of `time_in_alarm`, the `budget_alarms`, SzCORE's means under `szcore`, and `chance`.

    Example:
        >>> result = ictal.tune("model.onnx", "my-eeg", "tuned.onnx", false_alarms=2000)
        >>> result["after"]["false_alarms_per_day"] <= 2000
        True
    """
    target = Path(to)
    refuse_clashes(target, False, overwrite)
    budget = _as_budget(false_alarms, time_in_warning)
    stored = OnnxModel(model, trust_code=trust_code)
    card = stored.card
    if time_in_warning and not card.decision.alarms:
        raise IctalError(f"{stored.name}: is a detector, and gives no warnings. Give --false-alarms instead.")
    applied = AppliedModel.read(stored, data, overrides)
    trained_on = applied.windows.patients_among(card.provenance.trained_people)
    if trained_on:
        log.warning(
            "%s was trained on %s. If they are the same people, expect more alarms on others.",
            stored.name,
            some(trained_on),
        )
    recordings = _measure(applied, budget, data)
    if card.decision.alarms:
        warnings = _warning_counter(applied, recordings)
        card.curve = Curve.of_warnings(warnings)
        metrics_at = partial(_warning_metrics, warnings)
    else:
        counter = EventCounter(recordings, card.decision)
        card.curve = Curve.of(counter)
        metrics_at = partial(_event_metrics, counter)
    before = metrics_at(card.decision.threshold)
    after = metrics_at(card.curve.threshold_for(budget))
    card.decision = card.decision.changed(threshold=after["threshold"], chosen_by="ictal tune", **budget._asdict())
    card.provenance.add_tuning(applied.windows, np.arange(len(applied.windows.table)))
    OnnxBundle(onnx.load_from_string(stored.content), card, stored.freqs).write(target)
    result: Tuning = {
        "budget": false_alarms,
        "time_in_warning": time_in_warning,
        "task": card.config.task.name,
        "hours": card.curve.hours,
        "unscored_hours": sum(own.unscored_s for own in recordings) / 3600,
        "seizures": card.curve.seizures,
        "people": len(set(applied.windows.patients)),
        "before": before,
        "after": after,
        "trained_on": trained_on,
    }
    return plain(result)


def format_tuning(result: Tuning) -> str:
    """For the terminal."""
    predicts = TASKS[result["task"]].warns_ahead
    header = ["", "threshold", "false alarms", "a day"]
    header.append("time in warning" if predicts else "time in alarm")
    if result["seizures"]:
        header.append("seizures warned of" if predicts else "seizures found")
    rows = []
    for side, own in (("before", result["before"]), ("after", result["after"])):
        false_alarms = f"{own['false_alarms']} in {format_hours(own['hours'])}"
        row = [side, f"{own['threshold']:.4g}", false_alarms, own["false_alarms_per_day"]]
        row.append(format_share(own["time_in_alarm"]))
        if result["seizures"]:
            row.append(f"{own['found']} of {result['seizures']}")
        rows.append(row)

    low, high = map(format_value, result["after"]["false_alarms_interval"])
    people = counted(result["people"], "person", "people")
    budget = Budget(result["budget"], result["time_in_warning"])
    text = f"Tuned for at most {budget} in all scored hours of {people}. "
    if predicts:
        text = f"Tuned for at most {budget} in {people}. A rate leaves out the silence after each alarm. "
    text += (
        f"On recordings like these, expect {low} to {high} a day (95 % interval); more people and hours narrow that."
    )
    if result["after"]["budget_alarms"] > result["after"]["false_alarms"]:
        text += f"\nThe budget paid for {result['after']['budget_alarms']} alarms, as some run on into a seizure."
    if "chance" in result["after"] and result["seizures"]:
        chance = result["after"]["chance"]
        text += f"\nChance would find {format_share(chance['sensitivity'])} of the seizures."
        text = "\n".join(filter(None, [chance_warning(chance["p_value"]), text]))
    if result["unscored_hours"]:
        text += f"\nNot scored, and not counted as quiet: {format_hours(result['unscored_hours'])}."
    if not result["seizures"]:
        text += "\nThese recordings hold no seizure, so what the threshold costs in sensitivity is unknown."
    return f"{format_table(header, rows)}\n\n{text}"
