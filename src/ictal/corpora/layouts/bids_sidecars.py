"""The files that describe a BIDS recording, found by the inheritance principle."""

import re
from contextlib import suppress
from datetime import datetime
from functools import cache
from itertools import combinations, islice
from pathlib import Path

import numpy as np

from ictal.base.errors import IctalError, some
from ictal.base.files import is_pointer
from ictal.formats.source import INTRACRANIAL, MICROVOLTS, unit_name
from ictal.labels.tables import heading_key, read_table
from ictal.recordings.montage import canonical, is_eeg
from ictal.recordings.recording import Recording

_DEEPEST = 4  # sub-, ses-, eeg, and the data set's own folder
_NOT_EEG_TYPES = {
    "ECG", "EMG", "EOG", "HEOG", "VEOG", "TRIG", "RESP", "GSR", "PPG", "TEMP", "AUDIO", "SYSCLOCK", "PUPIL",
}  # fmt: skip
_INTRACRANIAL_TYPES = {"SEEG", "ECOG", "DBS"}
_PROBE_S = 30
_POSSIBLE_UV = (0.3, 3000.0)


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
