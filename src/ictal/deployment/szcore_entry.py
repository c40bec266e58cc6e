"""An entry for SzCORE's benchmark: a folder that builds into its image, and the YAML file of its pull request."""

import re
import shutil
import sys
import tempfile
from contextlib import suppress
from datetime import date
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

import yaml

from ictal.deployment.onnx_file import OnnxBundle
from ictal.models.anonymous_card import anonymised
from ictal.models.card import ModelCard
from ictal.tasks import task_of
from ictal.utils.errors import IctalError
from ictal.utils.files import shipped_path, write_text
from ictal.utils.version import __version__

ASKED_FOR = ("authors", "image", "license")
_LONGEST_SHORT_TITLE = 20
_DOCKERFILE = """\
# A detector for SzCORE. It reads /data/$INPUT and writes /output/$OUTPUT, offline, as a user with no home folder.
FROM python:{python}-slim

COPY requirements.txt model.onnx /entry/
COPY ictal /entry/ictal
RUN python -m pip install --no-cache-dir --requirement /entry/requirements.txt && python -m compileall -q /entry/ictal

ENV PYTHONPATH=/entry
USER 10001
CMD python -m ictal detect "/data/$INPUT" --model /entry/model.onnx --out "/output/$OUTPUT" --each-alone --overwrite
"""
_QUESTIONS = """
# Fill in these fields. SzCORE's check fails until they are filled in.
# A list, as in [{given_names: ..., family_names: ..., affiliation: ...}]
authors:
# Where you have pushed the image, as REGISTRY/NAME:TAG
image:
# An SPDX identifier, which the training data must allow
license:
"""


def description_path(folder: Path) -> Path:
    """Return the path of the entry's YAML file, which is named after its folder."""
    return folder / f"{folder.resolve().name}.yaml"


def refuse_used_folder(folder: Path, overwrite: bool) -> None:
    """Refuse a folder that holds anything but an earlier entry, and without `overwrite` also that."""
    if folder.is_file() or any(folder.glob("[!.]*")):
        if not (folder / "ictal/_shipped").is_dir() or (folder / "ictal/_shipped/checkpoints").is_dir():
            raise IctalError(f"{folder}: already holds other files. Choose a new or empty folder for --to.")
        if not overwrite:
            raise IctalError(f"{folder}: an entry already exists there. Choose another --to, or pass --overwrite.")


def _pinned_requirements() -> str:
    """Return the packages that `detect` needs as a requirements file, at the versions that are installed."""
    lines = []
    for line in shipped_path("requirements-detect.txt").read_text(encoding="utf-8").splitlines():
        if name := re.match(r"[\w-]+", line):
            with suppress(PackageNotFoundError):  # onnxruntime-gpu may stand in for onnxruntime
                line = f"{name[0]}=={version(name[0])}"
            lines.append(line)
    return "\n".join([*lines, ""])


def _description(card: ModelCard, name: str) -> str:
    """Return the entry's YAML file: what the model card knows, and empty fields for what only the user knows."""
    config = card.config
    provenance = card.provenance
    taken = "the waveform" if config.uses_waveform else f"{config.transform.name.upper()} images"
    simulated = ", some or all of them simulated" if provenance.simulated else ""
    abstract = (
        f"A {config.model.name} network on {taken} of {config.windows.length_s:g} s windows, made with ictal. "
        f"It was trained on {len(provenance.patients)} subjects{simulated}. "
        f"Its threshold is {card.decision.threshold:.3g}, chosen by {card.decision.chosen_by}."
    )
    corpora = {person.corpus or "data whose name ictal does not know" for person in provenance.people}
    known = {
        "title": name,
        "short_title": name[:_LONGEST_SHORT_TITLE],
        "version": __version__,
        "date_released": date.today().isoformat(),
        "abstract": abstract,
        "datasets": sorted(corpora) or ["unknown"],
    }
    return yaml.safe_dump(known, sort_keys=False, allow_unicode=True) + _QUESTIONS


def _copy_tree(source: Path, target: Path) -> None:
    """Copy a folder of ictal's. Unlike `shutil.copytree`, this stops at the first error and keeps its cause."""
    for path in source.rglob("*"):
        inside = path.relative_to(source)
        if path.is_file() and not {"__pycache__", "_shipped"} & set(inside.parts):
            (target / inside).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(path, target / inside)


def _write_files(bundle: OnnxBundle, folder: Path, name: str) -> None:
    _copy_tree(Path(__file__).parents[1], folder / "ictal")
    _copy_tree(shipped_path("configs"), folder / "ictal/_shipped/configs")
    shutil.copy(shipped_path("LICENSE"), folder / "ictal")
    bundle.write(folder / "model.onnx")
    write_text(folder / "requirements.txt", _pinned_requirements())
    write_text(folder / "Dockerfile", _DOCKERFILE.format(python=f"{sys.version_info.major}.{sys.version_info.minor}"))
    write_text(folder / f"{name}.yaml", _description(anonymised(bundle.card), name))


def write_entry(bundle: OnnxBundle, folder: Path) -> None:
    """Write the model, ictal's own source, a Dockerfile and the YAML file into `folder`.

    They are written to a hidden folder first, so a failure leaves `folder` as it was.
    """
    config = bundle.card.config
    if not task_of(config).target_is_seizure:
        raise IctalError(f"This is a model for {config.task.name}, and SzCORE takes only detectors. Give one.")
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder, prefix=".") as unfinished:
        try:
            _write_files(bundle, Path(unfinished), folder.resolve().name)
        except OSError as error:
            error.filename = str(folder)
            raise
        shutil.rmtree(folder / "ictal", ignore_errors=True)
        for path in list(Path(unfinished).iterdir()):
            path.replace(folder / path.name)
