"""What a scan has finished, kept on disk, so that the same command goes on where it stopped."""

from pathlib import Path

from ictal.base.files import digest
from ictal.base.snapshots import restore_snapshot, save_snapshot
from ictal.base.version import __version__
from ictal.decisions.attribution import Detected, Window
from ictal.decisions.coverage import Unscored
from ictal.decisions.events import Score
from ictal.formats.source import Event
from ictal.pipeline.scanning import Pipeline, Scan
from ictal.recordings.copies import signal_stamp
from ictal.windows.cutting import Cutter, Timeline

PROGRESS_FOLDER = ".ictal-progress"
_FORMAT = 2  # raise it when a change to the pipeline changes its results
_TUPLES = (Score, Event, Detected, Unscored, Window)
_STATES_KEPT = 2  # of a timeline's last files: the very last may still be growing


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
