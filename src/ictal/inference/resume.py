"""What a scan has finished, kept on disk, so that the same command goes on where it stopped.

An object takes part by naming its attributes in `STATE`. They are put back into an object that its caller has built.
"""

import json
import zipfile
from collections import deque
from pathlib import Path
from typing import Any

import numpy as np

from ictal.data.fingerprints import signal_stamp
from ictal.inference.attribution import DetectedEvent, WindowInput
from ictal.inference.coverage import Unscored
from ictal.inference.events import Score
from ictal.inference.pipeline import Pipeline, Scan
from ictal.io.source import Event
from ictal.preprocessing.timeline import Timeline, WindowCutter
from ictal.utils.files import atomic_write, hash_values
from ictal.utils.version import __version__

_TREE = "tree"
PROGRESS_FOLDER = ".ictal-progress"
_FORMAT = 2  # raise it when a change to the pipeline changes its results
_TUPLES = {kind.__name__: kind for kind in (Score, Event, DetectedEvent, Unscored, WindowInput)}
_STATES_KEPT = 2  # of a timeline's last files: the very last may still be growing


def _dump(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    """Return `value` in JSON's types, and add its arrays to `arrays`."""
    if isinstance(value, np.ndarray):
        name = str(len(arrays))
        arrays[name] = value
        return {"array": name}
    if hasattr(value, "STATE"):
        return {"state": {name: _dump(getattr(value, name), arrays) for name in value.STATE}}
    if isinstance(value, list | deque):
        return [_dump(item, arrays) for item in value]
    if isinstance(value, tuple):
        extras = [_dump(extra, arrays) for extra in getattr(value, "__dict__", {}).values()]
        return {"tuple": type(value).__name__, "items": _dump(list(value), arrays) + extras}
    return value.item() if isinstance(value, np.generic) else value


def _restore(dumped: Any, before: Any, arrays: Any) -> Any:
    """Undo `_dump`. An object with a `STATE` is not built anew: `before` is filled in."""
    if isinstance(dumped, list):
        items = [_restore(item, None, arrays) for item in dumped]
        return deque(items, before.maxlen) if isinstance(before, deque) else items
    if not isinstance(dumped, dict):
        return dumped
    if "array" in dumped:
        return arrays[dumped["array"]]
    if "tuple" in dumped:
        items = _restore(dumped["items"], None, arrays)
        return tuple(items) if dumped["tuple"] == "tuple" else _TUPLES[dumped["tuple"]](*items)
    for name in before.STATE:
        setattr(before, name, _restore(dumped["state"][name], getattr(before, name), arrays))
    return before


def _save_snapshot(path: Path, key: str, holder: Any) -> None:
    """Write the state of `holder` atomically. It is restored only under the same `key`."""
    arrays: dict[str, Any] = {}
    tree = json.dumps([key, _dump(holder, arrays)])
    arrays[_TREE] = np.frombuffer(tree.encode(), np.uint8)
    with atomic_write(path) as temporary, temporary.open("wb") as file:
        np.savez(file, **arrays)


def _restore_snapshot(path: Path, key: str, holder: Any) -> bool:
    """Give `holder` its stored state, and say whether that worked. If it did not, `holder` must not be used."""
    try:
        with np.load(path, allow_pickle=False) as arrays:
            stored_key, dumped = json.loads(arrays[_TREE].tobytes())
            if stored_key == key:
                _restore(dumped, holder, arrays)
            return bool(stored_key == key)
    except (OSError, EOFError, zipfile.BadZipFile, ValueError, LookupError, TypeError, AttributeError):
        return False  # the work is then done again


class ScanCheckpoints:
    """One timeline's finished files, kept in `folder`. `model_key` stands for the model and all of its settings.

    A file's results are kept under a key that covers every file before it, as each of those affects them.
    """

    def __init__(self, folder: Path, model_key: str, timeline: Timeline) -> None:
        self.folder = folder
        self.cutters = timeline.cutters
        self.keys = []
        key = hash_values(_FORMAT, __version__, model_key)
        for cutter in self.cutters:
            key = hash_values(key, cutter.offset_s, signal_stamp(cutter.recording), _reading_settings(cutter))
            self.keys.append(key)

    def _path(self, at: int, kind: str) -> Path:
        return self.folder / f"{hash_values(self.cutters[at].recording.name)}.{kind}.npz"

    def scan(self, at: int, kind: str = "scan") -> Scan | None:
        """Return the kept results of the file at this place; with the `kind` "end", of the timeline's end after it."""
        scan = Scan.join([])
        return scan if _restore_snapshot(self._path(at, kind), self.keys[at], scan) else None

    def keep_scan(self, at: int, scan: Scan, kind: str = "scan") -> None:
        _save_snapshot(self._path(at, kind), self.keys[at], scan)

    def restore(self, at: int, pipeline: Pipeline) -> bool:
        """Put `pipeline` as it was after the file at this place, if that state was kept.

        The pipeline must have begun a stretch with that file's montage.
        """
        return _restore_snapshot(self._path(at, "state"), self.keys[at], pipeline)

    def keep_state(self, at: int, pipeline: Pipeline) -> None:
        _save_snapshot(self._path(at, "state"), self.keys[at], pipeline)
        if at >= _STATES_KEPT:
            self._path(at - _STATES_KEPT, "state").unlink(missing_ok=True)


def _reading_settings(cutter: WindowCutter) -> list[object]:
    """Return all that decides how a recording's samples become the model's channels."""
    recording = cutter.recording
    return [cutter.montage.names, cutter.montage.terms, recording.unit, recording.units, recording.gains]
