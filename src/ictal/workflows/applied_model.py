"""A stored model on somebody's labelled recordings, to be tested or tuned."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ictal.core.errors import IctalError
from ictal.core.files import digest
from ictal.core.loading import Overrides, load_config
from ictal.core.schema import Config, DataConfig
from ictal.data.copies import signal_digest, signal_stamp
from ictal.data.dataset import Data
from ictal.deployment.runtime import OnnxModel
from ictal.detection.decision import Decision
from ictal.detection.predictions import Predictions, scan_rows
from ictal.detection.progress import PROGRESS_FOLDER
from ictal.evaluation.run import Run
from ictal.evaluation.run_folder import is_finished
from ictal.evaluation.starting import describe_data, refuse_foreign_out, start_run
from ictal.evaluation.stored_types import FoldRecord
from ictal.signal.labelled import Windows, load_windows
from ictal.workflows.plan import announce, describe_windows

_WHOLE_RECORDINGS: Overrides = {"task.sample_s": {}, "task.before_onset_s": None, "windows.train_shifts": 1}


def applied_config(model: OnnxModel, overrides: Overrides) -> Config:
    """The model's own settings, with the user's way of reading labels, and perhaps other channels."""
    own = load_config(model.card.config.model_copy(update={"data": DataConfig()}), _WHOLE_RECORDINGS)
    config = load_config(own, overrides)
    if config.signal.channels != own.signal.channels:
        own = load_config(own, {"signal.channels": model.signal_with(config.signal.channels).channels})
    for section in Config.model_fields.keys() - {"data", "cache"}:
        if getattr(config, section) != getattr(own, section):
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

    @classmethod
    def read(cls, model: OnnxModel, data: Data, overrides: Overrides) -> "AppliedModel":
        """Cut `data` as `detect` would."""
        config = applied_config(model, overrides)
        cutter_for = partial(model.cutter, signal=config.signal)
        return cls(model, config, load_windows(config, data, to_train=False, cutter_for=cutter_for))

    def scan(self, decision: Decision | None = None, progress_folder: Path | None = None) -> Predictions:
        """Every window's calibrated probabilities as `detect` computes them; with a `decision`, its events too."""
        kept = (progress_folder, self.model.key(self.config.signal, decision)) if progress_folder else None
        return scan_rows(self.model.piped(decision), self.windows, np.arange(len(self.windows.table)), kept=kept)


def apply_to_new_people(
    model: Any, data: Data, overrides: Overrides, other_people: bool, **export_options: Any
) -> AppliedModel:
    """Refuses patients who had a say in the model's weights or threshold."""
    applied = AppliedModel.read(OnnxModel(model, **export_options), data, overrides)
    rows = np.arange(len(applied.windows.table))
    applied.model.card.provenance.refuse_as_test(applied.windows, rows, f"{applied.model.name}:", other_people)
    return applied


def plan_for(applied: AppliedModel) -> dict[str, str]:
    """The plan's lines, by topic."""
    device = applied.model.session.get_providers()[0].removesuffix("ExecutionProvider")
    model = f"{applied.model.name}, as it is, in ONNX Runtime on {device}; nothing is trained"
    return describe_windows(applied.windows) | {"model": model}


def assess(applied: AppliedModel, out: Path, overwrite: bool, is_planned: bool = False) -> Run:
    """Score the recordings, as the one fold of a run in `out`."""
    refuse_foreign_out(out)
    if not is_planned:
        announce(plan_for(applied))
    windows = applied.windows
    card = applied.model.card
    contents = [applied.model.digest, *(signal_digest(recording, probe=True) for recording in windows.recordings)]
    data = describe_data(applied.config, windows, contents, "model", 1)
    data.model = Path(applied.model.name).name
    data.model_digest = applied.model.digest
    data.namesakes = windows.patients_among(card.provenance.people)
    for recording in windows.recordings:
        files = recording.source.files
        data.files[recording.name] = digest(str(files[0].resolve())) if files else "", signal_stamp(recording)
    run = start_run(out, applied.config, data, overwrite)
    tested = None if is_finished(run, 0) else applied.scan(card.decision, out / PROGRESS_FOLDER)
    # Only now, as this takes seconds to import, and a run that is stopped keeps no more than it has scanned.
    from ictal.evaluation.run_tables import finish_fold

    if tested:
        rows = np.arange(len(windows.table))
        record = FoldRecord(
            fold=0,
            train_patients=card.provenance.patients,
            validation_patients=card.provenance.tuned_on,
            test_patients=windows.patients_in(rows),
            decision=card.decision,
        )
        finish_fold(run, windows, record, rows, tested)
    return run
