"""Files that belong together: copies of one recording, and a seizure that runs from one file into the next."""

import hashlib
from collections import defaultdict
from collections.abc import Sequence
from itertools import combinations, pairwise

import numpy as np

from ictal.base.errors import IctalError
from ictal.base.files import digest, file_stamp
from ictal.formats.source import Event
from ictal.recordings.montage import canonical, is_eeg
from ictal.recordings.recording import Recording
from ictal.recordings.timeline import place

_HASH_BLOCK = 2**16
_LENGTH_SLACK_S = 10.0  # an export pads or cuts its last record
_GLIMPSE_S = 4.0
_GLIMPSE_POINTS = 64
_GLIMPSE_SIGNALS = 4
_COPY_CORRELATION = 0.99
_FOLLOWS_WITHIN_S = 10.0
_AT_THE_EDGE_S = 1.0


def _eeg_picks(recording: Recording) -> list[int]:
    """Its EEG signals of one rate, in the order of their names."""
    signals = recording.source.signals
    eeg = sorted(
        (at for at, signal in enumerate(signals) if is_eeg(signal)), key=lambda at: canonical(signals[at].label)
    )
    return [at for at in eeg if signals[at].sfreq == signals[eeg[0]].sfreq] or [0]


def signal_digest(recording: Recording, probe: bool = False) -> str:
    """A hash of the EEG samples alone, or with `probe`, of a few hundred from the middle."""
    picks = _eeg_picks(recording)
    total = round(recording.recorded_s * recording.sfreqs[picks[0]])
    first, stop = (total // 2, min(total // 2 + 256, total)) if probe else (0, total)
    hashed = hashlib.sha256()
    for at in range(first, stop, _HASH_BLOCK):
        hashed.update(recording.read(picks, at, min(at + _HASH_BLOCK, stop)).astype(np.float32).tobytes())
    return hashed.hexdigest()


def signal_stamp(recording: Recording) -> str:
    """It changes with the recording's samples. Of a file it reads none, but goes by its size and times."""
    files = recording.source.files
    if not files:
        return signal_digest(recording)
    inner = [path for folder in files if folder.is_dir() for path in sorted(folder.rglob("*"))]
    return digest([file_stamp(path) for path in [*files, *inner] if path.is_file()], recording.source.segments)


def _digest_if_readable(recording: Recording, probe: bool) -> object:
    try:
        return signal_digest(recording, probe)
    except IctalError:  # it is reported when its signal is needed
        return recording


def _identical(recordings: Sequence[Recording]) -> list[list[int]]:
    """Groups with the very same samples. Only those that cheaper checks cannot part are read."""
    groups = [list(range(len(recordings)))]
    for key in (
        lambda own: round(own.recorded_s, 3),
        lambda own: _digest_if_readable(own, probe=True),
        lambda own: _digest_if_readable(own, probe=False),
    ):
        parted = defaultdict(list)
        for number, group in enumerate(groups):
            for index in group:
                parted[number, key(recordings[index])].append(index)
        groups = [group for group in parted.values() if len(group) > 1]
    return groups


def format_of(recording: Recording) -> str:
    """Its file's suffix; empty for an array."""
    return recording.source.files[0].suffix.lower() if recording.source.files else ""


def _glimpse(recording: Recording, names: list[str], start_s: float) -> np.ndarray:
    """The slopes of a few seconds of these signals, coarse enough to survive another rate and resolution."""
    by_name = {canonical(recording.ch_names[at]): at for at in _eeg_picks(recording)}
    picks = [by_name[name] for name in names]
    sfreq = recording.sfreqs[picks[0]]
    samples = recording.read(picks, round(start_s * sfreq), round((start_s + _GLIMPSE_S) * sfreq))
    edges = np.linspace(0, samples.shape[1], _GLIMPSE_POINTS + 1)
    areas = []  # under each signal, from its start to each edge
    for row in samples:
        running_sum = np.append(0, np.cumsum(row - row.mean()))
        areas.append(np.interp(edges, np.arange(len(running_sum)), running_sum))
    return np.diff(areas, n=2).ravel()


def _is_export_of(first: Recording, second: Recording) -> bool:
    """Whether two files of about one length hold the same waves, in three places."""
    names = [{canonical(own.ch_names[at]) for at in _eeg_picks(own)} for own in (first, second)]
    shared = sorted(names[0] & names[1])[:_GLIMPSE_SIGNALS]
    room_s = min(first.recorded_s, second.recorded_s) - _GLIMPSE_S
    if not shared or room_s < 0:
        return False
    for share in (0.5, 0.1, 0.9):
        try:
            ours, theirs = (_glimpse(own, shared, int(share * room_s)) for own in (first, second))
        except IctalError:
            return False
        if not ours @ theirs > _COPY_CORRELATION * np.linalg.norm(ours) * np.linalg.norm(theirs):
            return False
    return True


def _may_be_exports(first: Recording, second: Recording) -> bool:
    """By their headers. Without one patient or one start time, whole corpora in two formats would be compared."""
    if format_of(first) == format_of(second) or abs(first.recorded_s - second.recorded_s) > _LENGTH_SLACK_S:
        return False
    return first.patient == second.patient or (first.start is not None and first.start == second.start)


def find_copies(recordings: Sequence[Recording]) -> list[list[int]]:
    """Groups of places in `recordings` that hold one recording: sample for sample, or in another format."""
    first_of = list(range(len(recordings)))
    for group in _identical(recordings):
        for index in group:
            first_of[index] = group[0]
    if len({format_of(recording) for recording in recordings}) > 1:
        for first, second in combinations(range(len(recordings)), 2):
            pair = recordings[first], recordings[second]
            if first_of[second] == second and _may_be_exports(*pair) and _is_export_of(*pair):
                first_of = [first_of[first] if own == second else own for own in first_of]
    groups = defaultdict(list)
    for index, first in enumerate(first_of):
        groups[first].append(index)
    return [group for group in groups.values() if len(group) > 1]


def _neighbours(recordings: Sequence[Recording]) -> list[tuple[Recording, Recording, float]]:
    """Each two files of a patient that follow one another, and the seconds from the first's start to the second's."""
    timelines = defaultdict(list)
    for recording, (timeline, offset_s) in zip(recordings, place(recordings), strict=True):
        timelines[timeline].append((offset_s, recording))
    pairs = []
    for placed in timelines.values():
        placed.sort(key=lambda own: own[0])
        for (earlier_s, earlier), (later_s, later) in pairwise(placed):
            pairs.append((earlier, later, later_s - earlier_s))
    return pairs


def _hand_on(giver: Recording, taker: Recording, shift_s: float) -> None:
    """Give `taker`, which starts `shift_s` after `giver`, the part that it holds of each of `giver`'s seizures."""
    for at, seizure in enumerate(giver.seizures or []):
        start_s, end_s = seizure.start_s - shift_s, seizure.end_s - shift_s
        leaves_its_file = seizure.end_s > giver.duration_s if shift_s > 0 else seizure.start_s < 0
        touches_its_file = seizure.end_s > 0 and seizure.start_s < giver.duration_s
        if not (leaves_its_file and touches_its_file and end_s > 0 and start_s < taker.duration_s):
            continue
        if taker.seizures is None:
            continue
        assert giver.seizures is not None
        if shift_s > 0:
            part = Event(max(start_s, 0.0), end_s)
            rest = Event(seizure.start_s, giver.duration_s)
        else:
            part = Event(start_s, min(end_s, taker.duration_s))
            rest = Event(0.0, seizure.end_s)
        giver.seizures = [*giver.seizures[:at], rest, *giver.seizures[at + 1 :]]
        taker.seizures = sorted([*taker.seizures, part])
        taker.labelled_as = [*taker.labelled_as, part._replace(label=giver.seizure_type(seizure))]


def carry_seizures_over(recordings: Sequence[Recording]) -> None:
    """A seizure that is labelled past its file's edge goes on in the patient's next or last file, by their clocks."""
    pairs = _neighbours(recordings)
    for earlier, later, shift_s in pairs:
        _hand_on(earlier, later, shift_s)
    for earlier, later, shift_s in reversed(pairs):
        _hand_on(later, earlier, -shift_s)


def mark_continued_seizures(recordings: Sequence[Recording]) -> None:
    """A seizure up to one file's end, and one from the start of the file that follows at once, are one."""
    for earlier, later, shift_s in _neighbours(recordings):
        if not earlier.seizures or not later.seizures or shift_s - earlier.duration_s > _FOLLOWS_WITHIN_S:
            continue
        reaches_the_end = earlier.seizures[-1].end_s > earlier.duration_s - _AT_THE_EDGE_S
        if reaches_the_end and later.seizures[0].start_s < _AT_THE_EDGE_S:
            later.continues = earlier
