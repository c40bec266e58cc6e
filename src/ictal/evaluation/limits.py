"""What limits a run's claim, in plain sentences, for the terminal, `metrics.json` and the report."""

from collections.abc import Mapping
from typing import Any

from ictal.base.errors import some
from ictal.base.terminal import format_hours
from ictal.decisions.choosing import MIN_HOURS_FOR_RATES
from ictal.decisions.curve import hours_needed
from ictal.evaluation.tested import Tested
from ictal.windows.splits import PERSONAL, POOLED

_FEW_PATIENTS = 30


def rate_caveat(metrics: Mapping[str, Any]) -> str | None:
    """Why the false-alarm rate cannot be trusted, if it cannot."""
    hours = metrics["background_hours"]
    if "counts" not in metrics or hours >= MIN_HOURS_FOR_RATES:
        return None
    return f"only {format_hours(hours)} of seizure-free signal was tested, too little to support a false-alarm rate"


def _unfit_threshold(tested: Tested) -> str | None:
    unfit = [d for d in tested.decisions.values() if not d.false_alarms_per_day and d.chosen_by != "config"]
    if tested.config.task.name != "detection" or not unfit:
        return None
    budget, cause = tested.config.decision.false_alarms_per_day, "no false-alarm budget set it"
    if budget and tested.config.split.validation and tested.config.decision.criterion == "auto":
        cause = f"{budget:g} false alarms a day can only be set on {format_hours(hours_needed(budget))} or more of "
        cause += "whole, seizure-free recordings on the training side"
    return f"The threshold is not fit for long recordings: {cause}. 'ictal tune' sets one on such recordings."


def _hidden_alarms(metrics: Mapping[str, Any]) -> str | None:
    found = metrics.get("detections")
    if not found or found["ordinary_alarms"] <= 2 * found["false_alarms"] + 1:
        return None
    return (
        "The false alarms are understated: one that runs on into a seizure, or out of one, is not counted. "
        f"Ordinary EEG alone holds {found['ordinary_alarms']} alarms."
    )


def list_limits(metrics: Mapping[str, Any], tested: Tested) -> list[str]:
    data, config, caveat = tested.data, tested.config, rate_caveat(metrics)
    split, people = data.split, len(metrics["per_patient"])
    patients = metrics["detections"]["people_with_seizures"] if "detections" in metrics else people
    everyone = {about.patient for about in data.recordings}
    untested = sorted(everyone - set(metrics["per_patient"])) if people and split not in ("external", "all") else []
    unfit, hidden = _unfit_threshold(tested), _hidden_alarms(metrics)
    limits = {
        "The EEG is simulated. These figures say nothing about real patients.": data.simulated,
        "Training labels were shuffled: this is a control, and should be at chance.": config.split.shuffle_labels,
        f"Incomplete: folds {some(metrics['missing_folds'], 20)} are missing.": metrics["missing_folds"],
        "Optimistic: windows were pooled, so neighbouring seconds of one seizure are on both sides. "
        "This is not how it does on new patients; run --split pid for that.": split in POOLED,
        "No test: any figures are from the validation windows that chose the threshold, so they are "
        "optimistic. Use 'ictal evaluate' for a result.": split == "all",
        "Folds hold whole recordings, but one patient may be on both sides, so new patients may do worse.": split
        == "recordings",
        "Each model was trained on the patient that it scores; new patients were not tested.": split in PERSONAL,
        "Tested on a fixed sample of windows, as published, not on whole recordings.": config.task.sample_s,
        unfit or "": unfit,
        hidden or "": hidden,
        f"The {'events' if config.task.name == 'detection' else 'alarms'} are a rough guide: {caveat}.": caveat,
        f"Only {patients} patients were tested; read the intervals, not the last digit.": 0 < patients < _FEW_PATIENTS,
        f"Not tested: {some(untested)}.": untested and not metrics["missing_folds"],
        f"{len(data.skipped)} files were left out, with any seizures in them; data.json names them.": data.skipped,
        f"The labels or files have {len(data.problems)} problems; data.json lists them.": data.problems,
    }
    return [sentence for sentence, applies in limits.items() if applies]
