"""A recording's EEG for the viewer, in chunks of a minute, packed as `samples.js` unpacks them."""

import base64
import math
import zlib
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ictal.data.fingerprints import content_id
from ictal.data.montage import BIPOLAR, ELECTRODE_POSITIONS, Montage, match_montage
from ictal.preprocessing.timeline import WindowCutter
from ictal.utils.files import hash_values

CHUNK_S = 60
_HIGHEST_RATE = 256
_CHARACTERS_A_SECOND = 5400  # just under 20 MB an hour
_COARSEST_UV = 1.0  # of a step, unless the chunk would then be too large
_MOST_STEPS = 32000  # from one sample to the next
_LOST = 65535


def _packed(eeg: np.ndarray, most_characters: float) -> str:
    """Pack microvolts `[signals, samples]` as text: each signal's first value and step size, then its changes in steps.

    Each signal has its own step size, so an artefact in one costs the others no precision. The steps grow until the
    text has at most `most_characters`.
    """
    is_lost = ~(np.abs(eeg) < 1e12)
    if is_lost.any():
        last_known = np.maximum.accumulate(np.where(is_lost, 0, np.arange(eeg.shape[1])), axis=1)
        last_known = np.maximum(last_known, np.argmin(is_lost, axis=1)[:, None])
        eeg = np.take_along_axis(np.where(is_lost, 0, eeg), last_known, axis=1)
    firsts = eeg[:, :1]
    changes = np.abs(np.diff(eeg, prepend=firsts))
    steps = np.minimum(_COARSEST_UV, changes.mean(axis=1, keepdims=True) / 4)
    steps = np.maximum(steps, changes.max(axis=1, keepdims=True) / _MOST_STEPS).clip(min=1e-12).astype(np.float32)
    while True:
        counts = np.diff(np.rint((eeg - firsts) / steps), prepend=0).astype(np.int32)
        codes = np.where(counts < 0, -2 * counts - 1, 2 * counts).astype(np.uint16)
        codes[is_lost] = _LOST
        low_and_high_bytes = np.stack([codes % 256, codes // 256]).astype(np.uint8)
        content = np.concatenate([firsts, steps]).astype("<f4").tobytes() + low_and_high_bytes.tobytes()
        packer = zlib.compressobj(strategy=zlib.Z_RLE)
        text = base64.b64encode(packer.compress(content) + packer.flush()).decode()
        if len(text) <= most_characters or not counts.any():
            return text
        steps *= 1.5


def _place_in_average_montage(electrode: str) -> tuple[bool, bool, float]:
    """Return a key that sorts the left side first, then the midline, then the right, and each from front to back."""
    x, y = ELECTRODE_POSITIONS.get(electrode, (0, 0))
    return x > 0, electrode[-1] == "Z", -y


@dataclass(eq=False)
class EegChunks:
    """One recording's chunks. They hold the signals of the bipolar chains, and any other that the model scores."""

    cutter: WindowCutter

    @cached_property
    def montage(self) -> Montage:
        """Return the montage to show: all bipolar chains if the model scores some of them, or else the model's own."""
        scored = self.cutter.montage
        if not self.cutter.recording.has_montage or not set(scored.found) <= set(BIPOLAR):
            return scored
        return match_montage(self.cutter.recording, "bipolar")

    @cached_property
    def content(self) -> str:
        """Return a hash of the recording's content, under which the browser keeps its verdicts."""
        return content_id(self.cutter.recording)

    @cached_property
    def name(self) -> str:
        """Return the first part of the chunks' names: a hash of everything that changes their content."""
        recording = self.cutter.recording
        return hash_values(self.content, self.montage.picks, recording.unit, recording.gains, recording.units)

    @property
    def decimation(self) -> int:
        """Return the factor by which the sampling rate is lowered for the viewer."""
        return math.ceil(self.montage.sfreq / _HIGHEST_RATE)

    def numbers_in(self, start_s: float, end_s: float) -> range:
        """Return the numbers of the chunks that cover a span, given in seconds from the recording's start."""
        end_s = min(end_s, self.cutter.recording.duration_s)
        return range(max(0, math.floor(start_s / CHUNK_S)), math.ceil(end_s / CHUNK_S) if end_s > start_s else 0)

    def described(self) -> dict[str, Any]:
        """Return what the viewer needs to make traces of the signals, as JSON.

        `pairs` gives each bipolar channel's signals with their signs. `electrodes` lists the signals of the average
        montage, and is empty unless they share one reference.
        """
        montage = self.montage
        pairs = []
        for name, terms in zip(montage.names, montage.terms, strict=True):
            if terms:
                pairs.append((name, [(montage.picks.index(signal), sign) for signal, sign in terms]))
        ends = [label.partition("-") for label in montage.labels]
        electrodes = [(active, index) for index, (active, _, _) in enumerate(ends)]
        if len({reference for _, _, reference in ends}) > 1 or len(ends) < 3:
            electrodes = []
        electrodes.sort(key=lambda entry: _place_in_average_montage(entry[0]))
        rate = montage.sfreq / self.decimation
        return {"eeg": self.name, "rate": rate, "signals": montage.labels, "pairs": pairs, "electrodes": electrodes}

    def text(self, number: int) -> str:
        """Read one chunk and return it packed. Gaps in the recording become lost samples."""
        recording = self.cutter.recording
        sfreq = self.montage.sfreq
        start_s = number * CHUNK_S
        length_s = min(CHUNK_S, recording.duration_s - start_s)
        eeg = np.full((len(self.montage.picks), max(2, math.ceil(length_s * sfreq))), np.nan)
        for segment in recording.source.segments:
            first = round((segment.start_s - start_s) * sfreq)
            stop = min(eeg.shape[1], first + round(segment.duration_s * sfreq))
            to_stored = round(segment.offset_s * sfreq) - first
            first = max(0, first)
            if stop > first:
                samples = recording.read(self.montage.picks, first + to_stored, stop + to_stored)
                eeg[:, first : first + samples.shape[1]] = samples
        if self.decimation > 1:
            from scipy.signal import resample_poly  # only here, as importing it takes a second

            eeg = resample_poly(eeg, 1, self.decimation, axis=1, padtype="edge")
        return _packed(eeg, _CHARACTERS_A_SECOND * length_s)
