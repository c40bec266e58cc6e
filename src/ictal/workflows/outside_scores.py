"""Making a run from the scores of a detector that ictal did not train or run (`evaluate --scores`)."""

import hashlib
import os
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from ictal.config.loading import Overrides, load_config
from ictal.config.schema import Config
from ictal.data.fingerprints import signal_digest
from ictal.datasets.loading import DataInput
from ictal.inference.coverage import GAP, TOO_SHORT
from ictal.inference.decision import Decision
from ictal.inference.predictions import Predictions
from ictal.inference.score_files import in_time_order, match_recordings, read_scores, usual_step_s
from ictal.preprocessing.windows import Windows, load_windows
from ictal.runs.records import FoldRecord
from ictal.runs.results import store_fold, tabulate_fold
from ictal.runs.resume import describe_data, hold_run, refuse_foreign_out
from ictal.runs.run import Run
from ictal.tasks import task_of
from ictal.utils.errors import IctalError, join_some
from ictal.utils.files import PathLike
from ictal.utils.spans import as_spans, overlap_any
from ictal.utils.terminal import log
from ictal.workflows.plan import Plan, announce, describe_windows

NO_SCORE = "no score was given"
# The detector's channels are its own affair: the EEG is read only to draw the mistakes.
_DEFAULTS = {"signal": {"channels": "any", "min_channels": 1}, "decision": {"threshold": 0.5}}
_SECTIONS_THAT_APPLY = {"data", "signal", "task", "decision", "alarms", "cache"}
_FITTED_DECISION_KEYS = ("false_alarms_per_day", "time_in_warning", "criterion", "prior_patients", "recent_level")


def _config_for_scores(overrides: Overrides) -> Config:
    defaults = load_config(_DEFAULTS)
    config = load_config(defaults, overrides)
    defaults.split = defaults.split.with_test_set_of(config.split)
    for section in Config.model_fields.keys() - _SECTIONS_THAT_APPLY:
        if getattr(config, section) != getattr(defaults, section):
            raise IctalError(f"'{section}' is for training, but --scores are finished. Drop that setting.")
    for key in _FITTED_DECISION_KEYS:
        if getattr(config.decision, key) != getattr(defaults.decision, key):
            raise IctalError(f"decision.{key} needs a validation set, and --scores are only tested. Pass --threshold.")
    if not task_of(config).raises_alarms:
        raise IctalError(f"--scores are of seizures, so task.name cannot be '{config.task.name}'. Drop that setting.")
    return config


def _window_table(rows: pd.DataFrame, windows: Windows) -> pd.DataFrame:
    """Return the window table of the scored `rows`, with a column `score`. Rows in a recording's gaps are dropped."""
    parts = []
    for number, part in rows.groupby("number"):
        segments = windows.cutters[number].recording.source.segments
        recorded = as_spans((segment.start_s, segment.start_s + segment.duration_s) for segment in segments)
        part = part.loc[overlap_any(part[["start_s", "end_s"]].to_numpy(), recorded), ["start_s", "end_s", "score"]]
        labels = windows.task.label(number, part["start_s"].to_numpy(), part["end_s"].to_numpy())
        parts.append(part.assign(recording=number, label=labels, scored=True))
    return pd.concat(parts, ignore_index=True)


@dataclass
class OutsideScores:
    """A detector's scores, as the column `score` of the window table of the recordings that they are of."""

    name: str
    config: Config
    windows: Windows
    decision: Decision

    @classmethod
    def read(cls, scores: PathLike | pd.DataFrame, data: DataInput, overrides: Overrides) -> "OutsideScores":
        """Read the scores and the labels of `data`, and give each scored window its class."""
        config = _config_for_scores(overrides)
        if not isinstance(scores, str | os.PathLike | pd.DataFrame):
            raise IctalError(f"scores must be a CSV file or a DataFrame, not {type(scores).__name__}.")
        source = scores if isinstance(scores, pd.DataFrame) else Path(scores)
        where = str(source) if isinstance(source, Path) else "The DataFrame"
        rows = read_scores(source, where)
        windows = load_windows(config, data, to_train=False)

        # Rows of recordings that are left out, such as unlabelled ones, are no mistake.
        known = [*windows.recordings, *windows.left_out]
        paths = {recording.name: (recording.source.files or [Path(recording.name)])[0] for recording in known}
        rows["recording"] = rows["recording"].map(match_recordings(list(rows["recording"].unique()), paths, where))
        durations_s = {recording.name: recording.duration_s for recording in windows.recordings}
        rows = rows[rows["recording"].isin(durations_s)]
        if rows.empty:
            raise IctalError(f"{where}: has no score of a labelled recording. 'ictal inspect' shows their labels.")
        if without_scores := sorted(durations_s.keys() - set(rows["recording"].unique())):
            message = "%s: has no score for %s. Their seizures count as missed; --data.exclude leaves patients out."
            log.warning(message, where, join_some(without_scores, 3))

        rows = in_time_order(rows, durations_s, where)
        decision = Decision.unfitted(config).changed(step_s=usual_step_s(rows))
        name = source.name if isinstance(source, Path) else "a DataFrame"
        return cls(name, config, replace(windows, table=_window_table(rows, windows)), decision)

    def plan(self) -> Plan:
        """Return the lines of the plan, by topic."""
        rule = f"every {self.decision.step_s:g} s, with events from {self.decision.threshold:g} up"
        return describe_windows(self.windows) | {"scores": f"{self.name}: {rule}; nothing is trained"}

    def open_run(self, out: Path, overwrite: bool) -> AbstractContextManager[Run]:
        """State the plan, and return the hold on a run of one fold in `out`."""
        refuse_foreign_out(out)
        announce(self.plan())
        contents = [hashlib.sha256(pd.util.hash_pandas_object(self.windows.table).to_numpy()).hexdigest()]
        contents += [signal_digest(recording, probe=True) for recording in self.windows.recordings]
        data = describe_data(self.config, self.windows, contents, "scores", 1)
        data.model = self.name
        return hold_run(out, self.config, data, overwrite)

    def store_in(self, run: Run) -> None:
        """Store the scores as the one fold of `run`."""
        scores = self.windows.table["score"].to_numpy()
        rows = np.arange(len(scores))
        predicted = Predictions(np.stack([1 - scores, scores], axis=1))
        table = tabulate_fold(run, 0, self.windows, rows, predicted, self.decision)
        table.unscored["cause"] = table.unscored["cause"].replace([GAP, TOO_SHORT], NO_SCORE)
        record = FoldRecord(fold=0, test_patients=sorted(set(self.windows.patients)), decision=self.decision)
        store_fold(run, record, table, self.windows, rows, predicted)
