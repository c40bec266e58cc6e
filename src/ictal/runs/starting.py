"""Starting a run folder, or finding that it holds the same run and can go on."""

import platform
import shutil
import time
from importlib.metadata import version
from pathlib import Path
from typing import Any

import yaml
from filelock import FileLock

from ictal.base.errors import IctalError
from ictal.base.files import digest, plain, read_json, refuse_foreign_folder, write_json, write_text
from ictal.base.version import __version__
from ictal.config.schema import CONFIG_FORMAT, Config
from ictal.runs.run import RUN_FORMAT, Run, data_of
from ictal.windows.cache import Cache
from ictal.windows.labelled import Windows

_PACKAGES = (
    "torch",
    "torchvision",
    "lightning",
    "numpy",
    "scipy",
    "scikit-learn",
    "ssqueezepy",
    "timescoring",
)
_OWN_FILES = ("metrics.json", "predictions.csv", "report.html", "config.yaml")
LOCK_FILE = ".lock"
_WAIT_S = 1800


def describe_data(windows: Windows, cache: Cache, split: str, n_folds: int) -> dict[str, Any]:
    """What a report needs to know about the data, and a hash that changes when any of it does."""
    recordings = [
        {
            "name": recording.name,
            "patient": patient,
            "duration_s": recording.duration_s,
            "recorded_s": recording.recorded_s,
            "seizures": None if recording.seizures is None else [seizure[:2] for seizure in recording.seizures],
            "timeline": timeline,
            "offset_s": offset,
        }
        for recording, patient, (timeline, offset) in zip(
            windows.recordings, windows.patients, windows.places, strict=True
        )
    ]
    contents = [cache.content(recording) for recording in windows.recordings]
    return {
        "format_version": RUN_FORMAT,
        "digest": digest(recordings, contents, windows.labels.tobytes().hex(), windows.external),
        "split": split,
        "folds": n_folds,
        "classes": windows.classes,
        "patients_known": windows.patients_known,
        "simulated": any(recording.source.is_simulated for recording in windows.recordings),
        "skipped": windows.skipped,
        "recordings": recordings,
    }


def _flatten(config: Config) -> dict[str, Any]:
    """The settings that can change a result, by dotted key."""
    values = config.model_dump(mode="json", exclude={"cache": True, "train": {"workers"}, "data": {"table"}})
    sections = {name: value if isinstance(value, dict) else {"": value} for name, value in values.items()}
    return {f"{name}.{key}".rstrip("."): value for name, keys in sections.items() for key, value in keys.items()}


def _difference(run: Run, config: Config, data: dict[str, Any]) -> str | None:
    before, now = _flatten(run.config), _flatten(config)
    for key in before | now:
        if before.get(key) != now.get(key):
            return f"{key} was {before.get(key)}, now {now.get(key)}"
    if data_of(run)["split"] != data["split"]:
        return "made by another command"
    return None if data_of(run)["digest"] == data["digest"] else "its recordings or labels differ"


def _holds_run(out: Path) -> bool:
    try:
        return {"format_version", "digest", "folds"} <= set(read_json(out / "data.json"))
    except (OSError, IctalError, TypeError):
        return False


def start_run(out: Path, config: Config, data: dict[str, Any], overwrite: bool) -> Run:
    """`overwrite` deletes only what ictal wrote, and a folder of other files is never used."""
    refuse_foreign_folder(out, is_ours=_holds_run(out))
    out.mkdir(parents=True, exist_ok=True)
    with FileLock(out / LOCK_FILE):
        if (out / "config.yaml").exists() and not overwrite:
            difference = _difference(Run(out), config, data)
            if difference:
                raise IctalError(
                    f"{out}: already holds a different run ({difference}). Choose another --out, or pass --overwrite."
                )
            return Run(out)
        for name in _OWN_FILES:
            (out / name).unlink(missing_ok=True)
        if (out / "folds").exists():
            shutil.rmtree(out / "folds")
        write_json(out / "data.json", data)
        versions = {"ictal": __version__, "python": platform.python_version()} | {p: version(p) for p in _PACKAGES}
        record = {
            "format_version": CONFIG_FORMAT,
            **config.model_dump(mode="json"),
            "run": {"versions": versions},
        }
        write_text(out / "config.yaml", yaml.safe_dump(plain(record), sort_keys=False, allow_unicode=True))
    return Run(out)


def wait_for_run(out: Path) -> Run:
    """For a worker process: the folder, once the main process has started it."""
    for _ in range(_WAIT_S):
        if (out / "config.yaml").exists():
            break
        time.sleep(1)
    return Run(out)
