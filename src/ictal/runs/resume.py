"""Starting a run in a folder, or resuming the run that it holds if settings, code and data are the same."""

import platform
import shutil
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

import yaml

from ictal.config.plugins import plugin_digest
from ictal.config.schema import BASE_BATCH, CONFIG_FORMAT, Config, Marker
from ictal.inference.resume import PROGRESS_FOLDER
from ictal.preprocessing.windows import Windows
from ictal.runs.folder import INITIAL_FOLDER, LOCK_FILE, PAPER_FOLDER
from ictal.runs.inputs import hash_inputs
from ictal.runs.records import Batching, DataRecord
from ictal.runs.repeating import summarise_data
from ictal.runs.run import Run
from ictal.utils.errors import IctalError, join_some
from ictal.utils.files import (
    hash_values,
    outdated_path,
    read_json,
    refuse_foreign_folder,
    to_json_types,
    write_json,
    write_text,
)
from ictal.utils.invocation import current_command
from ictal.utils.locks import locked, refuse_if_in_use, working_in
from ictal.utils.terminal import format_count, log
from ictal.utils.version import __version__

_PACKAGES = (
    "torch",
    "torchvision",
    "lightning",
    "numpy",
    "scipy",
    "scikit-learn",
    "ssqueezepy",
    "timescoring",
    "onnxruntime",
    "timm",
    "braindecode",
)
_RESULT_FILES = (
    "metrics.json",
    "predictions.csv",
    "seizures.csv",
    "alarms.csv",
    "unscored.csv",
    "report.html",
    "config.yaml",
)
_SHARED_WITHIN_S = 70  # a network file system may hide a new file for a minute


def describe_data(config: Config, windows: Windows, contents: list[str], split: str, n_folds: int) -> DataRecord:
    """Return the content of a new run's `data.json`. `contents` holds a hash of each recording's bytes."""
    recordings = [facts.model_dump() for facts in windows.facts]
    return DataRecord(
        digest=hash_values(recordings, contents, windows.labels.tobytes().hex(), windows.external),
        split=split,
        folds=n_folds,
        classes=list(windows.classes),
        patients_known=windows.patients_known,
        doubt_about_patients=windows.doubt_about_patients,
        simulated=windows.is_simulated,
        skipped=windows.skipped,
        problems=windows.problems,
        recordings=windows.facts,
        each_alone=config.data.each_alone,
        summary=summarise_data(windows),
        inputs=hash_inputs(config, windows.recordings, windows.validation_patients),
        code={name: plugin_digest(name, config.plugins()) for _, name in config.plugins() if not name.is_stored},
    )


def settings_that_matter(config: Config) -> dict[str, Any]:
    """Return the settings that must stay the same for a run to be continued, by dotted key."""
    return config.by_dotted_key(without=Marker.NO_EFFECT | Marker.IN_DATA_DIGEST) | {"split.refit": config.split.refits}


def _difference(run: Run, config: Config, data: DataRecord) -> str | None:
    """Say why the stored `run` cannot go on with this `config` and `data`; None if it can."""
    before = settings_that_matter(run.config)
    now = settings_that_matter(config)
    for key in before | now:
        if before.get(key) != now.get(key):
            return f"{key} was {before.get(key)}, now {now.get(key)}"
    if run.data.split != data.split:
        return "made by another command"
    if run.config.split.test_patients not in ([], config.split.test_patients):
        return f"its test patients were {join_some(run.config.split.test_patients)}"
    if changed := [name for name, source in data.code.items() if run.data.code.get(name, source) != source]:
        return f"the code or the values that define {changed[0]} have changed"
    if unknown := [name for name, source in data.code.items() if not source]:
        return f"whether {unknown[0]} has changed cannot be told"
    if run.data.classes != data.classes:
        return f"its classes were {', '.join(run.data.classes)}"
    changed = [name for name in run.data.inputs | data.inputs if run.data.inputs.get(name) != data.inputs.get(name)]
    if changed and not _has_grown(run.data, data):
        return f"the content of {changed[0]} is not what it was"
    if run.data.digest == data.digest:
        if run.data.avoids_overlap != data.avoids_overlap:
            return "an earlier release assigned its overlapping windows to the folds in another way"
        return _other_batching(run.data.batching, data.batching, config)
    if data.model_digest and run.data.model_digest != data.model_digest:
        return "of another model"
    was_continued = any(facts.follows for facts in run.data.recordings)
    is_continued = any(facts.follows for facts in data.recordings)
    if is_continued and not was_continued and run.data.each_alone:
        return "it scored each file alone, as --each-alone does"
    if was_continued and data.each_alone:
        return "it was made without --each-alone"
    return None if _has_grown(run.data, data) else "its recordings, labels or model differ"


def _other_batching(before: Batching | None, now: Batching | None, config: Config) -> str | None:
    """Say how the steps of a fold that is trained now would differ from those of the run's other folds."""
    if now is None:
        return None
    if before is None:  # up to 0.2.0, an automatic batch grew later, and every process took a whole one
        is_as_then = config.train.batch_size != "auto" or now == Batching(processes=1, windows=BASE_BATCH)
        return None if is_as_then else "an earlier release chose its batch size in another way"
    if before.windows == now.windows:
        return None
    return (
        f"it began with {format_count(before.processes, 'process', 'processes')} and {before.windows} windows a step, "
        f"and {now.processes} would now take {now.windows}"
    )


def _has_grown(before: DataRecord, now: DataRecord) -> bool:
    """Tell whether one stored model is tested again on the same files, of which some are new or have changed."""
    if not before.model_digest or before.model_digest != now.model_digest:
        return False
    return all(path and name in now.files and now.files[name][0] == path for name, (path, _) in before.files.items())


def _versions() -> dict[str, str]:
    versions = {"ictal": __version__, "python": platform.python_version()}
    for package in _PACKAGES:
        with suppress(PackageNotFoundError):  # testing an ONNX file needs no torch
            versions[package] = version(package)
    return versions


def refuse_foreign_out(out: Path) -> None:
    """Refuse a folder that holds other files than a run's."""
    refuse_foreign_folder(out, is_ours=holds_run(out))


def holds_run(out: Path) -> bool:
    try:
        return {"format_version", "digest", "folds"} <= set(read_json(out / "data.json"))
    except (OSError, IctalError, TypeError):
        return False


def _is_up_to_date(out: Path, config: Config, data: DataRecord) -> bool:
    """Tell whether the run in `out` is this very run, or a stored model's on files that have changed. Refuse others."""
    stored = Run(out)
    if not stored.data.can_be_continued:
        raise IctalError(
            f"{out}: an earlier release began this run, so it cannot be continued. 'ictal report' shows its "
            "finished folds. Choose another --out, or pass --overwrite."
        )
    if difference := _difference(stored, config, data):
        raise IctalError(
            f"{out}: already holds a different run ({difference}). Choose another --out, or pass --overwrite."
        )
    if (stored.data.digest, stored.data.files, stored.data.inputs) == (data.digest, data.files, data.inputs):
        return True
    log.info("%s: its recordings or labels have changed, so it is brought up to date", out)
    return False


def _start_afresh(out: Path, config: Config, data: DataRecord, overwrite: bool) -> None:
    """Clear `out` of any run's results, and write the new run's `data.json` and `config.yaml`."""
    refuse_if_in_use(out)
    if overwrite:
        shutil.rmtree(out / PROGRESS_FOLDER, ignore_errors=True)
    elif (out / "metrics.json").exists():
        kept = shutil.copytree(out, outdated_path(out / "run"), ignore=shutil.ignore_patterns(".*", "*.outdated*"))
        log.info("Its earlier results are kept in %s", kept)
    for name in _RESULT_FILES:
        (out / name).unlink(missing_ok=True)
    for name in ("folds", INITIAL_FOLDER, PAPER_FOLDER):
        if (out / name).exists():
            shutil.rmtree(out / name)
    write_json(out / "data.json", data.model_dump())
    entry = {"command": current_command(), "versions": _versions(), "data": data.summary}
    if data.model:
        entry["tested"] = "scores" if data.split == "scores" else "model"
    record = {
        "format_version": CONFIG_FORMAT,
        **config.model_dump(mode="json"),
        "run": entry,
    }
    write_text(out / "config.yaml", yaml.safe_dump(to_json_types(record), sort_keys=False, allow_unicode=True))


@contextmanager
def hold_run(out: Path, config: Config, data: DataRecord, overwrite: bool) -> Iterator[Run]:
    """Start a run in `out`, or join the same run if `out` has it already, and hold it until the block ends.

    Jobs with the same run share it, and none can start it afresh while another holds it.
    `overwrite` deletes only what ictal wrote, and a folder of other files is never used.
    A stored model's run starts again if its files have changed, but keeps the scans that still hold.
    """
    refuse_foreign_out(out)
    out.mkdir(parents=True, exist_ok=True)
    with ExitStack() as held:
        with locked(out / LOCK_FILE, "writing this run"):
            if overwrite or not (out / "config.yaml").exists() or not _is_up_to_date(out, config, data):
                _start_afresh(out, config, data, overwrite)
            held.enter_context(working_in(out))
        yield Run(out)


def open_started_run(out: Path) -> Run:
    """Open the run that the main process has started, waiting for it to show on a shared file system."""
    for second in range(_SHARED_WITHIN_S):
        if (out / "config.yaml").exists():
            return Run(out)
        if second == 3:
            log.error("Waiting for %s to show on this node.", out)
        time.sleep(1)
    raise IctalError(f"{out}: the first process has written it, but this node cannot see it. Use a shared folder.")
