"""Recognises the same EEG under another name, so that a copy cannot be in both the training set and the test set.

The hashes differ in cost, and in which changes they survive:

- `signal_stamp` reads only file sizes and times, and tells whether stored results are stale.
- `signal_digest` hashes all EEG samples, and matches exact copies.
- `content_id` hashes a few stored samples, and ties a review table to its recording.
- `fingerprint` describes the waves' shape, and survives another format, rate or gain.

`find_copies` groups the copies within a list of recordings.
"""

import hashlib
from collections import defaultdict
from collections.abc import Sequence
from itertools import combinations, product

import numpy as np

from ictal.data.montage import canonical_channel_name, is_eeg
from ictal.data.recording import Recording
from ictal.utils.errors import IctalError
from ictal.utils.files import file_stamp, hash_values

_HASH_BLOCK = 2**16
_PROBES = 32
_LENGTH_SLACK_S = 10.0  # an export pads or cuts its last record
_EXCERPT_S = 4.0
_EXCERPT_POINTS = 64
_EXCERPT_SIGNALS = 4
_COPY_CORRELATION = 0.99
_MAX_DIFFERENT_BITS = 12  # of a fingerprint's 189


def _eeg_picks(recording: Recording) -> list[int]:
    """Return the picks of the EEG signals of one rate, sorted by name, or [0] if no signal is EEG."""
    signals = recording.source.signals
    eeg = [pick for pick, signal in enumerate(signals) if is_eeg(signal)]
    eeg.sort(key=lambda pick: canonical_channel_name(signals[pick].label))
    return [pick for pick in eeg if signals[pick].sfreq == signals[eeg[0]].sfreq] or [0]


def signal_digest(recording: Recording, probe: bool = False) -> str:
    """Hash a recording's EEG samples in microvolts. With `probe`, hash only 256 samples from the middle."""
    picks = _eeg_picks(recording)
    total = round(recording.recorded_s * recording.sfreqs[picks[0]])
    first, stop = (total // 2, min(total // 2 + 256, total)) if probe else (0, total)
    hashed = hashlib.sha256()
    for block in range(first, stop, _HASH_BLOCK):
        hashed.update(recording.read(picks, block, min(block + _HASH_BLOCK, stop)).astype(np.float32).tobytes())
    return hashed.hexdigest()


def content_id(recording: Recording) -> str:
    """Hash a recording's length and 32 short runs of stored samples. Its name and unit settings play no part."""
    picks = _eeg_picks(recording)
    total = round(recording.recorded_s * recording.sfreqs[picks[0]])
    firsts = np.linspace(0, total, _PROBES, endpoint=False).astype(int).tolist()
    samples = np.hstack([recording.source.read(picks, first, min(first + 64, total)) for first in firsts])
    is_flat = not np.ptp(samples, axis=1).any()  # then only its start tells it from others
    return "c" + hash_values(total, samples.astype(np.float32).tobytes().hex(), str(recording.start) if is_flat else "")


def signal_stamp(recording: Recording) -> str:
    """Return a hash that changes with a recording's samples. For a file it uses the path, size and times alone."""
    files = recording.source.files
    if not files:
        return signal_digest(recording)
    inner = [path for folder in files if folder.is_dir() for path in sorted(folder.rglob("*"))]
    return hash_values([file_stamp(path) for path in [*files, *inner] if path.is_file()], recording.source.segments)


def _digest_if_readable(recording: Recording, probe: bool) -> object:
    try:
        return signal_digest(recording, probe)
    except IctalError:  # it is reported when its signal is needed
        return recording


def _identical_groups(recordings: Sequence[Recording]) -> list[list[int]]:
    """Group the indices of recordings with identical samples. Only those that pass cheaper checks are read whole."""
    groups = [list(range(len(recordings)))]
    for key in (
        lambda recording: round(recording.recorded_s, 3),
        lambda recording: _digest_if_readable(recording, probe=True),
        lambda recording: _digest_if_readable(recording, probe=False),
    ):
        subgroups = defaultdict(list)
        for number, group in enumerate(groups):
            for index in group:
                subgroups[number, key(recordings[index])].append(index)
        groups = [group for group in subgroups.values() if len(group) > 1]
    return groups


def file_format(recording: Recording) -> str:
    """Return the suffix of a recording's file in lower case, or "" if it has no file."""
    return recording.source.files[0].suffix.lower() if recording.source.files else ""


def _coarse_slopes(recording: Recording, names: list[str], start_s: float) -> np.ndarray:
    """Return the slopes of the signals `names` in an excerpt from `start_s`, `[len(names) * 63]`.

    The excerpt is averaged in 64 bins, which is coarse enough to survive another rate and resolution.
    """
    by_name = {canonical_channel_name(recording.ch_names[pick]): pick for pick in _eeg_picks(recording)}
    picks = [by_name[name] for name in names]
    sfreq = recording.sfreqs[picks[0]]
    samples = recording.read(picks, round(start_s * sfreq), round((start_s + _EXCERPT_S) * sfreq))
    edges = np.linspace(0, samples.shape[1], _EXCERPT_POINTS + 1)
    areas = []  # under each signal, from its start to each edge
    for row in samples:
        running_sum = np.append(0, np.cumsum(row - row.mean()))
        areas.append(np.interp(edges, np.arange(len(running_sum)), running_sum))
    return np.diff(areas, n=2).ravel()


def fingerprint(recording: Recording) -> str:
    """Return, in hexadecimal, a bit for each rise or fall of one signal in three excerpts.

    The fingerprint survives another name, format or gain. It is "" if the signal is too short or too flat to be
    recognised.
    """
    name = canonical_channel_name(recording.ch_names[_eeg_picks(recording)[0]])
    length_s = 2 ** int(np.log2(max(1.0, recording.recorded_s)))  # so that a padded end changes nothing
    latest_start_s = length_s - _EXCERPT_S
    if latest_start_s < 0:
        return ""
    try:
        slopes = [_coarse_slopes(recording, [name], int(share * latest_start_s)) for share in (0.3, 0.65, 1)]
    except IctalError:  # it is reported when its signal is needed
        return ""
    rises = np.ravel(slopes) > 0
    return np.packbits(rises).tobytes().hex() if 0.3 < rises.mean() < 0.7 else ""


def match_fingerprints(fingerprints: Sequence[str], known: Sequence[str]) -> list[bool]:
    """Return whether each fingerprint nearly equals a `known` one. Unrelated signals differ in half of their bits."""
    known_bits = np.array([list(bytes.fromhex(text)) for text in known], np.uint8)
    seen = []
    for text in fingerprints:
        bits = np.frombuffer(bytes.fromhex(text), np.uint8)
        n_different = np.bitwise_count(known_bits ^ bits).sum(axis=1).min() if text and known else np.inf
        seen.append(n_different <= _MAX_DIFFERENT_BITS)
    return seen


def _is_export_of(first: Recording, second: Recording) -> bool:
    """Return whether two recordings of about the same length hold the same waves in three excerpts."""
    names = [
        {canonical_channel_name(recording.ch_names[pick]) for pick in _eeg_picks(recording)}
        for recording in (first, second)
    ]
    shared = sorted(names[0] & names[1])[:_EXCERPT_SIGNALS]
    latest_start_s = min(first.recorded_s, second.recorded_s) - _EXCERPT_S
    if not shared or latest_start_s < 0:
        return False
    for share in (0.5, 0.1, 0.9):
        try:
            ours = _coarse_slopes(first, shared, int(share * latest_start_s))
            theirs = _coarse_slopes(second, shared, int(share * latest_start_s))
        except IctalError:
            return False
        if not ours @ theirs > _COPY_CORRELATION * np.linalg.norm(ours) * np.linalg.norm(theirs):
            return False
    return True


def _possible_exports(recordings: Sequence[Recording]) -> list[tuple[int, int]]:
    """Return the pairs of indices that share a patient or a start and have about one length, but differ in format."""
    groups: dict[object, dict[str, list[int]]] = defaultdict(lambda: defaultdict(list))
    for index, recording in enumerate(recordings):
        for shared in (recording.patient, recording.start or recording):
            groups[shared][file_format(recording)].append(index)
    pairs = set()
    for by_format in groups.values():
        for one_format, other_format in combinations(by_format.values(), 2):
            pairs |= {(min(pair), max(pair)) for pair in product(one_format, other_format)}
    lengths_s = [recording.recorded_s for recording in recordings]
    return sorted(pair for pair in pairs if abs(lengths_s[pair[0]] - lengths_s[pair[1]]) <= _LENGTH_SLACK_S)


def find_copies(recordings: Sequence[Recording]) -> list[list[int]]:
    """Group the indices of `recordings` that are copies of each other: sample for sample, or in another format."""
    first_of = list(range(len(recordings)))
    for group in _identical_groups(recordings):
        for index in group:
            first_of[index] = group[0]
    for first, second in _possible_exports(recordings):
        if first_of[second] == second and _is_export_of(recordings[first], recordings[second]):
            first_of = [first_of[first] if original == second else original for original in first_of]
    groups = defaultdict(list)
    for index, first in enumerate(first_of):
        groups[first].append(index)
    return [group for group in groups.values() if len(group) > 1]
