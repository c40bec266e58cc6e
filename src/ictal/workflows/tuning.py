"""`ictal tune`: a model's threshold for a budget of false alarms on a site's own recordings."""

from pathlib import Path
from typing import Any, TypedDict

import numpy as np
import onnx

from ictal.base.errors import IctalError, some
from ictal.base.files import PathLike, plain
from ictal.base.terminal import counted, format_hours, format_share, format_table, format_value, log
from ictal.config.loading import Overrides
from ictal.corpora.dataset import Data
from ictal.decisions import szcore
from ictal.decisions.counting import EventCounter
from ictal.decisions.curve import Curve, hours_needed
from ictal.decisions.szcore import Counts
from ictal.decisions.window_scores import scored_recordings, smoothed
from ictal.deploy.metadata import Shipment, refuse_clashes
from ictal.evaluation.intervals import Interval, pooled_rate_interval
from ictal.inference.runtime import OnnxModel
from ictal.workflows.applied_model import AppliedModel


class ThresholdFigures(TypedDict):
    """What one threshold gives on the recordings."""

    threshold: float
    false_alarms: int
    false_alarms_per_day: float
    false_alarms_interval: Interval  # 95 %
    found: int
    sensitivity: float | None
    time_in_alarm: float  # a share of the scored time
    szcore: dict[str, float]  # means over people


class Tuning(TypedDict):
    """What `tune` returns."""

    budget: float  # false alarms a day
    hours: float
    unscored_hours: float
    seizures: int
    people: int
    before: ThresholdFigures
    after: ThresholdFigures
    trained_on: list[str]  # those of the people whom the model has seen in training


def _require_hours(hours: float, budget: float, data: Data) -> None:
    """Refuse a budget that so few hours cannot tell from no alarm at all."""
    needed = hours_needed(budget)
    if hours >= needed:
        return
    where = data if isinstance(data, str | Path) else "The data"
    fix = "Add recordings"
    if hours:
        fix += f", or allow at least {np.ceil(24 / hours):.0f} a day"
    raise IctalError(
        f"{where}: has {format_hours(hours)} of usable seizure-free EEG, and {budget:g} false alarms a day can only "
        f"be told on {format_hours(needed)} or more. {fix}."
    )


def _measure(applied: AppliedModel, budget: float, data: Data) -> EventCounter:
    """Score the recordings, if they are long enough for the `budget`."""
    decision = applied.model.card.decision

    def checked_counter(rows: np.ndarray, scores: np.ndarray) -> EventCounter:
        recordings = scored_recordings(applied.windows, rows, scores, decision.step_s, "model")
        _require_hours(EventCounter(recordings, decision).ordinary_hours if recordings else 0, budget, data)
        return EventCounter(recordings, decision)

    rows = np.arange(len(applied.windows.table))
    checked_counter(rows, np.zeros(len(rows)))  # before the work of scoring
    return checked_counter(rows, smoothed(applied.windows, rows, applied.scan().probabilities[:, 1], decision))


def _figures(counter: EventCounter, threshold: float) -> ThresholdFigures:
    """False alarms are counted as a budget counts them."""
    people = list(counter.by_person(threshold, charged=True).values())
    total = Counts.total(people)
    detections = counter.detections(threshold)
    return {
        "threshold": threshold,
        "false_alarms": total.false_alarms,
        "false_alarms_per_day": total.figures()["fpRate"],
        "false_alarms_interval": pooled_rate_interval(people),
        "found": total.found,
        "sensitivity": counter.sensitivity(threshold),
        "time_in_alarm": min(1.0, np.sum(detections[:, 1] - detections[:, 0]) / total.seconds),
        "szcore": szcore.mean_over_people(list(counter.by_person(threshold).values())),
    }


def tune(
    model: Any,
    data: Data,
    to: PathLike,
    *,
    false_alarms: float,
    trust_code: bool = False,
    overrides: Overrides = None,
    overwrite: bool = False,
) -> Tuning:
    """Set a detector's threshold for at most `false_alarms` a day on your recordings. The weights stay as they are.

    Args:
        model: `"starter"`, an ONNX file, a run or a checkpoint.
        data: Your labelled recordings. Seizure-free ones are enough; seizures add what the threshold costs.
        to: The ONNX file to write.
        false_alarms: The budget, a day.
        trust_code: Import the network that a run or checkpoint names.
        overrides: `data.` settings by dotted key; `data.seizure_free` vouches for recordings without any label.
        overwrite: Replace `to`.

    Returns:
        `hours`, `unscored_hours`, `seizures` and `people`, and both `before` and `after`: the `threshold`,
        `false_alarms`, `false_alarms_per_day` with its 95 % `false_alarms_interval`, seizures `found`, `sensitivity`,
        the share of `time_in_alarm`, and under `szcore` SzCORE's means over people.

    Example:
        >>> result = ictal.tune("model.onnx", "my-eeg", "tuned.onnx", false_alarms=2000)
        >>> result["after"]["false_alarms_per_day"] <= 2000
        True
    """
    target = Path(to)
    refuse_clashes(target, False, overwrite)
    if not 0 < false_alarms < np.inf:
        raise IctalError(f"{false_alarms} false alarms a day is no budget. Give a number above 0.")
    stored = OnnxModel(model, trust_code=trust_code)
    card = stored.card
    if card.config.task.name != "detection":
        raise IctalError(f"{stored.name}: predicts seizures, and its alarms have another rule. Tune a detector.")
    applied = AppliedModel.read(stored, data, overrides)
    trained_on = applied.windows.patients_among(card.provenance.trained_people)
    if trained_on:
        log.warning(
            "%s was trained on %s. If they are the same people, expect more alarms on others.",
            stored.name,
            some(trained_on),
        )
    counter = _measure(applied, false_alarms, data)
    card.curve = Curve.of(counter)
    before = _figures(counter, card.decision.threshold)
    after = _figures(counter, card.curve.threshold_for(false_alarms))
    card.decision = card.decision.changed(
        threshold=after["threshold"], chosen_by="ictal tune", false_alarms_per_day=false_alarms
    )
    people = applied.windows.people_in(np.arange(len(applied.windows.table)))
    card.provenance.add_tuning(people)
    Shipment(onnx.load_from_string(stored.content), card, stored.freqs).write(target)
    result: Tuning = {
        "budget": false_alarms,
        "hours": counter.hours,
        "unscored_hours": counter.unscored_s.sum() / 3600,
        "seizures": card.curve.seizures,
        "people": len(set(people.values())),
        "before": before,
        "after": after,
        "trained_on": trained_on,
    }
    return plain(result)


def format_tuning(result: Tuning) -> str:
    """For the terminal."""
    header = ["", "threshold", f"false alarms in {format_hours(result['hours'])}", "a day", "time in alarm"]
    if result["seizures"]:
        header.append("seizures found")
    rows = []
    for side, own in (("before", result["before"]), ("after", result["after"])):
        row = [side, f"{own['threshold']:.4g}", own["false_alarms"], own["false_alarms_per_day"]]
        row.append(format_share(own["time_in_alarm"]))
        if result["seizures"]:
            row.append(f"{own['found']} of {result['seizures']}")
        rows.append(row)

    low, high = map(format_value, result["after"]["false_alarms_interval"])
    people = counted(result["people"], "person", "people")
    text = f"Tuned for at most {result['budget']:g} false alarms a day in all scored hours of {people}. "
    text += (
        f"On recordings like these, expect {low} to {high} a day (95 % interval); more people and hours narrow that."
    )
    if result["unscored_hours"]:
        text += f"\nNot scored, and not counted as quiet: {format_hours(result['unscored_hours'])}."
    if not result["seizures"]:
        text += "\nThese recordings hold no seizure, so what the threshold costs in sensitivity is unknown."
    return f"{format_table(header, rows)}\n\n{text}"
