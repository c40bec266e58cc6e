"""The files that describe a BIDS recording, found by the inheritance principle."""

import re
from contextlib import suppress
from datetime import UTC, datetime
from functools import cache
from itertools import islice
from pathlib import Path

import numpy as np

from ictal.base.errors import IctalError, some
from ictal.formats.source import INTRACRANIAL, MICROVOLTS, unit_name
from ictal.labels.tables import read_table
from ictal.recordings.montage import canonical, is_eeg
from ictal.recordings.recording import Recording

_DEEPEST = 4  # sub-, ses-, eeg, and the data set's own folder
_NOT_EEG_TYPES = {
    "ECG",
    "EMG",
    "EOG",
    "HEOG",
    "VEOG",
    "TRIG",
    "RESP",
    "GSR",
    "PPG",
    "TEMP",
    "AUDIO",
    "SYSCLOCK",
    "PUPIL",
}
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
        self._listing, self._records = cache(self._list), cache(self._read)

    @staticmethod
    def _list(folder: Path) -> list[Path]:
        return sorted(path for path in folder.iterdir() if path.suffix in (".tsv", ".json") and path.name[0] != ".")

    @staticmethod
    def _read(path: Path, *required: str) -> list[dict[str, str]]:
        return list(read_table(path, required).records())

    def _folders(self, path: Path) -> list[Path]:
        """From its data set's own folder down to its own. That may lie above the folder that was asked for."""
        inside = [
            folder
            for folder in path.parents
            if folder.is_relative_to(self.root) and ".." not in folder.relative_to(self.root).parts
        ]
        above = list(islice([*inside, *self.root.absolute().parents], _DEEPEST))
        top = next((at for at, folder in enumerate(above) if (folder / "dataset_description.json").exists()), None)
        subject = next((at + 1 for at, folder in enumerate(above[:-1]) if folder.absolute().name.startswith("sub-")), 0)
        return above[: 1 + (max(subject, len(inside) - 1) if top is None else top)][::-1]

    def applicable(self, path: Path, suffix: str) -> list[Path]:
        """The files ending in `suffix` whose name has nothing that the recording's lacks; the most specific last."""
        own, found = entities(path.name).items(), []
        for folder in self._folders(path):
            named = [other for other in self._listing(folder) if other.name.rpartition("_")[2] == suffix]
            found += sorted(
                (other for other in named if entities(other.name).items() <= own), key=lambda p: len(entities(p.name))
            )
        return found

    def attributes(self, path: Path, subject: str) -> dict[str, str]:
        for table in self.applicable(path, "participants.tsv")[-1:]:
            for record in self._records(table, "participant_id"):
                if record["participantid"].removeprefix("sub-") == subject:
                    return {key: value for key, value in record.items() if key != "participantid"}
        return {}

    def start(self, path: Path, recording: Recording) -> datetime | None:
        """`scans.tsv` wins over the file's own header. Times with a zone become UTC, so that distances hold."""
        for table in reversed(self.applicable(path, "scans.tsv")):
            with suppress(IctalError):
                for record in self._records(table, "filename", "acq_time"):
                    if Path(record["filename"]).stem == path.stem and record["acqtime"]:
                        try:
                            when = datetime.fromisoformat(record["acqtime"])
                        except ValueError:
                            recording.problems.append(f"{table.name}: acq_time {record['acqtime']!r} is not a date")
                            return None
                        return (when.astimezone(UTC) if when.tzinfo else when).replace(tzinfo=None)
        return None

    def apply_channels(self, path: Path, recording: Recording) -> None:
        """Follow `status`, `type` and `units` in `channels.tsv`. Without a type, an `_ieeg` file's are intracranial."""
        if "_ieeg." in path.name.lower():
            recording.kinds = dict.fromkeys(range(len(recording.ch_names)), INTRACRANIAL)
        for table in self.applicable(path, "channels.tsv")[-1:]:
            records = self._records(table, "name")
            listed = {canonical(r["name"]): r for r in reversed(records)} | {r["name"]: r for r in reversed(records)}
            is_renamed = len(records) == len(recording.ch_names) and not any(
                canonical(n) in listed for n in recording.ch_names
            )
            bad = []
            for at, name in enumerate(recording.ch_names):
                record = records[at] if is_renamed else listed.get(name) or listed.get(canonical(name), {})
                bad += [name] * (record.get("status", "").lower() == "bad")
                if name in bad[-1:] or record.get("type", "").upper() in _NOT_EEG_TYPES:
                    recording.bad_signals.add(at)
                if record.get("type", "").upper() in _INTRACRANIAL_TYPES:
                    recording.kinds[at] = INTRACRANIAL
                elif record.get("type", "").upper() == "EEG":
                    recording.kinds.pop(at, None)
                unit = unit_name(record.get("units", ""))
                if unit in MICROVOLTS and unit != recording.source.stated_unit(at):
                    recording.units[at] = unit
            if bad:
                recording.problems.append(f"left out, as {table.name} marks them bad: {some(bad)}")
            _keep_plausible_units(recording, table.name)


def _cannot_be_eeg(microvolts: np.ndarray) -> bool:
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
    stop, listed = min(round(_PROBE_S * signals[picks[0]].sfreq), 2**16), recording.units
    if _cannot_be_eeg(recording.read(picks, 0, stop)):
        recording.units = {}
        if _cannot_be_eeg(recording.read(picks, 0, stop)):
            recording.units = listed
        else:
            recording.problems.append(f"the units in {table} would make it implausible, so the file's own are used")
