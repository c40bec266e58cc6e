"""The command that `ictal inspect` suggests next. It must be one that runs, and that ends in a night."""

from collections.abc import Mapping, Sequence
from typing import Any

_FIRST_CONFIGS = {"Bonn": "bonn-dwt", "sleep recordings": "sleep"}
_FOLDS = 4
_LEAST_CHANNELS = 4


def _for_training(found: Mapping[str, Any]) -> list[str]:
    """Without these, there would be a fold for each patient, or no fold at all."""
    with_seizures = {file["patient"] for file in found["files"] if file["seizures"]}
    if len(with_seizures) == 1 and None not in with_seizures:
        return ["--split", "seizure"]
    if found["patients"] > _FOLDS:
        return ["--folds", str(_FOLDS)]
    return []


def next_command(found: Mapping[str, Any], paths: Sequence[str], config: str | None, given: Sequence[str]) -> list[str]:
    """The words after `ictal`. `found` is what `inspect` returned, and `given` are the user's own settings."""
    recipe = config or _FIRST_CONFIGS.get(found["layout"])
    if not recipe and found["unlabelled"] == found["recordings"]:
        return ["detect", paths[0]]

    if found["seizures"] and not found["are_patients_known"]:
        return ["inspect", *paths, *given, "--to", "recordings.csv"]

    n_lacking = sum(len(file["channels"]) < _LEAST_CHANNELS for file in found["files"])
    has_own_channels = bool(recipe) or any(word.startswith("--signal.") for word in given)
    needs_any = not has_own_channels and n_lacking > len(found["files"]) / 2
    if recipe:
        words = ["--config", recipe]
    elif found["seizures"]:
        words = ["--config", "detection"]
    else:
        words = ["--model", "starter"]
    words += ["--data", *paths, *given]
    if needs_any:
        words += ["--signal.channels", "any"]
    if found["unreadable"] or (n_lacking and not has_own_channels and not needs_any):
        words.append("--skip-bad")
    if found["seizures"] and recipe in (None, "detection", "prediction"):
        words += _for_training(found)
    return ["evaluate", *words, "--out", "runs/first"]
