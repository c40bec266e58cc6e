"""Reading a run or a comparison of an earlier release as if it were today's. Nothing in its folder is changed."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import yaml

from ictal.config.schema import Config
from ictal.metrics.scores import tabulate_unscored, too_short_recordings
from ictal.models.card_upgrade import upgrade_decision
from ictal.runs.records import RUN_FORMAT, DataRecord, FoldRecord
from ictal.utils.errors import require_format
from ictal.utils.files import read_json

COMPARISON_FORMAT = 2


def upgrade_data(data: dict[str, Any], where: object) -> dict[str, Any]:
    """Upgrade the content of `data.json`."""
    version = data.get("format_version")
    require_format(version, RUN_FORMAT, where)
    if version == RUN_FORMAT:
        return data
    each_alone = data.get("each_alone") is not False  # no file continued another before that key
    return data | {"format_version": RUN_FORMAT, "each_alone": each_alone, "can_be_continued": False}


def upgrade_fold(record: dict[str, Any]) -> dict[str, Any]:
    """Upgrade the content of `fold.json`."""
    return record | {"decision": upgrade_decision(record["decision"])}


def unscored_between(predictions: pd.DataFrame, record: FoldRecord, data: DataRecord, config: Config) -> pd.DataFrame:
    """Rebuild a fold's `unscored.csv`, which the first releases did not write, from the time that its windows leave."""
    split = data.split_kind
    too_short = too_short_recordings(data.recordings, set(record.test_patients), config, split)
    no_causes = np.full(len(predictions), None)
    step_s = record.decision.step_s
    return tabulate_unscored(predictions, no_causes, too_short, data.recordings, split, step_s, record.fold)


def upgrade_comparison(manifest: dict[str, Any], folder: Path) -> dict[str, Any]:
    """Upgrade the content of `comparison.json`. Where it lists no runs, their folders' names say what was varied."""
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


def tested_on_other_data(config_path: Path) -> bool:
    """Tell whether a `config.yaml` from before version 6, which names no test patients, is of a `--test-data` run."""
    record = config_path.with_name("data.json")
    return record.is_file() and read_json(record).get("split") == "external"
