"""Fresh made-up episodes of every kind that training makes, each after a minute of somebody's real, waking EEG."""

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from stand_in_past import SFREQ, WithPast, as_recording, read_clip

import ictal
from ictal.augment import signal as of_signals
from ictal.augment.random import BatchRandom, rms
from ictal.augment.seizures import MIMICS, SEIZURES

KINDS = {make.__name__: make for make in (*SEIZURES, *MIMICS)}
SLEEP = "sleep"
_PER_KIND = 30
_PAST_S = 60
_EPISODE_S = 20
_SIZES = (3, 10)  # times the background; the parts of sleep have the sizes that training gives them


def _with_episode(kind: str, eeg: torch.Tensor) -> torch.Tensor:
    """`[1, pairs, samples]` microvolts without a mean."""
    has_signal = rms(eeg) > 0
    size = rms(eeg)[has_signal].mean()
    if kind != SLEEP:
        draws = BatchRandom(eeg, SFREQ)
        return eeg + KINDS[kind](draws) * draws.log_uniform(*_SIZES) * size * has_signal
    halves = torch.cat(eeg.chunk(2, dim=2))  # each a window long, so that it has as many spindles as one
    signals = of_signals.Signals(halves, halves[..., :0], rms(halves) > 0, size.expand(2, 1, 1), torch.zeros(2), SFREQ)
    return torch.cat(of_signals.sleep(signals, share=1).eeg.chunk(2), dim=2)


def episodes(recordings: Sequence[ictal.Recording]) -> Iterator[tuple[str, WithPast]]:
    """Each with its kind, on those `recordings` that are long enough. They are the same for every model."""
    hosts = [own for own in recordings if own.duration_s > _PAST_S + _EPISODE_S]
    rng = np.random.default_rng(0)
    torch.manual_seed(0)
    for at in rng.choice(len(hosts), _PER_KIND):
        clip = read_clip(hosts[at])
        n_times = (_PAST_S + _EPISODE_S) * SFREQ
        first = rng.integers(clip.eeg.shape[1] - n_times + 1)
        eeg = torch.from_numpy(np.nan_to_num(clip.eeg[None, :, first : first + n_times]))
        past, rest = (eeg - eeg.mean(dim=2, keepdim=True)).tensor_split([_PAST_S * SFREQ], dim=2)
        for kind in (*KINDS, SLEEP):
            joined = torch.cat([past, _with_episode(kind, rest)], dim=2)[0].numpy()
            span = np.array([[_PAST_S, _PAST_S + _EPISODE_S]])
            yield kind, WithPast(hosts[at].patient, as_recording(joined, clip.pairs), span, _PAST_S)
