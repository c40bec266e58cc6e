"""Made-up sleep, from its clinical description. Parts are `[windows, channels, samples]`, in backgrounds' sizes.

No sleep of many channels may be shipped in a model, and a detector that has seen none takes stage N2 for a seizure.
"""

import math

import torch
from torch import Tensor

from ictal.augment.random import Draws, bump, rms, unit

_MOST_LAG_S = 0.02
_N_SLOW_SOURCES = 4
_MOST_SPINDLES = 3
_MOST_K_COMPLEXES = 2
_MOST_VERTEX_WAVES = 6


def _spread(sources: Tensor, reach: Tensor | float, draws: Draws) -> Tensor:
    """`[windows, sources, samples]` as the pairs show them: each with either sign, and with a small lag."""
    n_sources = sources.shape[1]
    is_reached = draws.chance(reach, draws.n_chans)
    mixing = draws.normal(draws.n_chans, n_sources).clamp(-1.5, 1.5) * torch.where(is_reached, 1.0, 0.25)
    lags_s = draws.uniform(0, _MOST_LAG_S) * draws.uniform(-1, 1, draws.n_chans)
    angles = 2 * math.pi * draws.freqs * lags_s
    spectra = torch.fft.rfft(mixing @ sources) * torch.polar(torch.ones_like(angles), angles)
    return torch.fft.irfft(spectra, draws.n_times)


def _moments(draws: Draws, count: int) -> Tensor:
    """Seconds since each of so many random moments, `[windows, count, samples]`."""
    return draws.times - draws.uniform(0, draws.n_times / draws.sfreq, count)


def fading(freqs: Tensor, depth: Tensor) -> Tensor:
    """What is left of waking EEG at these frequencies: alpha and fast activity fade by `depth`, `[windows, 1, 1]`."""
    return 1 - depth * torch.sigmoid(freqs - 7)


def slow_activity(draws: Draws) -> Tensor:
    """From the theta of drowsiness to the slow waves of deep sleep."""
    corner_hz = draws.log_uniform(1, 7)
    slow = draws.freqs / (draws.freqs + 0.4) / (1 + (draws.freqs / corner_hz) ** 4).sqrt()
    theta = draws.uniform(0, 1) * bump(draws.freqs, draws.uniform(3, 7), draws.uniform(0.5, 1.5))
    spectrum = slow + theta
    sources = torch.fft.irfft(draws.complex_normal(_N_SLOW_SOURCES, len(draws.freqs)) * spectrum, draws.n_times)
    shared = _spread(sources, 0.9, draws)
    shared = shared / rms(shared).mean(dim=1, keepdim=True)
    return (0.85 * shared + 0.5 * draws.noise(spectrum)) * draws.log_uniform(0.3, 2.5)


def spindles(draws: Draws) -> Tensor:
    """Up to three, of 11 to 15.5 Hz, that wax and wane in half a second to two."""
    count = _MOST_SPINDLES
    since_s = _moments(draws, count)
    pace_hz = draws.uniform(11.5, 15) + draws.uniform(-0.5, 0.5, count)
    waves = torch.sin(2 * math.pi * pace_hz * since_s) * bump(since_s, 0, draws.uniform(0.13, 0.5, count))
    sizes = draws.log_uniform(0.7, 3.5, count) * draws.chance(0.55, count)
    return _spread(waves * sizes * math.sqrt(2), 0.7, draws)


def k_complexes(draws: Draws) -> Tensor:
    """Up to two: a sharp wave, then a slower one of the other sign, half a second to one and a half in all."""
    count = _MOST_K_COMPLEXES
    since_s = _moments(draws, count)
    width_s = draws.uniform(0.06, 0.17, count)
    waves = bump(since_s, 0, width_s) - draws.uniform(0.5, 1, count) * bump(since_s, 3 * width_s, 1.8 * width_s)
    sizes = draws.log_uniform(2, 9, count) * draws.chance(0.4, count)
    return _spread(waves * sizes, 0.8, draws)


def vertex_waves(draws: Draws) -> Tensor:
    """A run of up to six sharp waves from one source, of 0.1 to 0.3 s each and at uneven intervals."""
    count = _MOST_VERTEX_WAVES
    intervals_s = draws.log_uniform(0.35, 1.6) * draws.uniform(0.6, 1.5, count)
    since_s = _moments(draws, 1) - intervals_s.cumsum(dim=1) + intervals_s.sum(dim=1, keepdim=True) / 2
    width_s = draws.uniform(0.025, 0.07)
    waves = bump(since_s, 0, width_s) - 0.45 * bump(since_s, 0, 2.2 * width_s)
    sizes = draws.uniform(0.5, 1, count) * draws.chance(draws.uniform(0.2, 1), count)
    run = (waves * sizes).sum(dim=1, keepdim=True) * draws.log_uniform(1, 6) * draws.chance(0.6) / 0.55
    return _spread(run, 0.5, draws)


def arousal(draws: Draws) -> Tensor:
    """In a fifth of the windows: alpha and muscle come back at once, for a few seconds."""
    since_s = _moments(draws, 1)
    envelope = torch.sigmoid(since_s / 0.15) * torch.sigmoid((draws.uniform(3, 10) - since_s) / 0.7)
    alpha_spectrum = draws.complex_normal(2, len(draws.freqs)) * bump(draws.freqs, draws.uniform(8, 11), 1)
    alpha = _spread(unit(torch.fft.irfft(alpha_spectrum, draws.n_times)), 0.7, draws)
    muscle = draws.noise(draws.freqs / (draws.freqs + 20)) * draws.chance(0.5, draws.n_chans)
    return (draws.uniform(0.3, 1.3) * alpha + draws.uniform(0, 1.5) * muscle) * envelope * draws.chance(0.2)


def transients(draws: Draws) -> Tensor:
    """All that comes and goes, and so never enters a baseline."""
    return spindles(draws) + k_complexes(draws) + vertex_waves(draws) + arousal(draws)
