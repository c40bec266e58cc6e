"""`ictal evaluate --model`: a finished model on new patients, as a run like any other. It needs no torch."""

from pathlib import Path
from typing import Any

import numpy as np

from ictal.base.errors import IctalError, some
from ictal.base.files import digest
from ictal.config.loading import Overrides
from ictal.corpora.dataset import Data
from ictal.corpora.related import signal_digest, signal_stamp
from ictal.evaluation.records import FoldRecord
from ictal.inference.runtime import OnnxModel
from ictal.pipeline.progress import PROGRESS_FOLDER
from ictal.runs.run import Run, is_finished
from ictal.runs.starting import describe_data, refuse_foreign_out, start_run
from ictal.workflows.applied_model import AppliedModel
from ictal.workflows.planning import announce, describe_windows


def apply_to_new_people(
    model: Any, data: Data, overrides: Overrides, other_people: bool, **export_options: Any
) -> AppliedModel:
    """Refuses patients who had a say in the model's weights or threshold."""
    applied = AppliedModel.read(OnnxModel(model, **export_options), data, overrides)
    provenance = applied.model.card.provenance
    for people, verb in ((provenance.trained_people, "trained"), (provenance.tuned_people, "tuned")):
        seen = applied.windows.patients_among(people)
        if seen and not other_people:
            raise IctalError(
                f"{applied.model.name}: was {verb} on {some(seen)}, so they cannot test it. Leave them out with "
                "--data.exclude, or if these are other people with the same names, pass --other-people."
            )
    return applied


def plan_for(applied: AppliedModel) -> dict[str, str]:
    """The plan's lines, by topic."""
    device = applied.model.session.get_providers()[0].removesuffix("ExecutionProvider")
    model = f"{applied.model.name}, as it is, in ONNX Runtime on {device}; nothing is trained"
    return describe_windows(applied.windows) | {"model": model}


def assess(applied: AppliedModel, out: Path, overwrite: bool, is_planned: bool = False) -> Run:
    """Score the recordings, and write a run of one fold to `out`."""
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
    newest_s = 0.0
    for recording in windows.recordings:
        files = recording.source.files
        data.files[recording.name] = digest(str(files[0].resolve())) if files else "", signal_stamp(recording)
        newest_s = max([newest_s, *(file.stat().st_mtime for file in files if file.exists())])
    run = start_run(out, applied.config, data, overwrite, newest_s)
    tested = None if is_finished(run, 0) else applied.scan(card.decision, out / PROGRESS_FOLDER)
    # Only now, as these take seconds to import, and a run that is stopped keeps no more than it has scanned.
    from ictal.reporting.run_page import write_run_report
    from ictal.runs.results import finish_fold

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
    write_run_report(run)
    return run
