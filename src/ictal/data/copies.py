"""Knowing a signal again: its hashes and its fingerprint, and the copies among some recordings."""

import hashlib
from collections import defaultdict
from collections.abc import Sequence
from itertools import combinations, product

import numpy as np

from ictal.core.errors import IctalError
from ictal.core.files import digest, file_stamp
from ictal.data.montage import canonical, is_eeg
from ictal.data.recording import Recording

_HASH_BLOCK = 2**16
_PROBES = 32
_LENGTH_SLACK_S = 10.0  # an export pads or cuts its last record
_GLIMPSE_S = 4.0
_GLIMPSE_POINTS = 64
_GLIMPSE_SIGNALS = 4
_COPY_CORRELATION = 0.99
_MOST_OTHER_BITS = 12  # of a fingerprint's 189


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


def content_id(recording: Recording) -> str:
    """A short hash of its length and of samples from all along it, whatever it is called and however it is scaled."""
    picks = _eeg_picks(recording)
    total = round(recording.recorded_s * recording.sfreqs[picks[0]])
    firsts = np.linspace(0, total, _PROBES, endpoint=False).astype(int).tolist()
    samples = np.hstack([recording.source.read(picks, first, min(first + 64, total)) for first in firsts])
    is_flat = not np.ptp(samples, axis=1).any()  # then only its start tells it from others
    return "c" + digest(total, samples.astype(np.float32).tobytes().hex(), str(recording.start) if is_flat else "")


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


def fingerprint(recording: Recording) -> str:
    """Where one signal bends up or down, in three places. It survives another name, format or gain.

    Empty where the signal is too short or too flat to be known again.
    """
    name = canonical(recording.ch_names[_eeg_picks(recording)[0]])
    length_s = 2 ** int(np.log2(max(1.0, recording.recorded_s)))  # so that a padded end changes nothing
    room_s = length_s - _GLIMPSE_S
    try:
        glimpses = [_glimpse(recording, [name], int(share * room_s)) for share in (0.3, 0.65, 1) if room_s >= 0]
    except IctalError:  # it is reported when its signal is needed
        return ""
    bends_up = np.array(glimpses).ravel() > 0
    is_lively = len(bends_up) and 0.3 < bends_up.mean() < 0.7
    return np.packbits(bends_up).tobytes().hex() if is_lively else ""


def seen_among(fingerprints: Sequence[str], known: Sequence[str]) -> list[bool]:
    """For each, whether it is nearly one of the `known`. Two unrelated signals differ in half of their bits."""
    theirs = np.array([list(bytes.fromhex(own)) for own in known], np.uint8)
    seen = []
    for own in fingerprints:
        ours = np.frombuffer(bytes.fromhex(own), np.uint8)
        seen.append(bool(own and known) and np.bitwise_count(theirs ^ ours).sum(axis=1).min() <= _MOST_OTHER_BITS)
    return seen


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


def _possible_exports(recordings: Sequence[Recording]) -> list[tuple[int, int]]:
    """Pairs of places, by their headers: of one patient or one start, and of one length, but in two formats."""
    groups: dict[object, dict[str, list[int]]] = defaultdict(lambda: defaultdict(list))
    for index, recording in enumerate(recordings):
        for shared in (recording.patient, recording.start or recording):
            groups[shared][format_of(recording)].append(index)
    pairs = set()
    for by_format in groups.values():
        for ours, theirs in combinations(by_format.values(), 2):
            pairs |= {(min(pair), max(pair)) for pair in product(ours, theirs)}
    lengths_s = [recording.recorded_s for recording in recordings]
    return sorted(pair for pair in pairs if abs(lengths_s[pair[0]] - lengths_s[pair[1]]) <= _LENGTH_SLACK_S)


def find_copies(recordings: Sequence[Recording]) -> list[list[int]]:
    """Groups of places in `recordings` that hold one recording: sample for sample, or in another format."""
    first_of = list(range(len(recordings)))
    for group in _identical(recordings):
        for index in group:
            first_of[index] = group[0]
    for first, second in _possible_exports(recordings):
        if first_of[second] == second and _is_export_of(recordings[first], recordings[second]):
            first_of = [first_of[first] if own == second else own for own in first_of]
    groups = defaultdict(list)
    for index, first in enumerate(first_of):
        groups[first].append(index)
    return [group for group in groups.values() if len(group) > 1]
