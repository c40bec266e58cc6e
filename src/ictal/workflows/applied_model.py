"""Applying a stored model to labelled recordings, to test it (`evaluate --model`) or to tune its threshold."""

from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ictal.config.loading import Overrides, load_config
from ictal.config.schema import Config, DataConfig
from ictal.data.fingerprints import signal_digest, signal_stamp
from ictal.datasets.loading import DataInput
from ictal.deployment.runtime import OnnxModel
from ictal.inference.decision import Decision
from ictal.inference.events import GAP_TOLERANCE_S
from ictal.inference.predictions import Predictions, predict_with_pipeline
from ictal.preprocessing.windows import Windows, load_windows
from ictal.runs.resume import describe_data, hold_run, refuse_foreign_out
from ictal.runs.run import Run
from ictal.utils.errors import IctalError
from ictal.utils.files import hash_values
from ictal.workflows.plan import announce, describe_windows

_WHOLE_RECORDINGS: Overrides = {"task.sample_s": {}, "task.before_onset_s": None, "windows.train_shifts": 1}


def applied_config(model: OnnxModel, overrides: Overrides, to_test: bool = False) -> Config:
    """Return the model's own settings, with the user's way of reading labels and any other choice of channels.

    If the config is `to_test` the model, it may also name the test set.
    """
    stored = load_config(model.card.config.model_copy(update={"data": DataConfig()}), _WHOLE_RECORDINGS)
    if stored.split.name == "official":  # that was its training's; whom it is applied to is the user's choice
        stored = load_config(stored, {"split.name": "auto"})
    config = load_config(stored, overrides)
    if to_test:
        stored.split = stored.split.with_test_set_of(config.split)
    if config.signal.channels != stored.signal.channels:
        stored = load_config(stored, {"signal.channels": model.signal_with(config.signal.channels).channels})
    for section in Config.model_fields.keys() - {"data", "cache"}:
        if getattr(config, section) != getattr(stored, section):
            raise IctalError(
                f"{model.name}: is finished, so '{section}' cannot be changed. "
                "Only data settings and signal.channels apply."
            )
    return config


@dataclass
class AppliedModel:
    """A stored model, and the windows that it would score in some labelled recordings."""

    model: OnnxModel
    config: Config
    windows: Windows
    stretches: list[np.ndarray] | None = None  # each fold's rows, if not everything is tested as one fold

    @classmethod
    def read(cls, model: OnnxModel, data: DataInput, overrides: Overrides, to_test: bool = False) -> "AppliedModel":
        """Read the labels of `data`, and cut it into the windows that `detect` would score."""
        config = applied_config(model, overrides, to_test)
        cutter_for = partial(model.cutter, signal=config.signal)
        return cls(model, config, load_windows(config, data, to_train=False, cutter_for=cutter_for))

    @property
    def rows(self) -> np.ndarray:
        """Return all rows of the window table."""
        return np.arange(len(self.windows.table))

    def rows_like(self, other: Windows, rows: np.ndarray) -> np.ndarray:
        """Return the rows that span the same time of each recording as the sorted `rows` of an `other` window table."""
        numbers = {recording.name: number for number, recording in enumerate(self.windows.recordings)}
        recordings = self.windows.table["recording"].to_numpy()
        starts_s = self.windows.table["start_s"].to_numpy()
        parts = []
        for number, other_rows in other.by_recording(rows):
            first_s, last_s = other.table["start_s"].to_numpy()[other_rows[[0, -1]]]
            first, stop = np.searchsorted(recordings, numbers[other.facts[number].name] + np.array([0, 1]))
            bounds = np.searchsorted(starts_s[first:stop], [first_s - GAP_TOLERANCE_S, last_s + GAP_TOLERANCE_S])
            parts.append(np.arange(*(first + bounds)))
        return np.sort(np.concatenate(parts))

    def scan(self, decision: Decision | None = None, progress_folder: Path | None = None) -> Predictions:
        """Compute every window's calibrated probabilities as `detect` does; with a `decision`, its events too."""
        kept = (progress_folder, self.model.key(self.config.signal, decision)) if progress_folder else None
        return predict_with_pipeline(self.model.piped(decision), self.model.explainer, self.windows, kept)


def apply_to_new_patients(
    model: Any, data: DataInput, overrides: Overrides, other_people: bool, **export_options: Any
) -> AppliedModel:
    """Open a stored `model` and read `data` for a test. Patients who shaped its weights or threshold are refused."""
    applied = AppliedModel.read(OnnxModel(model, **export_options), data, overrides, to_test=True)
    applied.model.card.provenance.refuse_as_test(applied.windows, applied.rows, f"{applied.model.name}:", other_people)
    return applied


def plan_for(applied: AppliedModel) -> dict[str, str]:
    """Return the lines of the test's plan, by topic."""
    device = applied.model.session.get_providers()[0].removesuffix("ExecutionProvider")
    model = f"{applied.model.name}, without training, in ONNX Runtime on {device}"
    return describe_windows(applied.windows) | {"model": model}


def open_test_run(applied: AppliedModel, out: Path, overwrite: bool, is_planned: bool) -> AbstractContextManager[Run]:
    """State the plan unless the run `is_planned` already, and return the hold on a run of one fold in `out`."""
    refuse_foreign_out(out)
    if not is_planned:
        announce(plan_for(applied))
    windows = applied.windows
    card = applied.model.card
    contents = [applied.model.digest, *(signal_digest(recording, probe=True) for recording in windows.recordings)]
    data = describe_data(applied.config, windows, contents, "model", 1)
    if applied.stretches:
        data.split, data.folds = "model-on-stretches", len(applied.stretches)
    data.model = Path(applied.model.name).name
    data.model_digest = applied.model.digest
    data.model_has_unknown_patients = card.provenance.has_unknown_patients
    data.namesakes = windows.patients_among(card.provenance.people)
    for recording in windows.recordings:
        files = recording.source.files
        data.files[recording.name] = hash_values(str(files[0].resolve())) if files else "", signal_stamp(recording)
    return hold_run(out, applied.config, data, overwrite)
