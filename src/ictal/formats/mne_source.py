"""Whatever MNE opens: BrainVision, EEGLAB, FIF and more."""

import warnings
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from ictal.base.errors import IctalError
from ictal.formats.source import Event, Segment, Signal, Source

_VOLTAGES = {"eeg", "seeg", "ecog", "dbs", "eog", "ecg", "emg"}
_BREAKS = ("boundary", "edge boundary", "bad boundary", "new segment/")


class MneSource(Source):
    def __init__(self, raw: Any, path: Path | None = None) -> None:
        self.raw, self.problems = raw, []
        # A Raw from Python may have been edited since it was read, so only a path vouches for its files.
        self.files = list(dict.fromkeys([path, *map(Path, raw.filenames)])) if path else []
        sfreq = float(raw.info["sfreq"])
        self.signals = [
            Signal(name, sfreq, "V" if kind in _VOLTAGES else "")
            for name, kind in zip(raw.ch_names, raw.get_channel_types(), strict=True)
        ]
        date = raw.info["meas_date"]
        if date:
            self.start = (np.datetime64(date.replace(tzinfo=None)) + int(raw.first_time * 1e6)).item()
        breaks = {round(e.start_s * sfreq) for e in self._events() if e.label.lower().startswith(_BREAKS)}
        edges = [0, *sorted(at for at in breaks if 0 < at < raw.n_times), int(raw.n_times)]
        self.segments = [Segment(a / sfreq, (b - a) / sfreq, a / sfreq) for a, b in pairwise(edges)]

    @classmethod
    def open(cls, path: Path) -> "MneSource":
        import mne

        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                return cls(mne.io.read_raw(path, verbose="error"), path)
        except Exception as error:  # MNE's readers raise many types
            cause = str(error).strip().split("\n")[0] or type(error).__name__
            raise IctalError(
                f"{path}: cannot be read as EEG ({cause}). Check that it is whole and has its companion "
                "files, or export it as EDF."
            ) from error

    def _events(self) -> list[Event]:
        found = self.raw.annotations
        starts = found.onset - self.raw.first_time
        return [
            Event(float(start), float(start + duration), str(label).removeprefix("Comment/"))
            for start, duration, label in zip(starts, found.duration, found.description, strict=True)
        ]

    def annotations(self) -> list[Event]:
        return [event for event in self._events() if not event.label.lower().startswith(_BREAKS)]

    def read(self, picks: Sequence[int], first: int, stop: int) -> np.ndarray:
        try:
            return self.raw.get_data(list(picks), first, stop, verbose="error")
        except (RuntimeError, ValueError, AssertionError) as error:
            where = self.files[0] if self.files else "The Raw object"
            raise IctalError(f"{where}: its samples cannot be read ({error}). Copy it again.") from error
