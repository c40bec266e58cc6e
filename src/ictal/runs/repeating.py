"""Repeating a run from its `config.yaml`, wherever its files now lie, and telling whether the data is the same."""

import os
from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np

from ictal.config.loading import ConfigLike, Overrides, load_stored_config, run_entry_of
from ictal.data.fingerprints import signal_digest
from ictal.datasets.loading import DataInput, as_list
from ictal.preprocessing.windows import Windows
from ictal.runs.upgrade import tested_on_other_data
from ictal.splits.base import Split
from ictal.utils.errors import IctalError
from ictal.utils.files import hash_values
from ictal.utils.terminal import format_count, log

# The settings that a run takes from its user if it only tests a stored model, or an outside detector's scores.
_KEYS_OF_TEST = {
    "model": ("data.", "split.test_patients", "signal.channels"),
    "scores": ("data.", "split.test_patients", "signal.", "task.", "decision.", "alarms."),
}


def summarise_data(windows: Windows) -> dict[str, Any]:
    """Return the counts and hashes of a run's data for its `config.yaml`. No path or file name plays a part."""
    signals = [signal_digest(recording, probe=True) for recording in windows.recordings]
    all_rows = np.arange(len(windows.table))
    labels = {number: windows.labels[rows].tolist() for number, rows in windows.by_recording(all_rows)}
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
        "order": hash_values(signals),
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


def _moved_table(table: str, config: Path, data: DataInput) -> str:
    """Return the path of a run's label table here: as it was, or by its name near the data or the config."""
    paths = [Path(item).expanduser().absolute() for item in as_list(data) if isinstance(item, str | os.PathLike)]
    folders = [*paths, *(path.parent for path in paths), config.parent, Path()]
    name = PureWindowsPath(table).name  # which splits at either kind of slash
    for path in (Path(table), *(folder / name for folder in folders)):
        if path.is_file():
            return str(path)
    raise IctalError(
        f"{config}: its run read the table {table}, which is not here. Put it in the data's folder, or pass "
        "--data.table with its path."
    )


def overrides_to_repeat(
    config: ConfigLike | None, data: DataInput, overrides: Overrides, tested: str | None = None
) -> dict[str, Any]:
    """Return `overrides` with what else it takes to repeat a run here, if `config` is that run's `config.yaml`.

    `tested` is `"model"` or `"scores"` for a command that trains nothing. Such a command reads no recipe, so the run's
    settings for its data and its test set become overrides.
    """
    entry = run_entry_of(config) or {}
    if config is not None and tested and entry.get("tested") != tested:
        raise IctalError(f"--config is for training, or repeats a run of --{tested}. Drop one.")
    if not tested and entry.get("tested"):
        flag = f"--{entry['tested']}"
        raise IctalError(
            f"{config}: is of a run that only tested its {flag}, and trained nothing. To repeat it, pass {flag} to "
            f"'ictal evaluate' too. Its command was: {entry.get('command')}"
        )
    given = dict(overrides or {})
    if not entry:
        return given

    path = Path(str(config)).expanduser()
    stored = load_stored_config(path)
    settings = {}
    if tested:
        settings = {
            key: value for key, value in stored.by_dotted_key().items() if key.startswith(_KEYS_OF_TEST[tested])
        }
        if stored.split.name == "official":
            settings["split.name"] = "official"
    if (table := stored.data.table) and "data.table" not in given and "table" not in given.get("data", {}):
        moved = [_moved_table(text, path, data) for text in ([table] if isinstance(table, str) else table)]
        settings["data.table"] = moved[0] if isinstance(table, str) else moved
    return settings | given


def compare_with_original(config: ConfigLike | None, windows: Windows, split: Split | None = None) -> None:
    """If `config` is a run's `config.yaml`, tell the user whether `windows` are of that run's data.

    `split` is that of the training, unless nothing is trained.
    """
    entry = run_entry_of(config)
    if entry is None:
        return
    original = entry.get("data")
    now = summarise_data(windows)
    is_split_by_default = split and split.has_test and split.config.split.name == "auto" and not windows.external.any()
    if isinstance(original, dict) and original.keys() >= now.keys():
        made_by = f" Its command was: {entry['command']}" if entry.get("command") else ""
        if difference := _difference(original, now):
            log.warning("%s: the data differs from that run's: %s.%s", config, difference, made_by)
        elif split and original["order"] != now["order"]:
            log.warning(
                "%s: the recordings, labels and patients are that run's, but come in another order, which changes "
                "a training as another seed does. Give the paths in that run's order.%s",
                config,
                made_by,
            )
        else:
            log.info("%s: the recordings, labels and patients are that run's", config)
    elif is_split_by_default and tested_on_other_data(Path(str(config)).expanduser()):
        raise IctalError(
            f"{config}: is of a run with --test-data, and an earlier release did not note its test patients there. "
            "Pass --test-data, or --split.test_patients as in its folds/0/fold.json; or choose a --split."
        )
    else:
        log.warning("%s: does not record its run's data or --test-data, so this run may differ from it", config)
