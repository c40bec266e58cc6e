"""Telling whether a run from another run's `config.yaml` has the same data and sets, wherever its files lie."""

from pathlib import Path
from typing import Any

from ictal.config.loading import ConfigLike, run_entry_of
from ictal.data.fingerprints import signal_digest
from ictal.runs.upgrade import tested_on_other_data
from ictal.splits.base import Split
from ictal.utils.errors import IctalError
from ictal.utils.files import hash_values
from ictal.utils.terminal import format_count, log


def summarise_data(split: Split) -> dict[str, Any]:
    """Return the counts and hashes of a run's data for its `config.yaml`. No path or file name plays a part."""
    windows = split.windows
    signals = [signal_digest(recording, probe=True) for recording in windows.recordings]
    labels = {number: windows.labels[rows].tolist() for number, rows in windows.by_recording(split.groups.rows)}
    labelled = []
    patients = []
    for number, (signal, recording) in enumerate(zip(signals, windows.recordings, strict=True)):
        labelled.append(hash_values(signal, windows.facts[number].seizures, labels.get(number)))
        patients.append(hash_values(signal, recording.patient, bool(windows.external[number])))
    return {
        "recordings": len(signals),
        "seizures": sum(len(facts.seizures or []) for facts in windows.facts),
        "signal": hash_values(sorted(signals)),
        "labels": hash_values(sorted(labelled)),
        "patients": hash_values(sorted(patients)),
    }


def _counts(summary: dict[str, Any]) -> str:
    return f"{format_count(summary['recordings'], 'recording')} with {format_count(summary['seizures'], 'seizure')}"


def _difference(original: dict[str, Any], now: dict[str, Any]) -> str | None:
    if original["signal"] != now["signal"]:
        return f"it had {_counts(original)}, and these are other recordings: {_counts(now)}"
    if original["patients"] != now["patients"]:
        return "the recordings are the same, but their patients or the test set are not"
    if original["labels"] != now["labels"]:
        return f"the recordings are the same, but their labels or windows are not (it had {_counts(original)})"
    return None


def compare_with_original(config: ConfigLike | None, split: Split) -> None:
    """If `config` is a run's `config.yaml`, tell the user whether `split` has that run's data."""
    entry = run_entry_of(config)
    if entry is None:
        return
    original = entry.get("data")
    now = summarise_data(split)
    is_split_by_default = split.has_test and split.config.split.name == "auto" and not split.windows.external.any()
    if isinstance(original, dict) and original.keys() >= now.keys():
        if difference := _difference(original, now):
            made_by = f" Its command was: {entry['command']}" if entry.get("command") else ""
            log.warning("%s: the data differs from that run's: %s.%s", config, difference, made_by)
        else:
            log.info("%s: the recordings, labels and patients are that run's", config)
    elif is_split_by_default and tested_on_other_data(Path(str(config)).expanduser()):
        raise IctalError(
            f"{config}: is of a run with --test-data, and an earlier release did not note its test patients there. "
            "Pass --test-data, or --split.test_patients as in its folds/0/fold.json; or choose a --split."
        )
    else:
        log.warning("%s: does not record its run's data or --test-data, so this run may differ from it", config)
