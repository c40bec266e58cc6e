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
_THRESHOLD = Option("--threshold", type=float, metavar="P", help="instead of the model's own")
_FALSE_ALARMS = Option(
    "--false-alarms", type=float, metavar="N", help="pick the threshold for N per 24 h from the model's stored curve"
)


@command(
    "write a model as one ONNX file: for single windows, or the whole detector",
    Option("run", metavar="MODEL", help=common.MODEL_HELP),
    common.TRUST_CODE,
    Option("--to", required=True, metavar="FILE.onnx", help="the file to write; its card goes beside it"),
    Option("--fold", type=int, metavar="I", help="which fold's model (default: the first)"),
    flag("--stream", "export the whole detector, from a device's raw samples to its alarms"),
    Option("--sfreq", type=float, metavar="HZ", help="that device's rate"),
    Option("--channels", metavar="NAME,...", help="its electrodes or pairs, in its own order"),
    Option("--like", metavar="FILE", help="a recording to take the rate and the channels from"),
    flag("--szcore", "write a whole entry for SzCORE's benchmark, into the folder --to"),
    flag("--images", "export the network alone, taking images"),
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
        show("It scores single windows, for ictal's --model. Outside ictal, the file of --stream is what gives alarms.")
        show(_suggest_detect(str(path)))


@command(
    "find seizures in recordings",
    Option("source", nargs="+", action=common.StorePaths, metavar="PATH", help="recordings, or folders of them"),
    Option("--model", metavar="FILE.onnx", help="an exported model (default: the starter model)"),
    Option(
        "--out",
        metavar="PATH",
        help="an events.tsv, or a folder for them; without it, events are only printed. The same command resumes there",
    ),
    _THRESHOLD,
    _FALSE_ALARMS,
    Option("--jobs", type=int, metavar="N", help="how many cores to use (default: all)"),
    Option("--scores", metavar="FILE.csv", help="also write every window's score"),
    Option(
        "--report",
        metavar="PATH",
        help="also write a viewer: FILE.html with the EEG of the events, or a folder with all",
    ),
    Option("--unit", "--data.unit", choices=("nV", "uV", "mV", "V"), help="if the files state the wrong one"),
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
    "set a model's threshold for your own recordings",
    Option("model", metavar="MODEL", help=common.MODEL_HELP),
    common.DATA.but(required=True, help="your recordings, with or without seizures"),
    _FALSE_ALARMS.but(help="at most this many per 24 h"),
    Option(
        "--time-in-warning",
        type=float,
        metavar="SHARE",
        help="for a predictor, instead: at most this share of the time",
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
    "score detections by SzCORE's rules",
    Option("reference", metavar="REFERENCE", help="anything that --data takes, or true events.tsv files"),
    Option("detected", metavar="DETECTED", help="what 'ictal detect' wrote"),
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
