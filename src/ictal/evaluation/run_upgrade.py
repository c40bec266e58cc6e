"""A run folder or a comparison of an earlier release, as today's. Nothing in the folder is changed."""

import re
from pathlib import Path
from typing import Any

import pandas as pd
import yaml

from ictal.core.errors import require_format
from ictal.core.schema import Config
from ictal.detection.card_upgrade import upgrade_decision
from ictal.detection.coverage import find_unscored
from ictal.detection.window_scores import tested_span
from ictal.evaluation.run_results import UNSCORED_COLUMNS
from ictal.evaluation.stored_types import RUN_FORMAT, DataRecord, FoldRecord

COMPARISON_FORMAT = 2


def upgrade_data(data: dict[str, Any], where: object) -> dict[str, Any]:
    """The content of `data.json`."""
    version = data.get("format_version")
    require_format(version, RUN_FORMAT, where)
    if version == RUN_FORMAT:
        return data
    each_alone = data.get("each_alone") is not False  # no file continued another before that key
    return data | {"format_version": RUN_FORMAT, "each_alone": each_alone, "can_be_continued": False}


def upgrade_fold(record: dict[str, Any]) -> dict[str, Any]:
    """The content of `fold.json`."""
    return record | {"decision": upgrade_decision(record["decision"])}


def unscored_between(predictions: pd.DataFrame, record: FoldRecord, data: DataRecord, config: Config) -> pd.DataFrame:
    """The rows of a fold's `unscored.csv`, which the first releases did not write: what its windows leave."""
    step_s = record.decision.step_s
    by_recording = dict(iter(predictions.groupby("recording")))
    rows = []
    for facts in data.recordings:
        windows = by_recording.get(facts.name, predictions[:0])[["start_s", "end_s"]].to_numpy(float)
        is_too_short = facts.patient in record.test_patients and facts.recorded_s < config.windows.length_s
        if len(windows) or (data.split_kind.tests_new_patients and is_too_short):
            span = tested_span(facts, windows[:, 0], windows[:, 1], step_s, data.split_kind)
            for own in find_unscored(windows, [None] * len(windows), step_s, span):
                rows.append((facts.patient, facts.name, own.start_s, own.end_s, record.fold, own.cause))
    return pd.DataFrame(rows, columns=UNSCORED_COLUMNS)


def upgrade_comparison(manifest: dict[str, Any], folder: Path) -> dict[str, Any]:
    """The content of `comparison.json`. Where it lists no runs, their folders' names say what was varied."""
    require_format(manifest.get("format_version"), COMPARISON_FORMAT, folder)
    if "runs" in manifest:
        return manifest
    keys = manifest["vary"]
    pattern = ",".join(f"{re.escape(key)}=(.*)" for key in keys)
    runs = {}
    for record in sorted(folder.glob("*/data.json")):
        name = record.parent.name
        if values := re.fullmatch(pattern, name):
            runs[name] = dict(zip(keys, map(yaml.safe_load, values.groups()), strict=True))
        else:
            runs[name] = {"model": name}
    return manifest | {"runs": runs}
