"""BIDS, with SzCORE's columns or plain `trial_type`. SeizeIT2 is distributed so."""

import re
from contextlib import suppress
from datetime import datetime
from functools import cache, cached_property
from itertools import combinations, islice
from pathlib import Path

import numpy as np

from ictal.core.errors import IctalError, some
from ictal.core.files import POINTER_PROBLEM, is_pointer
from ictal.data.annotations import Labels, suggests_seizure
from ictal.data.events_file import read_levels
from ictal.data.layout import Layout
from ictal.data.montage import canonical, is_eeg
from ictal.data.opening import why_unreadable
from ictal.data.people import identify
from ictal.data.recording import Recording
from ictal.data.source import INTRACRANIAL, MICROVOLTS, unit_name
from ictal.data.tables import heading_key, read_table

_DEEPEST = 4  # sub-, ses-, eeg, and the data set's own folder
_NOT_EEG_TYPES = {
    "ECG", "EMG", "EOG", "HEOG", "VEOG", "TRIG", "RESP", "GSR", "PPG", "TEMP", "AUDIO", "SYSCLOCK", "PUPIL",
}  # fmt: skip
_INTRACRANIAL_TYPES = {"SEEG", "ECOG", "DBS"}
_PROBE_S = 30
_POSSIBLE_UV = (0.3, 3000.0)
_NAME = re.compile(r"sub-([^_]+)_(.*_)?i?eeg\.", re.IGNORECASE)
_OTHER_MODALITY = re.compile(r"sub-.*_(ecg|emg|mov|meg|eog|physio|motion|nirs)\.", re.IGNORECASE)
_NOT_RAW = {"derivatives", "sourcedata", "code", "stimuli"}


def entities(name: str) -> dict[str, str]:
    """`run-01` and `run-1` are the same run."""
    pairs = re.findall(r"([a-zA-Z]+)-([^_.]+)", name)
    return {key: value.lstrip("0") if key in ("run", "split") else value for key, value in pairs}


class Sidecars:
    """Reads each folder and table once, however many recordings share it."""

    def __init__(self, root: Path) -> None:
        self.root = root
        self._listing = cache(self._list)
        self._records = cache(self._read)
        self._by_key = cache(self._keyed)

    @staticmethod
    def _list(folder: Path) -> dict[tuple[str, frozenset], Path]:
        """By the end of their names, and their entities."""
        paths = sorted(path for path in folder.iterdir() if path.suffix in (".tsv", ".json") and path.name[0] != ".")
        return {(path.name.rpartition("_")[2], frozenset(entities(path.name).items())): path for path in paths}

    def _keyed(self, path: Path, key: str, *required: str) -> dict[str, dict[str, str]]:
        """A table's rows by one column, in which a file goes by its stem."""
        rows = reversed(self._records(path, key, *required))
        return {Path(row[heading_key(key)]).stem.removeprefix("sub-"): row for row in rows}

    @staticmethod
    def _read(path: Path, *required: str) -> list[dict[str, str]]:
        return list(read_table(path, required).records())

    def _folders(self, path: Path) -> list[Path]:
        """From its data set's own folder down to its own. That may lie above the folder that was asked for."""
        inside = []
        for folder in path.parents:
            if folder.is_relative_to(self.root) and ".." not in folder.relative_to(self.root).parts:
                inside.append(folder)
        upwards = list(islice([*inside, *self.root.absolute().parents], _DEEPEST))
        for at, folder in enumerate(upwards):
            if (folder / "dataset_description.json").exists():
                return upwards[at::-1]

        # Without a description, the top is the folder that was asked for, or the one that holds the subject's.
        top = len(inside) - 1
        for at, folder in enumerate(upwards[:-1]):
            if folder.absolute().name.startswith("sub-"):
                top = max(top, at + 1)
                break
        return upwards[max(top, 0) :: -1]

    def applicable(self, path: Path, suffix: str) -> list[Path]:
        """The files ending in `suffix` whose name has nothing that the recording's lacks; the most specific last."""
        own = entities(path.name).items()
        keys = [(suffix, frozenset(part)) for count in range(len(own) + 1) for part in combinations(own, count)]
        listings = map(self._listing, self._folders(path))
        return [listing[key] for listing in listings for key in keys if key in listing]

    def attributes(self, path: Path, subject: str) -> dict[str, str]:
        """The subject's columns in `participants.tsv`."""
        tables = self.applicable(path, "participants.tsv")
        if not tables or is_pointer(tables[-1]):
            return {}
        record = self._by_key(tables[-1], "participant_id").get(subject, {})
        return {key: value for key, value in record.items() if key != "participantid"}

    def start(self, path: Path, recording: Recording) -> datetime | None:
        """From `scans.tsv`, which wins over the file's own header. It may have an offset from UTC."""
        for table in reversed(self.applicable(path, "scans.tsv")):
            with suppress(IctalError):
                record = self._by_key(table, "filename", "acq_time").get(path.stem.removeprefix("sub-"), {})
                try:
                    if record.get("acqtime"):
                        return datetime.fromisoformat(record["acqtime"])
                except ValueError:
                    recording.problems.append(f"{table.name}: acq_time {record['acqtime']!r} is not a date")
                    return None
        return None

    def _channel_records(self, table: Path, names: list[str]) -> list[dict[str, str]]:
        """Each signal's row: by name, or by place where the table has renamed them all."""
        records = self._records(table, "name")
        by_name = {}
        for record in reversed(records):
            by_name[canonical(record["name"])] = record
        for record in reversed(records):  # a name as it stands wins over another spelling
            by_name[record["name"]] = record
        if len(records) == len(names) and not any(canonical(name) in by_name for name in names):
            return records
        return [by_name.get(name) or by_name.get(canonical(name), {}) for name in names]

    def apply_channels(self, path: Path, recording: Recording) -> None:
        """Follow `status`, `type` and `units` in `channels.tsv`. Without a type, an `_ieeg` file's are intracranial."""
        if "_ieeg." in path.name.lower():
            recording.kinds = dict.fromkeys(range(len(recording.ch_names)), INTRACRANIAL)
        tables = self.applicable(path, "channels.tsv")
        if not tables:
            return
        table = tables[-1]
        bad = []
        for at, record in enumerate(self._channel_records(table, recording.ch_names)):
            kind = record.get("type", "").upper()
            if record.get("status", "").lower() == "bad":
                bad.append(recording.ch_names[at])
                recording.bad_signals.add(at)
            if kind in _NOT_EEG_TYPES:
                recording.bad_signals.add(at)
            elif kind in _INTRACRANIAL_TYPES:
                recording.kinds[at] = INTRACRANIAL
            elif kind == "EEG":
                recording.kinds.pop(at, None)
            unit = unit_name(record.get("units", ""))
            if unit in MICROVOLTS and unit != recording.source.stated_unit(at):
                recording.units[at] = unit
        if bad:
            recording.problems.append(f"left out, as {table.name} marks them bad: {some(bad)}")
        _keep_plausible_units(recording, table.name)


def _cannot_be_eeg(microvolts: np.ndarray) -> bool:
    """By the median deviation of `[signals, samples]`."""
    deviations = microvolts.std(axis=1)
    deviations = deviations[deviations > 0]
    return bool(len(deviations)) and not _POSSIBLE_UV[0] < np.median(deviations) < _POSSIBLE_UV[1]


def _keep_plausible_units(recording: Recording, table: str) -> None:
    """Converters often write a unit there that they did not store. Where the file's own differs, its samples decide."""
    signals = recording.signals
    picks = [at for at in recording.units if is_eeg(signals[at]) and recording.source.stated_unit(at) in MICROVOLTS]
    picks = [at for at in picks if signals[at].sfreq == signals[picks[0]].sfreq][:32]
    if not picks:
        return
    stop = min(round(_PROBE_S * signals[picks[0]].sfreq), 2**16)
    listed = recording.units
    if _cannot_be_eeg(recording.read(picks, 0, stop)):
        recording.units = {}
        if _cannot_be_eeg(recording.read(picks, 0, stop)):
            recording.units = listed
        else:
            recording.problems.append(f"the units in {table} would make it implausible, so the file's own are used")


def is_raw(path: Path, root: Path) -> bool:
    """Whether it lies outside `derivatives`, `sourcedata` and their like."""
    return not _NOT_RAW & set(path.relative_to(root).parts)


class Bids(Layout):
    """Recordings named `sub-*_eeg.*`, with their labels in `events.tsv` files."""

    name = "BIDS"

    @cached_property
    def _sidecars(self) -> Sidecars:
        return Sidecars(self.root)

    @cached_property
    def _raw_files(self) -> list[Path]:
        return [p for p in super().recording_files() if is_raw(p, self.root) and not _OTHER_MODALITY.match(p.name)]

    def matches(self) -> bool:
        """A few BIDS names among other recordings do not make a folder BIDS."""
        named = self.recording_files()
        return bool(named) and (named == self._raw_files or (self.root / "dataset_description.json").exists())

    def recording_files(self) -> list[Path]:
        return [path for path in self._raw_files if _NAME.match(path.name)]

    def foreign_files(self) -> list[str]:
        reasons = []
        for path in self.files:
            if is_raw(path, self.root) and (reason := why_unreadable(path, self.by_folder[path.parent])):
                reasons.append(reason)
        return reasons

    def unused_events(self) -> list[Path]:
        """Those of EEG only: other modalities have their own."""
        own = (path for path in super().unused_events() if is_raw(path, self.root) and path.name.startswith("sub-"))
        return [path for path in own if path.parent.name in ("eeg", "ieeg")]

    def check_labels(self) -> None:
        others = [self.name_of(path) for path in self._raw_files if not _NAME.match(path.name)]
        if others:
            self.problems.append(f"{self.root}: not read, as their names are not sub-*_eeg.*: {some(others)}")
        for path in self.by_folder.get(self.root, []):
            is_table = path.suffix.lower() in (".csv", ".xlsx", ".tsv")
            if is_table and not self.options.table and suggests_seizure(path.stem) and "task-" not in path.name:
                self.problems.append(
                    f"{path}: is not read, as BIDS has its labels in events.tsv; --data.table names a table"
                )

    def open(self, path: Path) -> Recording:
        recording = super().open(path)
        if start := self._sidecars.start(path, recording):
            recording.start = start.replace(tzinfo=None)
            recording.utc_offset = start.utcoffset()
        self._sidecars.apply_channels(path, recording)
        return recording

    def _labels(self, recording: Recording, path: Path) -> Labels:
        """The most specific events file counts. One that says nothing of seizures does not overrule the file's own."""
        for events in reversed(self._sidecars.applicable(path, "events.tsv")):
            descriptions = self._sidecars.applicable(path, "events.json")
            if absent := next(filter(is_pointer, descriptions), None):  # it may say which code is a seizure
                return Labels(doubts=[f"{absent.name} {POINTER_PROBLEM}"])
            labels = self.labels_in_events(recording, events, read_levels(descriptions))
            if labels is None:
                continue
            if labels.seizures and entities(path.name).get("split", "1") != entities(events.name).get("split", "1"):
                labels.doubts.append(f"{events.name} is for all parts of a split recording; give each part its own")
            return labels if labels.is_explicit or labels.doubts else self.with_own_seizures(labels, recording, path)
        return self.notes_of(recording, path)

    def patient_of(self, path: Path) -> str | None:
        return identify("", path.name.split("_")[0][4:]).name  # chb21 is chb01

    def label(self, recording: Recording, path: Path) -> None:
        subject = path.name.split("_")[0][4:]
        recording.attributes = self._sidecars.attributes(path, subject)
        recording.take_labels(self._labels(recording, path))
