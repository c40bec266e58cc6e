"""The commands that come before any training: demo, check, download, inspect and show."""

import json
import shlex
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import ictal
from ictal.cli import common
from ictal.cli.common import Option, closing_lines, command, flag, show
from ictal.utils.errors import IctalError

_CONFIG_OF_LAYOUT = {"Bonn": "bonn-dwt", "sleep recordings": "sleep"}
_SUGGESTED_FOLDS = 4
_MIN_CHANNELS = 4


@command(
    "train, evaluate, export and detect on simulated EEG",
    Option("--out", default="runs/demo", type=Path, metavar="DIR", help="where to write (default: runs/demo)"),
    example="--out runs/demo",
    takes_settings=True,
)
def demo(out: Path, **arguments: Any) -> None:
    from ictal.workflows.demo import format_demo

    result = ictal.demo(out, **arguments)
    wrote = f"{out / 'evaluation/report.html'}, {out / 'model.onnx'} and {out / 'detected.html'}"
    show(f"\n{format_demo(result)}\n\n{closing_lines(wrote, 'inspect', 'YOUR_DATA')}")


@command(
    "check that this machine can train and export, and measure its training speed",
    common.CONFIG.but(default="detection"),
    common.DATA.but(help="measure data loading on these recordings instead of simulated EEG"),
    example="--train.compile true",
    takes_settings=True,
)
def check(**arguments: Any) -> None:
    findings = ictal.check(**arguments)
    from ictal.workflows.check import format_findings  # only now is torch known to be installed

    show(format_findings(findings))
    if failed := [finding.topic for finding in findings if not finding.is_ok]:
        raise IctalError(f"This machine is not ready. Fix the problem shown above with the {failed[0]}.")
    show("\nNext: ictal evaluate --data YOUR_DATA --folds 4 --dry-run")


@command(
    "download a public EEG corpus",
    Option("corpus", choices=("chbmit", "siena"), help="CHB-MIT or Siena Scalp EEG, from PhysioNet"),
    Option("--to", required=True, metavar="DIR", help="the output folder; running the same command again resumes"),
    Option(
        "--patients",
        nargs="+",
        action="extend",
        default=[],
        metavar="NAME",
        help="download only these patients, such as chb01",
    ),
    Option("--url", help="a server to use instead of PhysioNet's mirror and main site"),
    Option("--connections", type=int, default=8, metavar="N", help="how many files to download at once (default: 8)"),
    flag("--seizures-only", "download only the files that hold a seizure"),
    flag("--dry-run", "print the size and the licence without downloading"),
    example="chbmit --patients chb01 chb02 --to data/chbmit",
)
def download(to: str, patients: list[str], **arguments: Any) -> None:
    patients = [patient for word in patients for patient in word.split(",")]
    files = ictal.download(to=to, patients=patients, **arguments)
    if arguments["dry_run"]:
        show("No recording was downloaded.\nNext: the same command without --dry-run")
    else:
        show(closing_lines(f"{len(files)} checked files in {to}", "inspect", to))


@command(
    "show what a file or a data set holds, and what is wrong in it",
    Option("data", nargs="+", metavar="PATH", help="recordings, or folders of them"),
    common.CONFIG.but(help="check against this config's channels and labels"),
    flag("--check-signals", "read all samples too, to find wrong units and what cannot be scored"),
    Option(
        "--to",
        metavar="FILE.csv",
        help="write the patients and seizures as a table, which you can correct and pass as --data.table",
    ),
    common.SEIZURE_FREE,
    common.OVERWRITE.but(help="replace the table of --to"),
    common.JSON,
    example="data/chbmit",
    takes_settings=True,
)
def inspect(data: list[str], as_json: bool, **arguments: Any) -> None:
    from ictal.workflows.inspect import format_inspection

    inspection = ictal.inspect(data, **arguments)
    if as_json:
        show(json.dumps(inspection, indent=1))
    elif table := arguments["to"]:
        again = shlex.join(["inspect", *data, "--data.table", table])
        show(f"{format_inspection(inspection)}\nWrote {table}\nNext: correct it, then ictal {again}")
    else:
        words = _suggest_command(inspection, data, arguments["config"], arguments["overrides"].words)
        show(f"{format_inspection(inspection)}\nNext: ictal {shlex.join(words)}")


@command(
    "draw a window's traces beside the images that a network is given",
    Option("recording", metavar="FILE", help="an EEG file"),
    Option(
        "--at",
        type=float,
        default=0,
        metavar="SECOND",
        help="the window's time, in seconds from the recording's start (default: 0)",
    ),
    Option("--to", required=True, metavar="FILE.png", help="the picture to write: PNG, PDF or SVG"),
    common.CONFIG.but(default="detection"),
    Option(
        "--channel",
        metavar="NAME",
        help="the channel whose images are drawn (default: the one with the highest amplitude)",
    ),
    common.OVERWRITE,
    *common.READING_OPTIONS,
    example="recording.edf --at 120 --to picture.png",
    takes_settings=True,
)
def show_(**arguments: Any) -> None:
    ictal.show(**arguments)
    show(f"Wrote {arguments['to']}")


def _suggest_command(
    inspection: Mapping[str, Any], paths: Sequence[str], config: str | None, settings: Sequence[str]
) -> list[str]:
    """Return the words after `ictal` of a first command that suits the inspected data, with the user's `settings`."""
    config = config or _CONFIG_OF_LAYOUT.get(inspection["layout"])
    if not config and inspection["unlabelled"] == inspection["recordings"]:
        return ["detect", paths[0]]
    if inspection["seizures"] and not inspection["are_patients_known"]:
        return ["inspect", *paths, *settings, "--to", "recordings.csv"]

    if config:
        words = ["--config", config]
    elif inspection["seizures"]:
        words = ["--config", "detection"]
    else:
        words = ["--model", "starter"]
    words += ["--data", *paths, *settings]

    n_without_montage = 0
    if not config and not any(word.startswith("--signal.") for word in settings):
        n_without_montage = sum(len(file["channels"]) < _MIN_CHANNELS for file in inspection["files"])
    most_lack_montage = n_without_montage > len(inspection["files"]) / 2
    if most_lack_montage:
        words += ["--signal.channels", "any"]
    if inspection["unreadable"] or (n_without_montage and not most_lack_montage):
        words.append("--skip-bad")

    # The default split has a fold for each patient: none for a single patient, and many for a corpus.
    if inspection["seizures"] and config in (None, "detection", "prediction"):
        patients_with_seizures = {file["patient"] for file in inspection["files"] if file["seizures"]}
        if len(patients_with_seizures) == 1 and None not in patients_with_seizures:
            words += ["--split", "seizure"]
        elif inspection["patients"] > _SUGGESTED_FOLDS:
            words += ["--folds", str(_SUGGESTED_FOLDS)]
    return ["evaluate", *words, "--out", "runs/first"]
