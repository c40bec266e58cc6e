"""Made-up seizures of the kinds that clips lack, and the artefacts that are mistaken for them.

They follow the clinical descriptions. Each is `[windows, channels, samples]`, and about as large as 1 on its largest
channels. A seizure reaches nearly every channel, and its pace changes. A rival keeps to some, or has no brain rhythm.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ictal.augment.random import Draws, bump, unit

_FADE_S = 0.15
_SEIZURE_SIZES = (1.5, 20.0)  # times the background
_RIVAL_SIZES = (1.0, 12.0)
_RIVALS_PER_SEIZURE = 1 / 6  # more of them cost real seizures, which have rhythm and muscle too


def _wander(draws: Draws, below_hz: float, rows: int = 1) -> Tensor:
    """Slow noise with an RMS of 1, `[windows, rows, samples]`."""
    spectrum = draws.complex_normal(rows, len(draws.freqs)) / (1 + (draws.freqs / below_hz) ** 4)
    return unit(torch.fft.irfft(spectrum, draws.n_times))


def _progress(draws: Draws) -> Tensor:
    """From 0 at the window's start to 1 at its end."""
    return draws.times / draws.times[-1]


def _beats(draws: Draws, first_hz: Tensor, last_hz: Tensor, jitter: Tensor) -> tuple[Tensor, Tensor]:
    """A rhythm that glides from one pace to another: how far each sample is through its cycle, and the pace in Hz.

    The channels lag one another by up to 20 ms, as a discharge spreads.
    """
    pace_hz = first_hz * (last_hz / first_hz) ** _progress(draws) * torch.exp(jitter * _wander(draws, 1.0))
    cycles = pace_hz.cumsum(dim=2) / draws.sfreq + draws.uniform(0, 1)
    lags_s = draws.uniform(0, 0.02) * draws.uniform(0, 1, draws.n_chans)
    return torch.remainder(cycles - pace_hz * lags_s, 1), pace_hz


def _field(draws: Draws, reach: Tensor | float) -> Tensor:
    """How a source shows in each pair: with either sign, and in about `reach` of them at full size."""
    sizes = torch.where(draws.chance(reach, draws.n_chans), draws.uniform(0.4, 1.2, draws.n_chans), 0.1)
    return sizes * draws.normal(draws.n_chans).sign()


def _hiss(draws: Draws) -> Tensor:
    """Muscle, which is unrelated between channels."""
    corner_hz = draws.uniform(12, 35)
    return draws.noise(1 / (1 + (corner_hz / draws.freqs.clamp(min=0.1)) ** draws.uniform(1.5, 5)))


def _envelope(draws: Draws) -> Tensor:
    """An envelope `[windows, 1, samples]`. Half fill the window, and the others last for at least 40 % of it."""
    share = torch.where(draws.chance(0.5), 1.0, draws.uniform(0.4, 1))
    start = draws.uniform(-0.5, 1.5).clamp(0, 1) * (1 - share)
    fade = _FADE_S / draws.times[-1]
    place = _progress(draws)
    return torch.sigmoid((place - start) / fade + 2) * torch.sigmoid((start + share - place) / fade + 2)


def absence(draws: Draws) -> Tensor:
    """Generalised spike-and-wave at 2.5 to 4.5 Hz, which slows a little. Some have two spikes to a wave."""
    first_hz = draws.uniform(2.7, 4.5)
    cycle, pace_hz = _beats(draws, first_hz, first_hz * draws.uniform(0.8, 1), draws.uniform(0.01, 0.06))
    since_s = cycle / pace_hz
    width_s = draws.uniform(0.008, 0.018)
    spike = bump(since_s, 0.04, width_s) - draws.uniform(0.2, 0.9) * bump(since_s, 0.04 + 2.5 * width_s, 1.5 * width_s)
    second_spike = draws.chance(0.3) * bump(since_s, 0.04 + 5 * width_s, width_s)
    wave = bump(cycle, draws.uniform(0.55, 0.7), draws.uniform(0.11, 0.19))
    spike_size = draws.log_uniform(0.5, 2) * draws.uniform(0.6, 1.3, draws.n_chans)
    spike_size = spike_size * (1 + 0.2 * _wander(draws, 2.0, draws.n_chans))
    discharges = unit(spike_size * (spike + second_spike) + wave)
    return discharges * (1 + 0.12 * _wander(draws, 1.0, draws.n_chans)) * _field(draws, 0.92)


def rounded_absence(draws: Draws) -> Tensor:
    """The same with a wave that fills its cycle, and from one spike to a volley of three."""
    first_hz = draws.uniform(2.5, 4.5)
    cycle, pace_hz = _beats(draws, first_hz, first_hz * draws.uniform(0.8, 1), draws.uniform(0.01, 0.06))
    since_s = cycle / pace_hz
    width_s = draws.uniform(0.008, 0.02)
    spikes = bump(since_s, 0.04, width_s)
    n_spikes = draws.uniform(0, 3.5)
    for number in (2, 3):
        spikes = spikes + (n_spikes > number) * 0.8 * bump(since_s, 0.04 + 4 * (number - 1) * width_s, width_s)
    wave = -torch.cos(2 * math.pi * (cycle - draws.uniform(0, 0.25)))
    spike_size = draws.log_uniform(0.7, 3) * draws.uniform(0.6, 1.3, draws.n_chans)
    discharges = unit(spike_size * spikes + wave)
    return discharges * (1 + 0.12 * _wander(draws, 1.0, draws.n_chans)) * _field(draws, 0.92)


def _jolt(since_s: Tensor, draws: Draws) -> Tensor:
    """In half of the convulsions, each burst starts with a large, sharp deflection in all channels at once."""
    width_s = draws.uniform(0.008, 0.025)
    sharp = bump(since_s, 2 * width_s, width_s) - 0.6 * bump(since_s, 4.5 * width_s, 1.6 * width_s)
    return unit(sharp) * _field(draws, 0.97) * draws.uniform(0.3, 1.2) * draws.chance(0.5)


def clonic(draws: Draws) -> Tensor:
    """A convulsion's second phase: jerks of the whole body that slow down, each a burst of muscle and a slow wave."""
    first_hz = draws.log_uniform(1.3, 5)
    cycle, pace_hz = _beats(draws, first_hz, first_hz * draws.uniform(0.45, 0.9), draws.uniform(0.02, 0.1))
    since_s = cycle / pace_hz
    width_s = torch.minimum(draws.uniform(0.03, 0.08), 0.15 / pace_hz)
    jerk = bump(since_s, 2 * width_s, width_s)
    muscle = unit(_hiss(draws) * (jerk + draws.uniform(0, 0.2))) * _field(draws, 0.97)
    slow_wave = unit(bump(since_s, 4 * width_s, 1.5 * width_s) - draws.uniform(0, 1) * jerk) * _field(draws, 0.9)
    return (muscle + draws.uniform(0.3, 1.3) * slow_wave + _jolt(since_s, draws)) / math.sqrt(2)


def early_clonic(draws: Draws) -> Tensor:
    """As the stiffness breaks up: flat-topped bursts of muscle, of 0.1 to 0.24 s, that at first nearly touch."""
    first_hz = draws.log_uniform(1.5, 5)
    cycle, pace_hz = _beats(draws, first_hz, first_hz * draws.uniform(0.45, 0.9), draws.uniform(0.02, 0.1))
    since_s = cycle / pace_hz
    length_s = torch.minimum(draws.uniform(0.1, 0.24), 0.8 / pace_hz)
    burst = torch.sigmoid(since_s / 0.008 - 2) * torch.sigmoid(((length_s - since_s) / 0.012).clamp(min=-20))
    muscle = unit(_hiss(draws) * (burst + draws.uniform(0, 0.25))) * _field(draws, 0.97)
    slow_wave = unit(bump(since_s, length_s, length_s / 2)) * _field(draws, 0.9)
    return (muscle + draws.uniform(0.1, 1) * slow_wave + _jolt(since_s, draws)) / math.sqrt(1.7)


def tonic(draws: Draws) -> Tensor:
    """A tonic seizure, or a convulsion's first phase: a fast rhythm that slows and grows, under stiffening muscle."""
    first_hz = draws.uniform(9, 24)
    cycle, _ = _beats(draws, first_hz, first_hz * draws.uniform(0.45, 0.85), draws.uniform(0.02, 0.07))
    angle = 2 * math.pi * cycle
    sharpened = torch.sin(angle) + draws.uniform(0, 0.4) * torch.cos(2 * angle)
    growth = draws.uniform(1, 3) ** _progress(draws) * (1 + 0.25 * _wander(draws, 1.5, draws.n_chans))
    rhythm = unit(sharpened * growth) * _field(draws, 0.92)
    muscle_size = draws.log_uniform(0.1, 2.5)
    muscle = muscle_size * _hiss(draws) * _field(draws, 0.97)
    return (rhythm + muscle) / (1 + muscle_size.square()).sqrt()


def chewing(draws: Draws) -> Tensor:
    """Bursts of the jaw's muscles at an even 0.8 to 2 Hz, mostly over the temples, with the tongue's slow wave."""
    pace_hz = draws.uniform(0.8, 2)
    cycle, _ = _beats(draws, pace_hz, pace_hz, draws.uniform(0.03, 0.15))
    bite = bump(cycle, 0.5, draws.uniform(0.1, 0.2)) * torch.exp(0.25 * _wander(draws, 0.7))
    muscle = unit(_hiss(draws) * (bite + 0.05)) * _field(draws, draws.uniform(0.3, 0.7))
    tongue = unit(torch.sin(2 * math.pi * cycle)) * _field(draws, 0.4)
    return muscle + draws.uniform(0, 0.6) * tongue


def head_shaking(draws: Draws) -> Tensor:
    """Smooth swings at 1.5 to 7 Hz that wax and wane but keep their pace, in the electrodes that move."""
    pace_hz = draws.log_uniform(1.5, 7)
    cycle, _ = _beats(draws, pace_hz, pace_hz, draws.uniform(0.01, 0.08))
    angle = 2 * math.pi * cycle + draws.uniform(0, 2) * draws.normal(draws.n_chans)
    swings = torch.sin(angle) + draws.uniform(0, 0.5, draws.n_chans) * torch.sin(2 * angle + draws.uniform(0, 6))
    swings = unit(swings * torch.exp(0.3 * _wander(draws, 0.4))) * _field(draws, draws.uniform(0.15, 0.6))
    neck = draws.uniform(0, 0.4) * _hiss(draws) * _field(draws, 0.4)
    return swings * draws.log_uniform(0.4, 1.5, draws.n_chans) + neck


def patting(draws: Draws) -> Tensor:
    """Even knocks at 1.5 to 5 Hz that ring briefly in a few electrodes, as in chest physiotherapy."""
    pace_hz = draws.log_uniform(1.5, 5)
    cycle, pace_hz = _beats(draws, pace_hz, pace_hz, draws.uniform(0.01, 0.06))
    since_s = cycle / pace_hz
    ringing = torch.sin(2 * math.pi * draws.uniform(3, 10, draws.n_chans) * since_s)
    knocks = ringing * torch.exp(-since_s / draws.uniform(0.03, 0.12)) * torch.exp(0.2 * _wander(draws, 1.0))
    return unit(knocks) * _field(draws, draws.uniform(0.1, 0.35))


def straining(draws: Draws) -> Tensor:
    """Lasting muscle on nearly every channel, without any rhythm."""
    return unit(_hiss(draws) * torch.exp(draws.uniform(0, 0.4) * _wander(draws, 0.5))) * _field(draws, 0.9)


SEIZURES = (absence, rounded_absence, clonic, early_clonic, tonic)
RIVALS = (chewing, head_shaking, patting, straining)


def _episodes(
    kinds: tuple[Callable[[Draws], Tensor], ...], sizes: tuple[float, float], eeg: Tensor, share: float, sfreq: float
) -> Tensor:
    """Of `eeg`'s shape: an episode of one of the `kinds` in about `share` of the windows, and zeros in the others."""
    per_kind = share * len(eeg) / len(kinds)
    count = math.ceil(per_kind)
    order = torch.rand(len(eeg), device=eeg.device).argsort()
    total = torch.zeros_like(eeg)
    for make, picks in zip(kinds, order.split(count), strict=False):
        draws = Draws(eeg[: len(picks)], sfreq)
        waves = make(draws) * _envelope(draws) * draws.log_uniform(*sizes)
        total = total.index_copy(0, picks, waves * draws.chance(per_kind / count))
    return total


def seizures(eeg: Tensor, share: float, is_open: Tensor, sfreq: float) -> Tensor:
    """For `share` of the windows that are `is_open`, `[windows]`, in units of their background's size."""
    return _episodes(SEIZURES, _SEIZURE_SIZES, eeg, share, sfreq) * is_open[:, None, None]


def rivals(eeg: Tensor, seizure_share: float, is_open: Tensor, sfreq: float) -> Tensor:
    """Likewise. Real seizures get them too, or a rival would prove that there is none."""
    return _episodes(RIVALS, _RIVAL_SIZES, eeg, _RIVALS_PER_SEIZURE * seizure_share, sfreq) * is_open[:, None, None]
