"""Seizure clips behind a stand-in past: one to three minutes of seizure-free signal of the same patient."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

import ictal
from ictal.config.schema import SignalConfig, WindowsConfig
from ictal.preprocessing.timeline import WindowCutter

SFREQ = 128
PAST_S = (60, 180)
_AFTER_SEIZURE_S = 2  # labels are only good to a second or two
_SHORTEST_PIECE_S = 10


class Clip(NamedTuple):
    eeg: np.ndarray  # [pairs, samples] microvolts
    pairs: tuple[str, ...]
    seizures: list[tuple[float, float]]

    @property
    def seizure_free(self) -> np.ndarray:
        """What follows its last seizure, or all of it."""
        first_s = self.seizures[-1][1] + _AFTER_SEIZURE_S if self.seizures else 0
        return self.eeg[:, round(first_s * SFREQ) :]


class WithPast(NamedTuple):
    patient: str
    recording: ictal.Recording
    seizures: np.ndarray  # [n, 2] seconds
    past_s: float


def read_clip(recording: ictal.Recording) -> Clip:
    cutter = WindowCutter(recording, SignalConfig(sfreq=SFREQ), WindowsConfig())
    eeg = np.concatenate(list(cutter.blocks()), axis=1)
    seizures = [(seizure.start_s, seizure.end_s) for seizure in recording.seizures or []]
    return Clip(eeg, cutter.montage.names, seizures)


def as_recording(eeg: np.ndarray, pairs: Sequence[str], **labels: object) -> ictal.Recording:
    """Without the pairs that the clip lacks."""
    is_there = np.nan_to_num(eeg).any(axis=1)
    return ictal.Recording.from_array(eeg[is_there], SFREQ, np.array(pairs)[is_there].tolist(), **labels)


def draw_past(others: Sequence[Clip], rng: np.random.Generator) -> np.ndarray | None:
    """`[pairs, samples]`, or None where the other clips hold under a minute."""
    pieces = [others[at].seizure_free for at in rng.permutation(len(others))]
    pieces = [piece for piece in pieces if piece.shape[1] >= _SHORTEST_PIECE_S * SFREQ]
    if sum(piece.shape[1] for piece in pieces) < PAST_S[0] * SFREQ:
        return None
    return np.concatenate(pieces, axis=1)[:, : rng.integers(*PAST_S, endpoint=True) * SFREQ]


def clips_by_patient(recordings: Sequence[ictal.Recording]) -> dict[str, list[Clip]]:
    """Of those who have seizures."""
    patients = sorted({recording.patient for recording in recordings if recording.seizures})
    return {patient: [read_clip(own) for own in recordings if own.patient == patient] for patient in patients}


def with_pasts(recordings: Sequence[ictal.Recording]) -> Iterator[WithPast]:
    """The same for every model, as each patient's draws are seeded alike."""
    for patient, clips in clips_by_patient(recordings).items():
        rng = np.random.default_rng(0)
        for at, clip in enumerate(clips):
            past = draw_past(clips[:at] + clips[at + 1 :], rng) if clip.seizures else None
            if past is not None:
                past_s = past.shape[1] / SFREQ
                recording = as_recording(np.concatenate([past, clip.eeg], axis=1), clip.pairs)
                yield WithPast(patient, recording, np.array(clip.seizures) + past_s, past_s)
