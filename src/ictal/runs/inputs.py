"""Hashes of what a run reads besides its recordings and their labels: sidecars, and the files that settings name."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ictal.config.schema import Config
from ictal.data.recording import Recording
from ictal.utils.files import hash_file, hash_values


def _weight_files(config: Config) -> dict[str, Path]:
    """Return the files of the initial weights, by config key."""
    model = config.model
    if not model.init and not isinstance(model.pretrained, str):
        return {}
    from ictal.models.initial_weights import find_weights  # only now, as these import torch
    from ictal.models.weights import find_pretrained

    files = {}
    if model.init:
        files["model.init"] = find_weights(model.init)
    if model.pretrained and isinstance(model.pretrained, str):
        files["model.pretrained"] = find_pretrained(model.pretrained)
    return files


def _files_in_options(config: Config) -> dict[str, Path]:
    """Return the files that are given to custom components, such as a network's own weights, by config key."""
    files: dict[str, Path] = {}
    for key, options in config.by_dotted_key().items():
        if key.endswith("options") and key != "train.callback_options":  # a callback's files are its outputs
            files |= {f"{key}.{name}": Path(value) for name, value in options.items() if _names_a_file(value)}
    return files


def _names_a_file(value: Any) -> bool:
    try:
        return isinstance(value, str) and Path(value).is_file()
    except OSError:  # a text that is too long for a path
        return False


def _sidecar_corrections(recordings: Sequence[Recording]) -> list[Any]:
    """List what sidecars say of the signals, for each recording that they correct."""
    return [
        [recording.name, sorted(recording.bad_signals), recording.units, recording.kinds]
        for recording in recordings
        if recording.bad_signals or recording.units or recording.kinds
    ]


def hash_inputs(
    config: Config, recordings: Sequence[Recording], validation_patients: Sequence[str] = ()
) -> dict[str, str]:
    """Hash each further input of a run by its content. The keys name the inputs in messages."""
    files = _weight_files(config) | _files_in_options(config)
    hashes = {key: hash_file(path) for key, path in files.items() if path.is_file()}
    if corrections := _sidecar_corrections(recordings):
        hashes["channels.tsv"] = hash_values(corrections)
    if validation_patients:  # the data's own split may name them
        hashes["the validation set"] = hash_values(validation_patients)
    return hashes
