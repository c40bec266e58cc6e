"""What a scan has finished, kept on disk, so that the same command goes on where it stopped.

An object takes part by naming its attributes in `STATE`. They are put back into an object that its caller has built.
"""

import json
import zipfile
from collections import deque
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ictal.core.files import atomic, digest
from ictal.core.version import __version__
from ictal.data.copies import signal_stamp
from ictal.data.source import Event
from ictal.detection.attribution import Detected, Window
from ictal.detection.coverage import Unscored
from ictal.detection.events import Score
from ictal.detection.pipeline import Pipeline, Scan
from ictal.signal.cutting import Cutter, Timeline

_TREE = "tree"
PROGRESS_FOLDER = ".ictal-progress"
_FORMAT = 2  # raise it when a change to the pipeline changes its results
_TUPLES = (Score, Event, Detected, Unscored, Window)
_STATES_KEPT = 2  # of a timeline's last files: the very last may still be growing


def _dumped(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    """`value` in JSON's types. Its arrays are added to `arrays`."""
    if isinstance(value, np.ndarray):
        name = str(len(arrays))
        arrays[name] = value
        return {"array": name}
    if hasattr(value, "STATE"):
        return {"state": {name: _dumped(getattr(value, name), arrays) for name in value.STATE}}
    if isinstance(value, list | deque):
        return [_dumped(item, arrays) for item in value]
    if isinstance(value, tuple):
        extras = [_dumped(extra, arrays) for extra in getattr(value, "__dict__", {}).values()]
        return {"tuple": type(value).__name__, "items": _dumped(list(value), arrays) + extras}
    return value.item() if isinstance(value, np.generic) else value


def _restored(dumped: Any, before: Any, arrays: Any, tuples: dict[str, type]) -> Any:
    """The value that takes the place of `before`."""
    if isinstance(dumped, list):
        items = [_restored(item, None, arrays, tuples) for item in dumped]
        return deque(items, before.maxlen) if isinstance(before, deque) else items
    if not isinstance(dumped, dict):
        return dumped
    if "array" in dumped:
        return arrays[dumped["array"]]
    if "tuple" in dumped:
        items = _restored(dumped["items"], None, arrays, tuples)
        return tuple(items) if dumped["tuple"] == "tuple" else tuples[dumped["tuple"]](*items)
    for name in before.STATE:
        setattr(before, name, _restored(dumped["state"][name], getattr(before, name), arrays, tuples))
    return before


def save_snapshot(path: Path, key: str, holder: Any) -> None:
    """Atomically. Only with the same `key` is it restored."""
    arrays: dict[str, Any] = {}
    tree = json.dumps([key, _dumped(holder, arrays)])
    arrays[_TREE] = np.frombuffer(tree.encode(), np.uint8)
    with atomic(path) as temporary, temporary.open("wb") as file:
        np.savez(file, **arrays)


def restore_snapshot(path: Path, key: str, holder: Any, tuples: Sequence[type]) -> bool:
    """Whether `holder` now has the stored state. If not, it must not be used. `tuples` are those that it may hold."""
    try:
        with np.load(path, allow_pickle=False) as arrays:
            stored_key, dumped = json.loads(arrays[_TREE].tobytes())
            if stored_key == key:
                _restored(dumped, holder, arrays, {kind.__name__: kind for kind in tuples})
            return bool(stored_key == key)
    except (OSError, EOFError, zipfile.BadZipFile, ValueError, LookupError, TypeError, AttributeError):
        return False  # the work is then done again


class Progress:
    """One timeline's, in `folder`. `model_key` stands for the model and all of its settings.

    A file's results are kept under a key that holds every file before it, as each has a say in them.
    """

    def __init__(self, folder: Path, model_key: str, timeline: Timeline) -> None:
        self.folder = folder
        self.cutters = timeline.cutters
        self.keys = []
        key = digest(_FORMAT, __version__, model_key)
        for cutter in self.cutters:
            key = digest(key, cutter.offset_s, signal_stamp(cutter.recording), _reading(cutter))
            self.keys.append(key)

    def _path(self, at: int, kind: str) -> Path:
        return self.folder / f"{digest(self.cutters[at].recording.name)}.{kind}.npz"

    def scan(self, at: int, kind: str = "scan") -> Scan | None:
        """What the file at this place gave; with the `kind` "end", what came of the timeline's ending after it."""
        scan = Scan.joined([], 0)
        return scan if restore_snapshot(self._path(at, kind), self.keys[at], scan, _TUPLES) else None

    def keep_scan(self, at: int, scan: Scan, kind: str = "scan") -> None:
        save_snapshot(self._path(at, kind), self.keys[at], scan)

    def restore(self, at: int, pipeline: Pipeline) -> bool:
        """Whether `pipeline`, which has begun a stretch like that file's, is now as it was after that file."""
        return restore_snapshot(self._path(at, "state"), self.keys[at], pipeline, _TUPLES)

    def keep_state(self, at: int, pipeline: Pipeline) -> None:
        save_snapshot(self._path(at, "state"), self.keys[at], pipeline)
        if at >= _STATES_KEPT:
            self._path(at - _STATES_KEPT, "state").unlink(missing_ok=True)


def _reading(cutter: Cutter) -> list[object]:
    """How its samples become the model's channels."""
    recording = cutter.recording
    return [cutter.montage.names, cutter.montage.terms, recording.unit, recording.units, recording.gains]
