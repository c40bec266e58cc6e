"""Derives the channels that a model expects from whichever signals a file has.

`canonical` gives each electrode and each pair one spelling. Every signal is the voltage between two points, so the
signals form a graph, and a wanted pair is the signed sum along the shortest path between its two electrodes. A
`Montage` stores those sums. Thus referential files, bipolar files and reversed pairs all give the same channels.
"""

import re
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ictal.data.recording import Recording
from ictal.io.source import INTRACRANIAL, MICROVOLTS, Signal
from ictal.utils.errors import IctalError, join_some

_CHAINS = (
    ("FP1", "F7", "T7", "P7", "O1"),
    ("FP1", "F3", "C3", "P3", "O1"),
    ("FP2", "F4", "C4", "P4", "O2"),
    ("FP2", "F8", "T8", "P8", "O2"),
    ("FZ", "CZ", "PZ"),
)
# The 18 pairs of the longitudinal bipolar montage ("double banana"), from FP1-F7 to CZ-PZ.
BIPOLAR = tuple(f"{front}-{back}" for chain in _CHAINS for front, back in pairwise(chain))
# The 10-20 electrodes seen from above, nose up, on a head of radius 1.
# fmt: off
ELECTRODE_POSITIONS = {
    "FP1": (-0.28, 0.86), "FP2": (0.28, 0.86), "O1": (-0.28, -0.86), "O2": (0.28, -0.86),
    "F7": (-0.73, 0.53), "F3": (-0.37, 0.47), "FZ": (0, 0.45), "F4": (0.37, 0.47), "F8": (0.73, 0.53),
    "T7": (-0.9, 0), "C3": (-0.45, 0), "CZ": (0, 0), "C4": (0.45, 0), "T8": (0.9, 0),
    "P7": (-0.73, -0.53), "P3": (-0.37, -0.47), "PZ": (0, -0.45), "P4": (0.37, -0.47), "P8": (0.73, -0.53),
}
# fmt: on
_REGIONS = {
    "anterior": ("FP1", "F3", "FZ", "FP2", "F4"),
    "central": ("C3", "CZ", "C4"),
    "posterior": ("P3", "O1", "PZ", "P4", "O2"),
    "left temporal": ("T7", "P7", "F7"),
    "right temporal": ("T8", "P8", "F8"),
}
_ALIASES = {"T3": "T7", "T4": "T8", "T5": "P7", "T6": "P8", "01": "O1", "02": "O2"}
_ALIASES |= dict.fromkeys(("AV", "AVE", "AVR", "AVERAGE", "CAR"), "AVG")
_SCALP = re.compile(r"(FP|AF|FC|FT|CP|TP|PO|F|C|T|P|O)(Z|[1-9]|10)")
_NOT_EEG = re.compile(r"ECG|EKG|EOG|EMG|VNS|STATUS|TRIG|STI|MARK|EVENT|RESP|PHOTIC|SPO2|SAO2|TEMP|PULSE|^DC\d")
_COMMON_REFERENCE = "REF"
# Both ears or mastoids as one reference: M1/M2, A1+A2, (A1+A2)/2.
_LINKED = re.compile(r"\s*[-:_ ]\s*\(?([AM])[12]\s*[-/+&,]\s*\1[12]\)?(?:/2)?$")

Terms = tuple[tuple[int, float], ...]  # one channel, as the sum of these (pick, sign)


def canonical_channel_name(label: str) -> str:
    """Return a channel's standard spelling: `EEG T3-REF`, `t7.` and `T7` give `T7`, and `T8-P8-0` gives `T8-P8`."""
    text = re.sub(r"^(EEG|POL)[\s_:-]*", "", label.strip().upper())
    text = _LINKED.sub(lambda both: f"-{both[1]}1{both[1]}2", text)
    text = re.sub(r"\s*\([^)]*\)", "", text)
    parts = [_ALIASES.get(part, part) for part in re.split(r"[\s_:.\u2013/-]+", text) if part]
    if len(parts) > 1 and parts[-1].isdigit() and _SCALP.fullmatch(parts[0]):
        parts.pop()  # the number that readers add to a repeated label
    if len(parts) == 2 and parts[1] in (_COMMON_REFERENCE, "EEG"):
        parts.pop()
    return "-".join(parts)


def _electrodes(name: str) -> tuple[str, str]:
    """Return the active electrode and the reference of a canonical channel name."""
    active, _, reference = name.partition("-")
    return active, reference or _COMMON_REFERENCE


def is_eeg(signal: Signal) -> bool:
    """Return whether a signal is EEG, judging by its label and unit."""
    name = canonical_channel_name(signal.label)
    if _SCALP.fullmatch(_electrodes(name)[0]):
        return name.count("-") < 2 and "IMP" not in name
    is_voltage = signal.unit in MICROVOLTS or signal.label.upper().startswith("EEG")
    return bool(name) and is_voltage and not _NOT_EEG.search(name)


@dataclass(frozen=True)
class Montage:
    """The recipe that makes the channels `names` from a file's signals `picks`, which share the rate `sfreq`.

    `terms` has an entry for each channel. The entry is empty if the channel cannot be derived.
    """

    names: tuple[str, ...]
    picks: tuple[int, ...]
    terms: tuple[Terms, ...]
    sfreq: float
    labels: tuple[str, ...] = ()  # the canonical label of each pick

    def same_signals(self, other: "Montage") -> bool:
        """Return whether `other` reads the same signals at the same rate, so that the samples can be joined."""
        return (self.names, self.labels, self.sfreq) == (other.names, other.labels, other.sfreq)

    @property
    def found(self) -> list[str]:
        """The names of the channels that can be derived."""
        return [name for name, terms in zip(self.names, self.terms, strict=True) if terms]

    @property
    def missing(self) -> list[str]:
        """The names of the channels that cannot be derived."""
        return [name for name, terms in zip(self.names, self.terms, strict=True) if not terms]

    def apply(self, picked: np.ndarray) -> np.ndarray:
        """Derive the channels `[len(names), samples]` from signals `[len(picks), samples]`. Missing ones are NaN."""
        if [list(terms) for terms in self.terms] == [[(pick, 1)] for pick in self.picks]:
            return picked  # the file holds these very channels
        out = np.empty((len(self.names), picked.shape[1]))
        for row, terms in zip(out, self.terms, strict=True):
            if not terms:
                row[:] = np.nan
                continue
            (pick, sign), *others = terms
            np.multiply(picked[self.picks.index(pick)], sign, out=row)
            for pick, sign in others:
                add_or_subtract = np.add if sign > 0 else np.subtract
                add_or_subtract(row, picked[self.picks.index(pick)], out=row)
        return out


def _derive(name: str, available: dict[str, int]) -> Terms:
    """Express the channel `name` in the `available` signals (canonical name to pick). Return () if that fails.

    A pair is the shortest path between its two electrodes, found by breadth-first search.
    """
    if name in available:
        return ((available[name], 1.0),)
    if "-" not in name:  # an electrode against whatever common reference the file has
        for other, pick in available.items():
            active, reference = _electrodes(other)
            is_shared = sum(_electrodes(label)[1] == reference for label in available) > 2
            if active == name and (is_shared or not _SCALP.fullmatch(reference)):
                return ((pick, 1.0),)
        return ()
    start, goal = _electrodes(name)
    edges = [(*_electrodes(other), pick) for other, pick in available.items()]
    paths: dict[str, Terms] = {start: ()}
    queue = deque([start])
    while queue and goal not in paths:
        point = queue.popleft()
        for active, reference, pick in edges:
            for here, there, sign in ((active, reference, 1.0), (reference, active, -1.0)):
                if here == point and there not in paths:
                    paths[there] = (*paths[point], (pick, sign))
                    queue.append(there)
    return paths.get(goal, ())


def channel_names(channels: str | Sequence[str]) -> tuple[str, ...] | None:
    """Return the channels that a `signal.channels` setting asks for, or None for `any`."""
    if isinstance(channels, str):
        return {"bipolar": BIPOLAR, "referential": tuple(ELECTRODE_POSITIONS), "any": None}[channels]
    return tuple(canonical_channel_name(name) for name in channels)


def match_channels(signals: Sequence[Signal], channels: str | Sequence[str]) -> Montage:
    """Return the montage with the most wanted channels, from signals of one rate. It may have no channel at all."""
    wanted = channel_names(channels)
    by_rate: dict[float, dict[str, int]] = {}
    for index, signal in enumerate(signals):
        name = canonical_channel_name(signal.label)
        if is_eeg(signal) or name in (wanted or ()):
            by_rate.setdefault(signal.sfreq, {}).setdefault(name, index)
    candidates = [Montage(wanted or (), (), ((),) * len(wanted or ()), 0.0)]
    for sfreq, available in by_rate.items():
        names = wanted or tuple(available)
        terms = tuple(_derive(name, available) for name in names)
        picks = tuple(sorted({signal for channel in terms for signal, _ in channel}))
        labels = tuple(canonical_channel_name(signals[pick].label) for pick in picks)
        candidates.append(Montage(names, picks, terms, sfreq, labels))
    return max(candidates, key=lambda montage: (len(montage.found), montage.sfreq))


def match_montage(recording: Recording, channels: str | Sequence[str]) -> Montage:
    """Match a recording's signals to `channels`, taking account of each signal's kind.

    A signal that the file marks as intracranial or as not EEG never stands in for a 10-20 channel, although depth
    contacts often have such names. With `any`, intracranial signals are used, and those that are not EEG are left out.
    """
    if not recording.has_montage:
        channels = "any"
    wanted = channel_names(channels)
    is_scalp = wanted is not None and all(_electrodes(name)[0] in ELECTRODE_POSITIONS for name in wanted)
    signals = recording.signals
    for pick, signal in enumerate(signals):
        kind = recording.kind_of(pick)
        if kind and (is_scalp or (wanted is None and kind != INTRACRANIAL)):
            signals[pick] = signal._replace(label="")
    return match_channels(signals, channels)


def available_bipolar_pairs(recording: Recording) -> list[str]:
    """Return the bipolar pairs that a recording allows, by skipping the electrodes that it lacks in each chain."""
    electrodes = {
        electrode for signal in recording.signals for electrode in _electrodes(canonical_channel_name(signal.label))
    }
    pairs = []
    for chain in _CHAINS:
        present = [electrode for electrode in chain if electrode in electrodes]
        pairs += [f"{front}-{back}" for front, back in pairwise(present)]
    return match_montage(recording, list(dict.fromkeys(pairs))).found if pairs else []


def _how_to_get_channels(recording: Recording) -> str:
    """Suggest a fix for a recording with too few usable channels."""
    if any(recording.kind_of(pick) == INTRACRANIAL for pick in range(len(recording.ch_names))):
        return "Its contacts are intracranial, not scalp EEG. Train a model on them with --signal.channels any."
    pairs = available_bipolar_pairs(recording)
    if len(pairs) >= 2:
        return f"To use the pairs that it allows, pass --signal.channels {','.join(pairs)}"
    return (
        f"Give the signals 10-20 names, as in --data.rename '{recording.ch_names[0]}=Fp1,...', or name pairs of "
        "them with --signal.channels. Training also takes --signal.channels any."
    )


def require_montage(recording: Recording, channels: str | Sequence[str], min_channels: int) -> Montage:
    """Like `match_montage`, but raise an `IctalError` if fewer than `min_channels` channels can be derived."""
    montage = match_montage(recording, channels)
    needed = max(1, min(min_channels, len(montage.names)) if channels != "any" else 1)
    if len(montage.found) < needed:
        want = f"at least {needed} of {', '.join(montage.names)}" if montage.names else "an EEG signal"
        raise IctalError(
            f"{recording.where}: too few usable EEG channels ({len(montage.found)}). It has "
            f"{join_some(recording.ch_names, 24)}; needed: {want}, as such or as electrodes to derive them from. "
            f"{_how_to_get_channels(recording)}"
        )
    return montage


def montage_problems(recording: Recording, montage: Montage) -> list[str]:
    """List the warnings that the headers give rise to: missing channels and unknown units."""
    problems = []
    if montage.missing:
        problems.append(f"missing channels: {', '.join(montage.missing)}")
    signals = recording.signals
    units = {signals[pick].unit for pick in montage.picks if pick not in recording.gains} - set(MICROVOLTS)
    if units and not recording.unit:
        problems.append(
            f"unit {join_some(map(repr, sorted(units)))} is read as µV; --data.unit or --data.gain overrides it"
        )
    return problems


def channel_groups(names: Sequence[str]) -> list[tuple[str, str, list[int]]]:
    """Return (kind, name, channel indices) for each channel, hemisphere and region.

    A pair belongs to the hemisphere and the region of its first electrode.
    """
    active = [_electrodes(name)[0] for name in names]
    groups = [("channel", name, [index]) for index, name in enumerate(names)]
    for side, digits in (("left", "13579"), ("right", "02468")):
        picks = [index for index, name in enumerate(active) if _SCALP.fullmatch(name) and name[-1] in digits]
        groups.append(("hemisphere", side, picks))
    for region, electrodes in _REGIONS.items():
        groups.append(("region", region, [index for index, name in enumerate(active) if name in electrodes]))
    return [group for group in groups if group[2]]
