"""Synthetic sleep, from its clinical description: slow activity, spindles, K-complexes, vertex waves and arousals.

A detector that has seen no sleep takes stage N2 for a seizure, and no multichannel recording of sleep is available
under terms that allow it in a shipped model. Each pattern is `[windows, channels, samples]`, in units of the standard
deviation of the waking EEG that it is added to.
"""

import math

import torch
from torch import Tensor

from ictal.augment.random import BatchRandom, bump, rms, unit

_MAX_LAG_S = 0.02
_N_SLOW_SOURCES = 4
_MAX_SPINDLES = 3
_MAX_K_COMPLEXES = 2
_MAX_VERTEX_WAVES = 6


def _project_to_channels(sources: Tensor, coverage: Tensor | float, draws: BatchRandom) -> Tensor:
    """Mix `sources`, `[windows, sources, samples]`, into bipolar channels with random signs and lags of up to 20 ms.

    A fraction `coverage` of the channels get the sources at full amplitude, and the others at a quarter of it.
    """
    n_sources = sources.shape[1]
    is_reached = draws.chance(coverage, draws.n_chans)
    mixing = draws.normal(draws.n_chans, n_sources).clamp(-1.5, 1.5) * torch.where(is_reached, 1.0, 0.25)
    lags_s = draws.uniform(0, _MAX_LAG_S) * draws.uniform(-1, 1, draws.n_chans)
    angles = 2 * math.pi * draws.freqs * lags_s
    spectra = torch.fft.rfft(mixing @ sources) * torch.polar(torch.ones_like(angles), angles)
    return torch.fft.irfft(spectra, draws.n_times)


def _time_since_events(draws: BatchRandom, count: int) -> Tensor:
    """Draw `count` times in each window, and return the seconds since each, `[windows, count, samples]`."""
    return draws.times - draws.uniform(0, draws.n_times / draws.sfreq, count)


def drowsiness_gain(freqs: Tensor, depth: Tensor) -> Tensor:
    """Return the gain at `freqs` that turns waking EEG drowsy: alpha and faster activity fall by the fraction `depth`.

    `depth` is `[windows, 1, 1]`, and the result is `[windows, 1, len(freqs)]`.
    """
    return 1 - depth * torch.sigmoid(freqs - 7)


def slow_activity(draws: BatchRandom) -> Tensor:
    """Draw continuous slow activity, anywhere from the theta of drowsiness to the slow waves of deep sleep."""
    corner_hz = draws.log_uniform(1, 7)
    slow = draws.freqs / (draws.freqs + 0.4) / (1 + (draws.freqs / corner_hz) ** 4).sqrt()
    theta = draws.uniform(0, 1) * bump(draws.freqs, draws.uniform(3, 7), draws.uniform(0.5, 1.5))
    spectrum = slow + theta
    sources = torch.fft.irfft(draws.complex_normal(_N_SLOW_SOURCES, len(draws.freqs)) * spectrum, draws.n_times)
    shared = _project_to_channels(sources, 0.9, draws)
    shared = shared / rms(shared).mean(dim=1, keepdim=True)
    return (0.85 * shared + 0.5 * draws.noise(spectrum)) * draws.log_uniform(0.3, 2.5)


def spindles(draws: BatchRandom) -> Tensor:
    """Draw up to three sleep spindles of 11 to 15.5 Hz, which wax and wane within 0.5 to 2 s."""
    count = _MAX_SPINDLES
    since_s = _time_since_events(draws, count)
    frequency_hz = draws.uniform(11.5, 15) + draws.uniform(-0.5, 0.5, count)
    waves = torch.sin(2 * math.pi * frequency_hz * since_s) * bump(since_s, 0, draws.uniform(0.13, 0.5, count))
    amplitudes = draws.log_uniform(0.7, 3.5, count) * draws.chance(0.55, count)
    return _project_to_channels(waves * amplitudes * math.sqrt(2), 0.7, draws)


def k_complexes(draws: BatchRandom) -> Tensor:
    """Draw up to two K-complexes: a sharp wave and then a slower wave of the other sign, 0.5 to 1.5 s in all."""
    count = _MAX_K_COMPLEXES
    since_s = _time_since_events(draws, count)
    width_s = draws.uniform(0.06, 0.17, count)
    waves = bump(since_s, 0, width_s) - draws.uniform(0.5, 1, count) * bump(since_s, 3 * width_s, 1.8 * width_s)
    amplitudes = draws.log_uniform(2, 9, count) * draws.chance(0.4, count)
    return _project_to_channels(waves * amplitudes, 0.8, draws)


def vertex_waves(draws: BatchRandom) -> Tensor:
    """Draw a run of up to six vertex sharp waves from one source, of 0.1 to 0.3 s each and at uneven intervals."""
    count = _MAX_VERTEX_WAVES
    intervals_s = draws.log_uniform(0.35, 1.6) * draws.uniform(0.6, 1.5, count)
    since_s = _time_since_events(draws, 1) - intervals_s.cumsum(dim=1) + intervals_s.sum(dim=1, keepdim=True) / 2
    width_s = draws.uniform(0.025, 0.07)
    waves = bump(since_s, 0, width_s) - 0.45 * bump(since_s, 0, 2.2 * width_s)
    amplitudes = draws.uniform(0.5, 1, count) * draws.chance(draws.uniform(0.2, 1), count)
    run = (waves * amplitudes).sum(dim=1, keepdim=True) * draws.log_uniform(1, 6) * draws.chance(0.6) / 0.55
    return _project_to_channels(run, 0.5, draws)


def arousal(draws: BatchRandom) -> Tensor:
    """Draw an arousal in a fifth of the windows: alpha and muscle return abruptly, for 3 to 10 s."""
    since_s = _time_since_events(draws, 1)
    envelope = torch.sigmoid(since_s / 0.15) * torch.sigmoid((draws.uniform(3, 10) - since_s) / 0.7)
    alpha_spectrum = draws.complex_normal(2, len(draws.freqs)) * bump(draws.freqs, draws.uniform(8, 11), 1)
    alpha = _project_to_channels(unit(torch.fft.irfft(alpha_spectrum, draws.n_times)), 0.7, draws)
    muscle = draws.noise(draws.freqs / (draws.freqs + 20)) * draws.chance(0.5, draws.n_chans)
    return (draws.uniform(0.3, 1.3) * alpha + draws.uniform(0, 1.5) * muscle) * envelope * draws.chance(0.2)


def transients(draws: BatchRandom) -> Tensor:
    """Draw the sum of all brief sleep patterns. Unlike slow activity, they never enter a baseline spectrum."""
    return spindles(draws) + k_complexes(draws) + vertex_waves(draws) + arousal(draws)
