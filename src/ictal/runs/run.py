"""A run folder: reading it, starting it, and finding that it holds the same run and can go on."""

import platform
import shutil
import time
from contextlib import suppress
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import yaml
from pydantic import BaseModel, ValidationError

from ictal.base.errors import IctalError, require_format
from ictal.base.files import PathLike, digest, plain, read_json, refuse_foreign_folder, write_json, write_text
from ictal.base.locks import locked
from ictal.base.spreadsheet import read_csv
from ictal.base.terminal import log
from ictal.base.version import __version__
from ictal.config.loading import load_stored_config
from ictal.config.parts import source_of
from ictal.config.schema import CONFIG_FORMAT, Config
from ictal.evaluation.stored_types import RUN_FORMAT, DataRecord, FoldRecord, Metrics
from ictal.pipeline.progress import PROGRESS_FOLDER
from ictal.windows.labelled import Windows

TEXT_COLUMNS = ("patient", "recording", "label", "predicted")
Record = TypeVar("Record", bound=BaseModel)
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
_OWN_FILES = (
    "metrics.json",
    "predictions.csv",
    "seizures.csv",
    "alarms.csv",
    "unscored.csv",
    "report.html",
    "config.yaml",
)
_WITHOUT_EFFECT = ("cache.", "train.workers", "train.compile", "trainer.devices", "trainer.logger")
_SEEN_IN_THE_DATA = ("data.table", "data.each_alone", "data.patients_from")  # its digest has whatever they change
LOCK_FILE = ".lock"
_SHARED_WITHIN_S = 70  # a network file system may hide a new file for a minute


def _read_record(path: Path, kind: type[Record]) -> Record:
    """A JSON file of the run, checked against its `kind`."""
    values = read_json(path)
    if isinstance(values, dict) and "format_version" in kind.model_fields:
        require_format(values.get("format_version"), RUN_FORMAT, path.parent)
    try:
        return kind.model_validate(values)
    except ValidationError as error:
        raise IctalError(f"{path}: is not as ictal wrote it. Restore it, or run again with --overwrite.") from error


class Run:
    """A run folder, as `evaluate` or `train` wrote it. Opening one runs no code that it names.

    Args:
        path: The folder.

    Returns:
        The run, with `path`, `config`, `metrics`, `predictions` and `load_model`.

    Example:
        >>> ictal.Run("runs/all").config.task.name
        'detection'
    """

    def __init__(self, path: PathLike) -> None:
        self.path = Path(path)
        if not (self.path / "data.json").is_file() or not (self.path / "config.yaml").is_file():
            raise IctalError(f"{path}: is not a run folder. Give the --out of 'ictal evaluate' or 'ictal train'.")
        self.data = _read_record(self.path / "data.json", DataRecord)
        self.config: Config = load_stored_config(self.path / "config.yaml")
        self.given: dict[str, Any] = {}  # the user's own parts by key, if the call that returned this had any

    def __repr__(self) -> str:
        return f"Run({str(self.path)!r})"

    @property
    def metrics(self) -> Metrics:
        """The content of `metrics.json`."""
        return read_json(self.path / "metrics.json")

    @property
    def predictions(self) -> pd.DataFrame:
        """The content of `predictions.csv`."""
        return read_csv(self.path / "predictions.csv", TEXT_COLUMNS)

    def load_model(self, fold: int | None = None, *, network: Any = None, trust_code: bool = False) -> Any:
        """Load a fold's model.

        Args:
            fold: Which; by default the first that is finished.
            network: Your own network again, if the run has one.
            trust_code: Import the network that the run names instead.

        Returns:
            A torch module from microvolts to uncalibrated probabilities, or a scikit-learn pipeline.

        Example:
            >>> run = ictal.Run("runs/all")
            >>> run.load_model()(torch.randn(3, 18, run.config.n_times) * 30).shape
            torch.Size([3, 2])
        """
        if self.config.uses_network:
            from ictal.models.checkpoints import load_checkpoint

            model, _ = load_checkpoint(checkpoint_of(self, fold), given_parts(self, network), trust_code)
            return model
        from ictal.features.classifiers import load_classifier

        return load_classifier(fold_folder(self, pick_fold(self, fold)) / "classifier.skops")


def given_parts(run: Run | None, network: Any) -> dict[str, Any]:
    """The user's own parts for loading a model: those that the `run` was made with, and a `network` from Python."""
    given = dict(run.given) if run else {}
    if network is not None:
        given["model.name"] = network
    return given


def fold_folder(run: Run, index: int) -> Path:
    return run.path / "folds" / str(index)


def is_finished(run: Run, index: int) -> bool:
    """`fold.json` is written last, so it vouches for the rest of its folder."""
    return (fold_folder(run, index) / "fold.json").exists()


def finished_folds(run: Run) -> dict[int, FoldRecord]:
    """By index. A run without any is refused."""
    done = [index for index in range(run.data.folds) if is_finished(run, index)]
    if not done:
        raise IctalError(f"{run.path}: has no finished fold. Run its command again; it goes on where it stopped.")
    return {index: _read_record(fold_folder(run, index) / "fold.json", FoldRecord) for index in done}


def fold_files(run: Run, name: str) -> list[Path]:
    """The file of this name in each finished fold that has one."""
    return [path for index in finished_folds(run) if (path := fold_folder(run, index) / name).exists()]


def pick_fold(run: Run, fold: int | None) -> int:
    """`fold` if it is finished; by default the first that is."""
    done = list(finished_folds(run))
    if fold is not None and fold not in done:
        raise IctalError(f"{run.path}: has no finished fold {fold}. Choose from {', '.join(map(str, done))}.")
    return done[0] if fold is None else fold


def checkpoint_of(run: Run, fold: int | None) -> Path:
    """The path of a fold's network."""
    if run.data.model:
        raise IctalError(f"{run.path}: only tested {run.data.model}, and holds no model of its own. Use that one.")
    return fold_folder(run, pick_fold(run, fold)) / "model.ckpt"


def describe_data(config: Config, windows: Windows, contents: list[str], split: str, n_folds: int) -> DataRecord:
    """`contents` holds a hash of each recording's bytes."""
    recordings = []
    for facts in windows.facts:
        left_out = {"source", "seizure_types", "continues"}
        if not facts.follows:  # as runs from before timelines hashed it
            left_out |= {"follows", "gap_s"}
        if not facts.unreviewed:
            left_out.add("unreviewed")
        recordings.append(facts.model_dump(exclude=left_out))
    lengths = (windows.table["end_s"] - windows.table["start_s"]).to_numpy()
    labels = windows.labels[np.isclose(lengths, lengths.max(initial=0))]  # as runs without short windows hashed them
    return DataRecord(
        digest=digest(recordings, contents, labels.tobytes().hex(), windows.external),
        split=split,
        folds=n_folds,
        classes=list(windows.classes),
        patients_known=windows.patients_known,
        simulated=windows.is_simulated,
        skipped=windows.skipped,
        problems=windows.problems,
        recordings=windows.facts,
        each_alone=config.data.each_alone,
        code={name: digest(source_of(key, name)) for key, name in config.own_parts() if not name.is_stored},
    )


def settings_that_matter(config: Config) -> dict[str, Any]:
    """Those that can change a result, by dotted key."""
    values = config.by_dotted_key()
    return {key: value for key, value in values.items() if not key.startswith(_WITHOUT_EFFECT + _SEEN_IN_THE_DATA)}


def _difference(run: Run, config: Config, data: DataRecord) -> str | None:
    before = settings_that_matter(run.config)
    now = settings_that_matter(config)
    for key in before | now:
        if before.get(key) != now.get(key):
            return f"{key} was {before.get(key)}, now {now.get(key)}"
    if run.data.split != data.split:
        return "made by another command"
    if changed := [name for name, source in data.code.items() if run.data.code.get(name, source) != source]:
        return f"the code of {changed[0]} has changed"
    if run.data.digest == data.digest:
        return None
    if data.model_digest and run.data.model_digest not in (None, data.model_digest):
        return "of another model"
    was_continued, is_continued = (any(facts.follows for facts in own.recordings) for own in (run.data, data))
    if is_continued and not was_continued and run.data.each_alone is not False:
        return "it scored each file alone, as --each-alone does"
    if was_continued and data.each_alone:
        return "it was made without --each-alone"
    return None if _has_grown(run.data, data) else "its recordings, labels or model differ"


def _has_grown(before: DataRecord, now: DataRecord) -> bool:
    """Whether one stored model is tested again on the same files, of which some are new or have changed."""
    if not before.model_digest or before.model_digest != now.model_digest:
        return False
    return all(path and name in now.files and now.files[name][0] == path for name, (path, _) in before.files.items())


def _is_outdated(run: Run, data: DataRecord, newest_s: float) -> bool:
    """Whether a stored model's results are of other signal or labels. `newest_s` is when a file last changed."""
    if not data.model_digest:
        return False
    if run.data.model_digest:
        return (run.data.digest, run.data.files) != (data.digest, data.files)
    return newest_s > (run.path / "data.json").stat().st_mtime  # an earlier release kept no stamps


def _versions() -> dict[str, str]:
    versions = {"ictal": __version__, "python": platform.python_version()}
    for package in _PACKAGES:
        with suppress(PackageNotFoundError):  # testing an ONNX file needs no torch
            versions[package] = version(package)
    return versions


def refuse_foreign_out(out: Path) -> None:
    refuse_foreign_folder(out, is_ours=holds_run(out))


def holds_run(out: Path) -> bool:
    try:
        return {"format_version", "digest", "folds"} <= set(read_json(out / "data.json"))
    except (OSError, IctalError, TypeError):
        return False


def start_run(out: Path, config: Config, data: DataRecord, overwrite: bool, newest_s: float = 0.0) -> Run:
    """`overwrite` deletes only what ictal wrote, and a folder of other files is never used.

    A stored model's run starts again if its files have changed, but keeps the scans that still hold.
    """
    refuse_foreign_out(out)
    out.mkdir(parents=True, exist_ok=True)
    with locked(out / LOCK_FILE, "writing this run"):
        if (out / "config.yaml").exists() and not overwrite:
            difference = _difference(Run(out), config, data)
            if difference:
                raise IctalError(
                    f"{out}: already holds a different run ({difference}). Choose another --out, or pass --overwrite."
                )
            if not _is_outdated(Run(out), data, newest_s):
                return Run(out)
            log.info("%s: its recordings or labels have changed, so it is brought up to date", out)
        if overwrite:
            shutil.rmtree(out / PROGRESS_FOLDER, ignore_errors=True)
        for name in _OWN_FILES:
            (out / name).unlink(missing_ok=True)
        if (out / "folds").exists():
            shutil.rmtree(out / "folds")
        write_json(out / "data.json", data.model_dump())
        record = {
            "format_version": CONFIG_FORMAT,
            **config.model_dump(mode="json"),
            "run": {"versions": _versions()},
        }
        write_text(out / "config.yaml", yaml.safe_dump(plain(record), sort_keys=False, allow_unicode=True))
    return Run(out)


def open_started_run(out: Path) -> Run:
    """For another process than the main one, which has started the run."""
    for second in range(_SHARED_WITHIN_S):
        if (out / "config.yaml").exists():
            return Run(out)
        if second == 3:
            log.error("Waiting for %s to show on this node.", out)
        time.sleep(1)
    raise IctalError(f"{out}: the first process has written it, but this node cannot see it. Use a shared folder.")
