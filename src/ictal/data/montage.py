"""Channel names, and the channels that a file's signals allow."""

import re
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ictal.core.errors import IctalError, some
from ictal.data.recording import Recording
from ictal.data.source import INTRACRANIAL, MICROVOLTS, Signal

# fmt: off
BIPOLAR = (
    "FP1-F7", "F7-T7", "T7-P7", "P7-O1",
    "FP1-F3", "F3-C3", "C3-P3", "P3-O1",
    "FP2-F4", "F4-C4", "C4-P4", "P4-O2",
    "FP2-F8", "F8-T8", "T8-P8", "P8-O2",
    "FZ-CZ", "CZ-PZ",
)
# The 10-20 electrodes seen from above, nose up, on a head of radius 1.
POSITIONS = {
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
_CHAINS = (
    ("FP1", "F7", "T7", "P7", "O1"),
    ("FP1", "F3", "C3", "P3", "O1"),
    ("FP2", "F4", "C4", "P4", "O2"),
    ("FP2", "F8", "T8", "P8", "O2"),
    ("FZ", "CZ", "PZ"),
)

Terms = tuple[tuple[int, float], ...]  # (signal, sign)


def canonical(label: str) -> str:
    """`EEG T3-REF`, `t7.` and `T7` all give `T7`; `T8-P8-0` gives `T8-P8`."""
    text = re.sub(r"^(EEG|POL)[\s_:-]*", "", label.strip().upper())
    text = _LINKED.sub(lambda both: f"-{both[1]}1{both[1]}2", text)
    text = re.sub(r"\s*\([^)]*\)", "", text)
    parts = [_ALIASES.get(part, part) for part in re.split(r"[\s_:.\u2013/-]+", text) if part]
    if len(parts) > 1 and parts[-1].isdigit() and _SCALP.fullmatch(parts[0]):
        parts.pop()  # the number that readers add to a repeated label
    if len(parts) == 2 and parts[1] in (_COMMON_REFERENCE, "EEG"):
        parts.pop()
    return "-".join(parts)


def _ends(name: str) -> tuple[str, str]:
    """The two points between which a channel is the voltage."""
    active, _, reference = name.partition("-")
    return active, reference or _COMMON_REFERENCE


def is_eeg(signal: Signal) -> bool:
    """By its label and its unit."""
    name = canonical(signal.label)
    if _SCALP.fullmatch(_ends(name)[0]):
        return name.count("-") < 2 and "IMP" not in name
    is_voltage = signal.unit in MICROVOLTS or signal.label.upper().startswith("EEG")
    return bool(name) and is_voltage and not _NOT_EEG.search(name)


@dataclass(frozen=True)
class Montage:
    """How to make the channels `names` from a file's signals `picks`. A missing channel has no terms."""

    names: tuple[str, ...]
    picks: tuple[int, ...]
    terms: tuple[Terms, ...]
    sfreq: float
    labels: tuple[str, ...] = ()  # of the picks, each in its one spelling

    def same_signals(self, other: "Montage") -> bool:
        """Whether samples that are picked for `other` can follow those that are picked for this one."""
        return (self.names, self.labels, self.sfreq) == (other.names, other.labels, other.sfreq)

    @property
    def found(self) -> list[str]:
        return [name for name, terms in zip(self.names, self.terms, strict=True) if terms]

    @property
    def missing(self) -> list[str]:
        return [name for name, terms in zip(self.names, self.terms, strict=True) if not terms]

    def apply(self, picked: np.ndarray) -> np.ndarray:
        """`[picks, n]` to `[names, n]`; missing channels are NaN."""
        out = np.empty((len(self.names), picked.shape[1]))
        for row, terms in zip(out, self.terms, strict=True):
            if not terms:
                row[:] = np.nan
                continue
            (signal, sign), *others = terms
            np.multiply(picked[self.picks.index(signal)], sign, out=row)
            for signal, sign in others:
                add_or_subtract = np.add if sign > 0 else np.subtract
                add_or_subtract(row, picked[self.picks.index(signal)], out=row)
        return out


def _derive(name: str, available: dict[str, int]) -> Terms:
    """Each signal is the voltage between two points, so a pair is the shortest path between its ends."""
    if name in available:
        return ((available[name], 1.0),)
    if "-" not in name:  # an electrode against whatever common reference the file has
        for other, signal in available.items():
            active, reference = _ends(other)
            shared = sum(_ends(each)[1] == reference for each in available) > 2
            if active == name and (shared or not _SCALP.fullmatch(reference)):
                return ((signal, 1.0),)
        return ()
    start, goal = _ends(name)
    edges = [(*_ends(other), signal) for other, signal in available.items()]
    paths: dict[str, Terms] = {start: ()}
    queue = deque([start])
    while queue and goal not in paths:
        point = queue.popleft()
        for active, reference, signal in edges:
            for here, there, sign in ((active, reference, 1.0), (reference, active, -1.0)):
                if here == point and there not in paths:
                    paths[there] = (*paths[point], (signal, sign))
                    queue.append(there)
    return paths.get(goal, ())


def channel_names(channels: str | Sequence[str]) -> tuple[str, ...] | None:
    """The channels that a `signal.channels` setting asks for; None for `any`."""
    if isinstance(channels, str):
        return {"bipolar": BIPOLAR, "referential": tuple(POSITIONS), "any": None}[channels]
    return tuple(canonical(name) for name in channels)


def match_channels(signals: Sequence[Signal], channels: str | Sequence[str]) -> Montage:
    """The best montage at any one of the file's EEG rates. It may have no channel at all."""
    wanted = channel_names(channels)
    by_rate: dict[float, dict[str, int]] = {}
    for index, signal in enumerate(signals):
        name = canonical(signal.label)
        if is_eeg(signal) or name in (wanted or ()):
            by_rate.setdefault(signal.sfreq, {}).setdefault(name, index)
    options = [Montage(wanted or (), (), ((),) * len(wanted or ()), 0.0)]
    for sfreq, available in by_rate.items():
        names = wanted or tuple(available)
        terms = tuple(_derive(name, available) for name in names)
        picks = tuple(sorted({signal for channel in terms for signal, _ in channel}))
        labels = tuple(canonical(signals[pick].label) for pick in picks)
        options.append(Montage(names, picks, terms, sfreq, labels))
    return max(options, key=lambda montage: (len(montage.found), montage.sfreq))


def montage_of(recording: Recording, channels: str | Sequence[str]) -> Montage:
    """Like `match_channels`, but heeds what kind the file says each signal is.

    Depth contacts are often named as scalp electrodes are, and never stand for them. A signal that is not EEG is
    used only where it is asked for by a name of its own.
    """
    if not recording.has_montage:
        channels = "any"
    wanted = channel_names(channels)
    is_scalp = wanted is not None and all(_ends(name)[0] in POSITIONS for name in wanted)
    signals = recording.signals
    for at, signal in enumerate(signals):
        kind = recording.kind_of(at)
        if kind and (is_scalp or (wanted is None and kind != INTRACRANIAL)):
            signals[at] = signal._replace(label="")
    return match_channels(signals, channels)


def nearest_pairs(recording: Recording) -> list[str]:
    """Neighbours along the usual chains among the electrodes that it has."""
    ends = {end for signal in recording.signals for end in _ends(canonical(signal.label))}
    pairs = []
    for chain in _CHAINS:
        present = [electrode for electrode in chain if electrode in ends]
        pairs += [f"{front}-{back}" for front, back in pairwise(present)]
    return montage_of(recording, list(dict.fromkeys(pairs))).found if pairs else []


def _how_to_get_channels(recording: Recording) -> str:
    """The fix, for the message about a recording with too few."""
    if any(recording.kind_of(at) == INTRACRANIAL for at in range(len(recording.ch_names))):
        return "Its contacts are intracranial, and no scalp EEG. Train a model on such with --signal.channels any."
    pairs = nearest_pairs(recording)
    if len(pairs) >= 2:
        return f"To use the pairs that it allows, pass --signal.channels {','.join(pairs)}"
    return (
        f"Give the signals 10-20 names, as in --data.rename '{recording.ch_names[0]}=Fp1,...', or name pairs of "
        "them with --signal.channels. Training also takes --signal.channels any."
    )


def find_montage(recording: Recording, channels: str | Sequence[str], min_channels: int) -> Montage:
    """Like `montage_of`, but refuses a recording with too few."""
    montage = montage_of(recording, channels)
    needed = max(1, min(min_channels, len(montage.names)) if channels != "any" else 1)
    if len(montage.found) < needed:
        want = f"at least {needed} of {', '.join(montage.names)}" if montage.names else "an EEG signal"
        raise IctalError(
            f"{recording.where}: too few usable EEG channels ({len(montage.found)}). It has "
            f"{some(recording.ch_names, 24)}; needed: {want}, as such or as electrodes to derive them from. "
            f"{_how_to_get_channels(recording)}"
        )
    return montage


def montage_problems(recording: Recording, montage: Montage) -> list[str]:
    """What the headers alone show to be lacking."""
    problems = []
    if montage.missing:
        problems.append(f"missing channels: {', '.join(montage.missing)}")
    signals = recording.signals
    units = {signals[pick].unit for pick in montage.picks if pick not in recording.gains} - set(MICROVOLTS)
    if units and not recording.unit:
        problems.append(f"unit {some(map(repr, sorted(units)))} is read as µV; --data.unit or --data.gain overrides it")
    return problems


def channel_groups(names: Sequence[str]) -> list[tuple[str, str, list[int]]]:
    """(kind, name, channel numbers) for each channel, hemisphere and region. A pair counts where it starts."""
    first = [_ends(name)[0] for name in names]
    groups = [("channel", name, [at]) for at, name in enumerate(names)]
    for side, digits in (("left", "13579"), ("right", "02468")):
        picks = [at for at, name in enumerate(first) if _SCALP.fullmatch(name) and name[-1] in digits]
        groups.append(("hemisphere", side, picks))
    for region, electrodes in _REGIONS.items():
        groups.append(("region", region, [at for at, name in enumerate(first) if name in electrodes]))
    return [group for group in groups if group[2]]
