"""What a user says of their files that the files do not: a unit, a gain, and other names for the signals."""

from collections.abc import Mapping
from typing import TypeVar

from ictal.base.errors import some
from ictal.config.schema import DataConfig
from ictal.recordings.montage import canonical
from ictal.recordings.problems import note
from ictal.recordings.recording import Recording

Value = TypeVar("Value")


def _by_signal(recording: Recording, by_name: Mapping[str, Value], setting: str) -> dict[int, Value]:
    """By place. A name fits a signal's label as it stands, in any spelling of an electrode, or once renamed."""
    by_canonical = {canonical(name): value for name, value in by_name.items()}
    values = {}
    for at, label in enumerate(recording.ch_names):
        for name in (label, recording.renamed.get(at, label)):
            if name in by_name:
                values[at] = by_name[name]
            elif canonical(name) in by_canonical:
                values.setdefault(at, by_canonical[canonical(name)])
    if not values:
        note(recording, f"{setting} names none of its signals: {some(recording.ch_names, 8)}")
    return values


def correct(recording: Recording, options: DataConfig) -> None:
    """Apply `data.unit`, `data.rename` and `data.gain`, where they are given."""
    recording.unit = options.unit or recording.unit
    if options.rename:
        recording.renamed = {}
        recording.renamed = _by_signal(recording, options.rename, "data.rename")
    if isinstance(options.gain, dict):
        recording.gains = _by_signal(recording, options.gain, "data.gain")
    elif options.gain is not None:
        recording.gains = dict.fromkeys(range(len(recording.ch_names)), options.gain)
