"""What limits a run's claim, in plain sentences, for the terminal, `metrics.json` and the report."""

from collections.abc import Mapping
from typing import Any

from ictal.base.errors import some
from ictal.config.schema import Config
from ictal.evaluation.tuning import MIN_HOURS_FOR_RATES
from ictal.windows.splits import PERSONAL, POOLED

_FEW_PATIENTS = 30


def rate_caveat(metrics: Mapping[str, Any]) -> str | None:
    """Why the false-alarm rate cannot be trusted, if it cannot."""
    hours, patients = metrics["background_hours"], max(1, len(metrics["per_patient"]))
    if "counts" not in metrics or (hours >= MIN_HOURS_FOR_RATES and hours / patients >= 1):
        return None
    return f"only {hours:.1f} h of seizure-free signal was tested, too little to support a false-alarm rate"


def list_limits(metrics: Mapping[str, Any], data: Mapping[str, Any], config: Config) -> list[str]:
    split, tested = data["split"], len(metrics["per_patient"])
    caveat = rate_caveat(metrics)
    all_patients = {about["patient"] for about in data["recordings"]}
    untested = sorted(all_patients - set(metrics["per_patient"])) if tested and split not in ("external", "all") else []
    limits = {
        "The EEG is simulated. These figures say nothing about real patients.": data["simulated"],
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
        f"The {'events' if config.task.name == 'detection' else 'alarms'} are a rough guide: {caveat}.": caveat,
        f"Only {tested} patients were tested; read the intervals, not the last digit.": 0 < tested < _FEW_PATIENTS,
        f"Not tested: {some(untested)}.": untested and not metrics["missing_folds"],
        f"{len(data['skipped'])} files were left out; data.json names them.": data["skipped"],
    }
    return [sentence for sentence, applies in limits.items() if applies]
