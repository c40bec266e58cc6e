"""The commands that put a trained model to use: export, detect, tune and score."""

import json
import shlex
from collections.abc import Mapping
from datetime import datetime, timedelta
from typing import TYPE_CHECKING, Any

import ictal
from ictal.cli import common
from ictal.cli.common import Option, closing_lines, command, flag, show
from ictal.utils.terminal import first_few, format_count, format_seconds, format_table, short_names

if TYPE_CHECKING:
    from ictal.inference.postprocessing import Detection

_MAX_LISTED_CHANNELS = 3
_MAX_LISTED_EVENTS = 8
_THRESHOLD = Option(
    "--threshold",
    type=float,
    metavar="P",
    help="the score from 0 to 1 that raises an alarm (default: the model's threshold)",
)
_FALSE_ALARMS = Option(
    "--false-alarms",
    type=float,
    metavar="N",
    help="use the threshold that gave N false alarms per 24 h when the model was validated or tuned",
)


@command(
    "export a model to one ONNX file, which scores single windows or, with --stream, a live signal",
    Option("run", metavar="MODEL", help=common.MODEL_HELP),
    common.TRUST_CODE,
    Option(
        "--to", required=True, metavar="FILE.onnx", help="the file to write; its model card (JSON) is written beside it"
    ),
    Option("--fold", type=int, metavar="I", help="which fold's model (default: the first)"),
    flag("--stream", "export the whole detector, from a device's raw samples to its alarms"),
    Option("--sfreq", type=float, metavar="HZ", help="with --stream: the device's sampling rate"),
    Option(
        "--channels",
        metavar="NAME,...",
        help="with --stream: the device's electrodes or pairs, in the order that it sends them",
    ),
    Option("--like", metavar="FILE", help="with --stream: take the sampling rate and the channels from this recording"),
    flag("--szcore", "write a submission to the SzCORE benchmark into the folder --to"),
    flag("--images", "export only the network, with time-frequency images as its input"),
    _THRESHOLD,
    _FALSE_ALARMS,
    common.OVERWRITE,
    example="starter --stream --sfreq 256 --channels Fp1,F7,T3,T5,O1 --to live.onnx",
)
def export(**arguments: Any) -> None:
    from ictal.deployment.onnx_file import card_path, check_path

    path = ictal.export(**arguments)
    if arguments["szcore"]:
        from ictal.deployment.szcore_entry import ASKED_FOR, description_path

        show(f"Wrote {path}, with the model, ictal's source and a Dockerfile")
        show(
            f"Next: fill in {', '.join(ASKED_FOR)} in {description_path(path)}, and check its datasets. "
            f"Then: docker build -t IMAGE {shlex.quote(str(path))}"
        )
        return
    show(f"Wrote {path} ({path.stat().st_size / 1e6:.1f} MB) and its card {card_path(path)}")
    card = json.loads(card_path(path).read_text(encoding="utf-8"))
    if arguments["stream"]:
        chunk = f"[{len(card['stream']['channels'])}, {card['stream']['samples']}]"
        show(f"Next: feed it chunks of {chunk} microvolts; {check_path(path)} has an input to try")
    elif arguments["images"] or card["ictal"]["config"]["task"]["name"] not in ("detection", "prediction"):
        show("Next: run it with ONNX Runtime")
    else:
        show("It scores single windows, for ictal's --model. To raise alarms outside ictal, export with --stream.")
        show(_suggest_detect(str(path)))


@command(
    "detect seizures in recordings",
    Option("source", nargs="+", action=common.StorePaths, metavar="PATH", help="recordings, or folders of them"),
    Option("--model", metavar="FILE.onnx", help="an exported model (default: the starter model)"),
    Option(
        "--out",
        metavar="PATH",
        help="the events.tsv file or the folder to write (default: only print the events); running the same command "
        "again resumes",
    ),
    _THRESHOLD,
    _FALSE_ALARMS,
    Option("--jobs", type=int, metavar="N", help="how many cores to use (default: all)"),
    Option("--scores", metavar="FILE.csv", help="also write every window's score"),
    Option(
        "--report",
        metavar="PATH",
        help="also write a page for review: FILE.html with the EEG around the events, or a folder with all of the EEG",
    ),
    Option(
        "--unit",
        "--data.unit",
        choices=("nV", "uV", "mV", "V"),
        help="the unit of the samples, if the files state a wrong one",
    ),
    Option(
        "--annotations",
        nargs="?",
        const=True,
        default=False,
        metavar="FILE.edf",
        help="also write the events as EDF+ (default: beside each events.tsv)",
    ),
    *common.SIGNAL_OPTIONS,
    common.OVERWRITE,
    example="night.edf --out night_events.tsv --report night.html",
)
def detect(**arguments: Any) -> None:
    from ictal.workflows.detect import unscored_lines

    for key, value in arguments.pop("overrides", {}).items():  # it takes no config, so `data.gain` is its `gain`
        arguments[key.partition(".")[2]] = value
    detections = ictal.detect(**arguments)
    is_stored = bool(arguments["out"] or arguments["report"])
    show("\n".join([*_event_lines(detections, is_stored), *unscored_lines(detections)]))

    outputs = [arguments[name] for name in ("out", "scores", "report", "annotations")]
    wrote = ", ".join(path for path in outputs if isinstance(path, str)) or "nothing"
    if arguments["out"]:
        show(closing_lines(wrote, "score", "REFERENCE", arguments["out"]))
    elif arguments["report"]:
        show(f"Wrote {wrote}\nNext: open the page")
    else:
        show(f"Wrote {wrote}\nNext: add --out events.tsv to keep the events, or --report page.html to see them")


@command(
    "set a model's threshold to meet a target false-alarm rate on your recordings",
    Option("model", metavar="MODEL", help=common.MODEL_HELP),
    common.DATA.but(
        required=True, help="labelled recordings, with or without seizures; only fully reviewed ones count in the rate"
    ),
    _FALSE_ALARMS.but(help="the target: at most N false alarms per 24 h"),
    Option(
        "--time-in-warning",
        type=float,
        metavar="SHARE",
        help="a predictor's alternative target: in warning for at most this share of the time, from 0 to 1",
    ),
    Option("--to", required=True, metavar="FILE.onnx", help="the file to write"),
    common.SEIZURE_FREE,
    common.SKIP_BAD,
    common.JSON,
    common.TRUST_CODE,
    *common.SIGNAL_OPTIONS,
    common.OVERWRITE,
    example="starter --data my-eeg --false-alarms 6 --to tuned.onnx",
    takes_settings=True,
)
def tune(to: str, as_json: bool, **arguments: Any) -> None:
    from ictal.workflows.tune import format_tuning

    result = ictal.tune(to=to, **arguments)
    show(json.dumps(result, indent=1) if as_json else f"{format_tuning(result)}\nWrote {to}\n{_suggest_detect(to)}")


@command(
    "score detections against labelled seizures, by the rules of the SzCORE benchmark",
    Option("reference", metavar="REFERENCE", help="the true seizures: labelled recordings, or their events.tsv files"),
    Option("detected", metavar="DETECTED", help="the events.tsv file or the folder that 'ictal detect' wrote"),
    common.SKIP_BAD,
    common.SEIZURE_FREE,
    common.JSON,
    example="data/bids runs/detected",
    takes_settings=True,
)
def score(as_json: bool, **arguments: Any) -> None:
    from ictal.workflows.score import format_scores

    result = ictal.score(**arguments)
    show(json.dumps(result, indent=1) if as_json else format_scores(result))


def _suggest_detect(model: str) -> str:
    return f"Next: ictal detect RECORDING.edf --model {shlex.quote(model)} --report events.html"


def _clock_time(start: datetime | None, seconds: float) -> str:
    """Return the date and time so many seconds after a file's `start`; nothing where an anonymiser has blanked that."""
    if start is None or start.replace(tzinfo=None) == datetime(start.year, 1, 1):
        return ""
    return f"{start + timedelta(seconds=seconds):%Y-%m-%d %H:%M:%S}"


def _event_lines(detections: Mapping[str, "Detection"], is_stored: bool) -> list[str]:
    """Return a table of events and a line that counts them. Unless a file `is_stored` with all, none is left out."""
    from ictal.inference.postprocessing import whole_events

    events = whole_events(detections)
    shown = first_few(events, _MAX_LISTED_EVENTS) if is_stored else events
    total = f"{format_count(len(events), 'event')} in {format_count(len(detections), 'recording')}"
    if len(shown) < len(events):
        total += f"; --verbose lists the other {len(events) - len(shown)}"
    if not events:
        return [total]

    names = short_names(detections)
    rows = []
    for first, last, event in shown:
        rows.append(
            {
                "recording": names[first] if last == first else f"{names[first]}, into {names[last]}",
                "event": event.label,
                "clock time": _clock_time(detections[first].start, event.start_s),
                "start (s)": format_seconds(event.start_s),
                "end (s)": format_seconds(event.end_s),
                "channels": ",".join(event.channels[:_MAX_LISTED_CHANNELS]),
            }
        )
    header = [title for title in rows[0] if any(row[title] for row in rows)]
    return [format_table(header, [[row[title] for title in header] for row in rows]), total]
