"""`ictal tune`: a stored model's threshold for a target false-alarm rate, measured on a site's own recordings."""

from pathlib import Path
from typing import Any

import numpy as np
import onnx

from ictal.config.loading import Overrides
from ictal.datasets.loading import DataInput
from ictal.deployment.onnx_file import OnnxBundle, refuse_clashes
from ictal.deployment.runtime import OnnxModel
from ictal.inference.curve import TargetRate
from ictal.inference.decision import AlarmRule
from ictal.metrics.counts import Counts, SeizureScorer, mean_over_patients
from ictal.metrics.registry import METRICS
from ictal.metrics.scores import ScoreTable
from ictal.metrics.statistics import pooled_rate_interval
from ictal.metrics.summary import counted_unit
from ictal.reporting.run_summary import caveat_lines
from ictal.reporting.run_tables import count_in_hours
from ictal.reporting.table import Estimate, Table
from ictal.runs.caveats import chance_warning, partial_review_caveat
from ictal.splits.kinds import StoredModelSplit
from ictal.tasks import TASKS
from ictal.utils.errors import IctalError, join_some
from ictal.utils.files import PathLike, to_json_types
from ictal.utils.terminal import format_count, format_hours, format_share, log
from ictal.workflows.applied_model import AppliedModel


def _checked_target(false_alarms: float | None, time_in_warning: float | None) -> TargetRate:
    if (false_alarms is None) == (time_in_warning is None):
        raise IctalError("tune needs one target. Give --false-alarms N, or for a predictor --time-in-warning SHARE.")
    if false_alarms is not None and not 0 < false_alarms < np.inf:
        raise IctalError(f"{false_alarms} false alarms per 24 h is not a valid target. Give a number above 0.")
    if time_in_warning is not None and not 0 < time_in_warning < 1:
        raise IctalError(f"{time_in_warning} is not a share of the time. Give a number between 0 and 1, such as 0.1.")
    return TargetRate(false_alarms, time_in_warning)


def _count_partly_reviewed(table: ScoreTable) -> int:
    return table.event_scorer.n_partly_reviewed if table.event_scorer else 0


def _require_hours(table: ScoreTable, target: TargetRate, rule: AlarmRule | None, data: DataInput) -> None:
    """Refuse a target that allows less than one alarm in the table's seizure-free hours."""
    hours = table.scorer.background_hours
    needed = target.hours_needed(rule)
    if hours >= needed:
        return
    where = data if isinstance(data, str | Path) else "The data"
    fix = "Add recordings"
    if hours and target.false_alarms_per_day:
        fix += f", or allow at least {np.ceil(24 / hours):.0f} per 24 h"
    if n_partly_reviewed := _count_partly_reviewed(table):
        fix += (
            f". Only fully reviewed recordings count, and {format_count(n_partly_reviewed, 'is', 'are')} partly "
            "reviewed: in the viewer, decide every open event and tick 'Reviewed throughout'"
        )
    raise IctalError(
        f"{where}: has {format_hours(hours)} of usable seizure-free EEG, but a target of {target} "
        f"needs {format_hours(needed)} or more. {fix}."
    )


def _scores_table(applied: AppliedModel, target: TargetRate, data: DataInput) -> ScoreTable:
    """Score the recordings. Their hours must be enough for the `target`, both before and after that work."""
    decision = applied.model.card.decision

    def checked_table(probabilities: np.ndarray) -> ScoreTable:
        about = applied.config, StoredModelSplit, applied.windows, applied.rows
        table = ScoreTable.from_windows(*about, probabilities, decision)
        _require_hours(table, target, decision.alarms, data)
        return table

    checked_table(np.zeros((len(applied.rows), len(applied.windows.classes))))
    return checked_table(applied.scan().probabilities)


def _results_at(scorer: SeizureScorer, threshold: float) -> dict[str, Any]:
    """Return what the scorer's `threshold` gives on the recordings."""
    patients = scorer.counts().values()
    total = Counts.total(patients)
    sections = scorer.metrics()
    return {
        "threshold": threshold,
        "false_alarms": total.false_alarms,
        "budget_alarms": Counts.total(scorer.counts(strict=True).values()).false_alarms,
        "hours": total.seconds / 3600,
        "false_alarms_per_day": total.false_alarms_per_day,
        "false_alarms_interval": pooled_rate_interval(patients),
        "found": total.detected,
        "sensitivity": mean_over_patients(patients, "sensitivity"),
        "time_in_alarm": total.time_in_alarm,
        "szcore": {},
        **{key: sections[key] for key in ("szcore", "chance") if key in sections},  # only a detector has these
    }


def tune(
    model: Any,
    data: DataInput,
    to: PathLike,
    *,
    false_alarms: float | None = None,
    time_in_warning: float | None = None,
    trust_code: bool = False,
    overrides: Overrides = None,
    overwrite: bool = False,
) -> dict[str, Any]:
    """Set a detector's or a predictor's threshold for a target rate on your recordings. The weights do not change.

    Args:
        model: `"starter"`, an ONNX file, a run or a checkpoint.
        data: Your labelled recordings. Seizure-free ones are enough; with seizures, sensitivity is measured too.
            A partly reviewed recording counts in sensitivity, but not in the false-alarm rate.
        to: The ONNX file to write.
        false_alarms: The target: the most false alarms per 24 h.
        time_in_warning: A predictor's alternative target: the largest share of the time in warning, from 0 to 1.
        trust_code: Import the network that a run or checkpoint names.
        overrides: `data.` settings by dotted key; `data.seizure_free` treats unlabelled recordings as seizure-free.
        overwrite: Replace `to`.

    Returns:
        A dictionary with `hours`, `unscored_hours`, and the numbers of `seizures`, of subjects (`people`) and of
        `partly_reviewed` recordings. Its entries `before` and `after` each hold the `threshold`, `false_alarms`,
        `false_alarms_per_day` with its 95 % `false_alarms_interval`, the detected seizures (`found`), `sensitivity`,
        the share of `time_in_alarm`, the alarms that count against the target (`budget_alarms`), SzCORE's means
        (`szcore`), and `chance`.

    Example:
        >>> result = ictal.tune("model.onnx", "my-eeg", "tuned.onnx", false_alarms=2000)
        >>> result["after"]["false_alarms_per_day"] <= 2000
        True
    """
    refuse_clashes(Path(to), False, overwrite)
    target = _checked_target(false_alarms, time_in_warning)
    stored = OnnxModel(model, trust_code=trust_code)
    card = stored.card
    if time_in_warning and not card.decision.alarms:
        raise IctalError(f"{stored.name}: is a detector, and gives no warnings. Give --false-alarms instead.")
    applied = AppliedModel.read(stored, data, overrides)
    trained_on = applied.windows.patients_among(card.provenance.trained_people)
    if trained_on:
        log.warning(
            "%s was trained on %s. If these are the same subjects, expect more alarms in others.",
            stored.name,
            join_some(trained_on, 3),
        )

    table = _scores_table(applied, target, data)
    before = _results_at(table.scorer, card.decision.threshold)
    card.curve = table.scorer.curve()
    threshold = card.curve.threshold_for(target)
    card.decision = card.decision.changed(threshold=threshold, chosen_by="ictal tune", **target._asdict())
    card.provenance.add_tuning(applied.windows, applied.rows)
    result = {
        "budget": false_alarms,
        "time_in_warning": time_in_warning,
        "task": card.config.task.name,
        "hours": card.curve.hours,
        "unscored_hours": table.unscored_s / 3600,
        "partly_reviewed": _count_partly_reviewed(table),
        "seizures": card.curve.seizures,
        "people": len(set(applied.windows.patients)),
        "patients_known": applied.windows.patients_known,
        "before": before,
        "after": _results_at(table.with_decision(card.decision).scorer, threshold),
        "trained_on": trained_on,
    }
    OnnxBundle(onnx.load_from_string(stored.content), card, stored.freqs).write(Path(to))
    return to_json_types(result)


def _why_raised(result: dict[str, Any]) -> str | None:
    """Say why the threshold was raised, if the table shows that the old one already met the target."""
    before = result["before"]
    rate = result["budget"]
    if not rate or result["after"]["threshold"] <= before["threshold"] or before["false_alarms_per_day"] > rate:
        return None
    if before["budget_alarms"] > rate * before["hours"] / 24:
        reason = f"alarms that run into a seizure count too, which makes {before['budget_alarms']}"
    elif TASKS[result["task"]].warns_ahead:
        reason = "the target must hold with one more false alarm than was seen"
    else:
        reason = "background scores came close to it, and their fitted tail predicts too many false alarms in new EEG"
    return f"The threshold was raised although the old one met the target here: {reason}."


def _caveats(result: dict[str, Any]) -> list[str]:
    """Return the caveats of the tuned threshold, with the gravest first."""
    after = result["after"]
    caveats = []
    if not result["seizures"]:
        caveats.append("These recordings hold no seizure, so the threshold's cost in sensitivity is unknown.")
    elif "chance" in after and (warning := chance_warning(after["chance"]["p_value"], True)):
        caveats.append(warning)
    if result["partly_reviewed"]:
        caveats.append(partial_review_caveat(result["partly_reviewed"]))
    if result["unscored_hours"]:
        caveats.append(f"{format_hours(result['unscored_hours'])} could not be scored, and counts in no rate.")
    if after["budget_alarms"] > after["false_alarms"]:
        caveats.append(
            f"Counting the alarms that run on into a seizure, there are {after['budget_alarms']} false alarms."
        )
    return caveats


def format_tuning(result: dict[str, Any]) -> str:
    """Return the result of `tune` for the terminal: a table of before and after, and the caveats."""
    predicts = TASKS[result["task"]].warns_ahead
    rows = []
    for side in ("before", "after"):
        metrics = result[side]
        row = {
            "": side,
            "threshold": f"{metrics['threshold']:.4g}",
            "false alarms": count_in_hours(metrics["false_alarms"], metrics["hours"]),
            "per 24 h (95 % interval)": Estimate(metrics["false_alarms_per_day"], metrics["false_alarms_interval"]),
            METRICS["time_in_warning" if predicts else "time_in_alarm"].title: format_share(metrics["time_in_alarm"]),
        }
        if result["seizures"]:
            row["seizures predicted" if predicts else "seizures detected"] = (
                f"{metrics['found']} of {result['seizures']}"
            )
        rows.append(row)

    target = TargetRate(result["budget"], result["time_in_warning"])
    title = f"Threshold for at most {target}, pooled over {format_count(result['people'], counted_unit(result))}"
    notes = [_why_raised(result), *caveat_lines(_caveats(result))]
    return "\n".join([title, "", str(Table(rows)), "", *filter(None, notes)])
