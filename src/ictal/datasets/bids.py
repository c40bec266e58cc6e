"""The layout of BIDS data sets, such as SzCORE's corpora and SeizeIT2.

Labels come from `events.tsv`, with SzCORE's columns or a plain `trial_type`. Other sidecar files correct the recording:
`channels.tsv` gives units, types and bad channels, `scans.tsv` the start, and `participants.tsv` the patient's
attributes. Sidecars are inherited from the folders above, as BIDS specifies.
"""

import re
from contextlib import suppress
from datetime import datetime
from functools import cache, cached_property
from itertools import combinations
from pathlib import Path

import numpy as np

from ictal.data.labels.annotations import Labels
from ictal.data.labels.events_tsv import read_levels
from ictal.data.labels.unread import TABLE_SUFFIXES
from ictal.data.montage import canonical_channel_name, is_eeg
from ictal.data.patients import DESCRIPTION_FILE, MAX_BIDS_DEPTH
from ictal.data.recording import Recording
from ictal.datasets.layout import Layout, absolute_path
from ictal.io.formats import why_unreadable
from ictal.io.source import INTRACRANIAL, MICROVOLTS, normalise_unit
from ictal.io.tables import heading_key, read_table
from ictal.utils.errors import IctalError, join_some
from ictal.utils.files import POINTER_PROBLEM, is_pointer

_NOT_EEG_TYPES = {
    "ECG", "EMG", "EOG", "HEOG", "VEOG", "TRIG", "RESP", "GSR", "PPG", "TEMP", "AUDIO", "SYSCLOCK", "PUPIL",
}  # fmt: skip
_INTRACRANIAL_TYPES = {"SEEG", "ECOG", "DBS"}
_PROBE_S = 30
_POSSIBLE_UV = (0.3, 3000.0)
_NAME = re.compile(r"sub-([^_]+)_(.*_)?i?eeg\.", re.IGNORECASE)
_OTHER_MODALITY = re.compile(r"sub-.*_(ecg|emg|mov|meg|eog|physio|motion|nirs)\.", re.IGNORECASE)
_SIDECAR = re.compile(r"^(sub|task)-.*\.tsv$|^(participants|sessions|samples|events|channels)\.tsv$")
_NOT_RAW = {"derivatives", "sourcedata", "code", "stimuli"}


def _entities(name: str) -> dict[str, str]:
    """Parse the `key-value` entities of a BIDS file name. `run-01` and `run-1` give the same value."""
    pairs = re.findall(r"([a-zA-Z]+)-([^_.]+)", name)
    return {key: value.lstrip("0") if key in ("run", "split") else value for key, value in pairs}


class _Sidecars:
    """Finds and reads the sidecar files of recordings. Each folder and table is read once."""

    def __init__(self, root: Path) -> None:
        self.root = root
        self._listing = cache(self._list_sidecars)
        self._records = cache(self._read_records)
        self._by_key = cache(self._index_records)

    @staticmethod
    def _list_sidecars(folder: Path) -> dict[tuple[str, frozenset], Path]:
        """Index a folder's sidecars by their suffix, such as `events.tsv`, and their entities."""
        paths = sorted(path for path in folder.iterdir() if path.suffix in (".tsv", ".json") and path.name[0] != ".")
        return {(path.name.rpartition("_")[2], frozenset(_entities(path.name).items())): path for path in paths}

    def _index_records(self, path: Path, key: str, *required: str) -> dict[str, dict[str, str]]:
        """Index a table's rows by the column `key`, without `sub-` and without a file's folder and extension."""
        rows = reversed(self._records(path, key, *required))
        return {Path(row[heading_key(key)]).stem.removeprefix("sub-"): row for row in rows}

    @staticmethod
    def _read_records(path: Path, *required: str) -> list[dict[str, str]]:
        table = read_table(path, required)
        return [table.record(row) for row in table.rows]

    def _folders(self, path: Path) -> list[Path]:
        """List the folders from the data set's top down to a file's folder. The top may lie above `root`."""
        inside = path.parents[: len(path.relative_to(self.root).parts)]
        upwards = [*inside, *self.root.absolute().parents][:MAX_BIDS_DEPTH]
        for level, folder in enumerate(upwards):
            if (folder / DESCRIPTION_FILE).exists():
                return upwards[level::-1]

        # Without a description, the top is the folder that was asked for, or the one that holds the subject's.
        top = len(inside) - 1
        for level, folder in enumerate(upwards[:-1]):
            if folder.absolute().name.startswith("sub-"):
                top = max(top, level + 1)
                break
        return upwards[max(top, 0) :: -1]

    def applicable(self, path: Path, suffix: str) -> list[Path]:
        """Return the sidecars ending in `suffix` that a recording inherits, with the most specific last.

        A sidecar applies if its name has no entity that the recording's name lacks.
        """
        pairs = _entities(path.name).items()
        keys = [(suffix, frozenset(part)) for count in range(len(pairs) + 1) for part in combinations(pairs, count)]
        listings = map(self._listing, self._folders(path))
        return [listing[key] for listing in listings for key in keys if key in listing]

    def attributes(self, path: Path) -> dict[str, str]:
        """Return the columns of a recording's subject in `participants.tsv`."""
        tables = self.applicable(path, "participants.tsv")
        if not tables or is_pointer(tables[-1]):
            return {}
        record = self._by_key(tables[-1], "participant_id").get(_entities(path.name).get("sub", ""), {})
        return {key: value for key, value in record.items() if key != "participantid"}

    def start(self, path: Path, recording: Recording) -> datetime | None:
        """Return a recording's start from `scans.tsv`, which overrides the header. It may have an offset from UTC."""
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
        """Return each signal's row of `channels.tsv`: by name, or by position if the table renames all signals."""
        records = self._records(table, "name")
        by_name = {canonical_channel_name(record["name"]): record for record in reversed(records)}
        by_name |= {record["name"]: record for record in reversed(records)}  # an exact name wins
        if len(records) == len(names) and not any(canonical_channel_name(name) in by_name for name in names):
            return records
        return [by_name.get(name) or by_name.get(canonical_channel_name(name), {}) for name in names]

    def apply_channels(self, path: Path, recording: Recording) -> None:
        """Apply `status`, `type` and `units` from `channels.tsv`. An `_ieeg` file's signals default to intracranial."""
        if "_ieeg." in path.name.lower():
            recording.kinds = dict.fromkeys(range(len(recording.ch_names)), INTRACRANIAL)
        tables = self.applicable(path, "channels.tsv")
        if not tables:
            return
        table = tables[-1]
        bad = []
        for pick, record in enumerate(self._channel_records(table, recording.ch_names)):
            kind = record.get("type", "").upper()
            if record.get("status", "").lower() == "bad":
                bad.append(recording.ch_names[pick])
                recording.bad_signals.add(pick)
            if kind in _NOT_EEG_TYPES:
                recording.bad_signals.add(pick)
            elif kind in _INTRACRANIAL_TYPES:
                recording.kinds[pick] = INTRACRANIAL
            elif kind == "EEG":
                recording.kinds.pop(pick, None)
            unit = normalise_unit(record.get("units", ""))
            if unit in MICROVOLTS and unit != recording.source.stated_unit(pick):
                recording.units[pick] = unit
        if bad:
            recording.problems.append(f"left out, as {table.name} marks them bad: {join_some(bad)}")
        _keep_plausible_units(recording, table.name)


def _cannot_be_eeg(microvolts: np.ndarray) -> bool:
    """Return whether the median standard deviation of `[signals, samples]` is impossible for EEG in microvolts."""
    deviations = microvolts.std(axis=1)
    deviations = deviations[deviations > 0]
    return bool(len(deviations)) and not _POSSIBLE_UV[0] < np.median(deviations) < _POSSIBLE_UV[1]


def _keep_plausible_units(recording: Recording, table: str) -> None:
    """Drop the units of `channels.tsv` if they make the samples implausible and the file's own units do not.

    Converters often write a unit into that table which the file does not use.
    """
    signals = recording.signals
    voltages = [pick for pick in recording.units if recording.source.stated_unit(pick) in MICROVOLTS]
    picks = [pick for pick in voltages if is_eeg(signals[pick])]
    picks = [pick for pick in picks if signals[pick].sfreq == signals[picks[0]].sfreq][:32]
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


def is_raw_bids_file(path: Path, root: Path) -> bool:
    """Return whether a file lies outside the folders `derivatives`, `sourcedata`, `code` and `stimuli`."""
    return not _NOT_RAW & set(path.relative_to(root).parts)


class Bids(Layout):
    """Recordings named `sub-*_eeg.*`, with their labels in `events.tsv` files."""

    name = "BIDS"
    heeds_unread_files = True

    @cached_property
    def _is_described(self) -> bool:
        root = absolute_path(self.root)
        return any((folder / DESCRIPTION_FILE).exists() for folder in [root, *root.parents[:MAX_BIDS_DEPTH]])

    def may_be_users_table(self, path: Path) -> bool:
        """Take a folder without a description for the user's own, whose recordings merely have BIDS names."""
        is_bids_file = _SIDECAR.search(path.name) or not _NOT_RAW.isdisjoint(path.parts[-MAX_BIDS_DEPTH - 2 :])
        return not (self._is_described or is_bids_file)

    @cached_property
    def _sidecars(self) -> _Sidecars:
        return _Sidecars(self.root)

    @cached_property
    def _raw_files(self) -> list[Path]:
        return [
            path
            for path in self._eeg_files
            if is_raw_bids_file(path, self.root) and not _OTHER_MODALITY.match(path.name)
        ]

    def matches(self) -> bool:
        """Require BIDS names for all recordings, or for some if there is a `dataset_description.json`."""
        named = self.recording_files()
        return bool(named) and (named == self._raw_files or (self.root / DESCRIPTION_FILE).exists())

    def recording_files(self) -> list[Path]:
        return [path for path in self._raw_files if _NAME.match(path.name)]

    def unreadable_files(self) -> list[str]:
        reasons = []
        for path in self.files:
            if is_raw_bids_file(path, self.root) and (reason := why_unreadable(path, self.by_folder[path.parent])):
                reasons.append(reason)
        return reasons

    def unused_events(self) -> list[Path]:
        """Return only the unused events files of EEG, because other modalities have events files too."""
        unused = (
            path
            for path in super().unused_events()
            if is_raw_bids_file(path, self.root) and path.name.startswith("sub-")
        )
        return [path for path in unused if path.parent.name in ("eeg", "ieeg")]

    def check_labels(self) -> None:
        others = [self.name_of(path) for path in self._raw_files if not _NAME.match(path.name)]
        if others:
            self.problems.append(f"{self.root}: not read, as their names are not sub-*_eeg.*: {join_some(others)}")
        for path in self.by_folder.get(self.root, []) if self._is_described and not self.options.table else []:
            if path.suffix.lower() in TABLE_SUFFIXES and not _SIDECAR.search(path.name):
                self.problems.append(
                    f"{path}: is not read, as BIDS has its own labels and patients; --data.table names a table"
                )

    def open(self, path: Path) -> Recording:
        recording = super().open(path)
        if start := self._sidecars.start(path, recording):
            recording.start = start.replace(tzinfo=None)
            recording.utc_offset = start.utcoffset()
        self._sidecars.apply_channels(path, recording)
        return recording

    def read_labels(self, recording: Recording, path: Path) -> Labels:
        """Read the most specific events file. If it says nothing about seizures, the annotations count too."""
        recording.attributes = self._sidecars.attributes(path)
        for events in reversed(self._sidecars.applicable(path, "events.tsv")):
            descriptions = self._sidecars.applicable(path, "events.json")
            if absent := next(filter(is_pointer, descriptions), None):  # it may say which code is a seizure
                return Labels(doubts=[f"{absent.name} {POINTER_PROBLEM}"])
            labels = self.labels_from_events_file(recording, events, read_levels(descriptions))
            if labels is None:
                continue
            if labels.seizures and _entities(path.name).get("split", "1") != _entities(events.name).get("split", "1"):
                labels.doubts.append(f"{events.name} is for all parts of a split recording; give each part its own")
            if labels.is_explicit or labels.doubts:
                return labels
            return self.with_annotated_seizures(labels, recording, path)
        return self.annotated_labels(recording, path)
