"""Made-up disturbances of the kinds that real recordings have, each about as large as 1."""

import math

import torch
from torch import Tensor

from ictal.augment.random import Draws, rms

_N_SOURCES = 3
_N_HARMONICS = 4


def drift(draws: Draws) -> Tensor:
    """Large, slow noise on some channels, as from sweat or a loose electrode."""
    corner_hz = draws.uniform(0.3, 2)
    slow = draws.noise(1 / (1 + (draws.freqs / corner_hz).square()))
    is_affected = draws.chance(0.3, draws.n_chans)
    sizes = draws.log_uniform(1, 7, draws.n_chans)
    return slow * is_affected * sizes


def movement(draws: Draws) -> Tensor:
    """A few jolting sources, which reach many channels with a lag, and so raise their coupling."""
    jolts = draws.normal(_N_SOURCES, draws.n_times)
    is_jolt = torch.rand_like(jolts) < draws.log_uniform(0.003, 1)
    jolts = jolts * is_jolt * draws.burst()

    # Each source passes its own low-pass filter.
    ratio = draws.freqs / draws.log_uniform(0.3, 6, _N_SOURCES)
    order = draws.uniform(1, 2, _N_SOURCES)
    low_pass = torch.polar((1 + ratio.square()) ** (-order / 2), -order * ratio.atan())
    sources = torch.fft.rfft(jolts) * low_pass

    mixing = draws.complex_normal(draws.n_chans, _N_SOURCES)
    is_reached = draws.chance(draws.uniform(0.1, 1), draws.n_chans)
    waves = torch.fft.irfft((mixing * is_reached) @ sources, draws.n_times)
    largest = rms(waves).amax(dim=1, keepdim=True)
    return waves / largest.clamp(min=1e-9) * draws.log_uniform(1, 20)


def muscle(draws: Draws) -> Tensor:
    """A burst of fast noise on about half of the channels."""
    corner_hz = draws.uniform(10, 30)
    hiss = draws.noise(draws.freqs / (draws.freqs + corner_hz))
    burst = hiss * draws.burst()
    is_affected = draws.chance(0.5, draws.n_chans)
    return burst * is_affected * draws.log_uniform(0.4, 4.5)


def steady_rhythm(draws: Draws) -> Tensor:
    """A tone with its harmonics, as from equipment. Unlike a seizure's, its frequency and size never change."""
    pitch_hz = draws.log_uniform(2, 25)
    harmonic = torch.arange(1, _N_HARMONICS + 1, device=draws.device)[:, None]
    wander = 1 + 2e-4 * draws.normal() * draws.times
    phases = 2 * math.pi * pitch_hz * harmonic * draws.times * wander
    is_below_nyquist = pitch_hz * harmonic < 0.47 * draws.sfreq
    sizes = draws.uniform(0, 0.5) ** (harmonic - 1) * is_below_nyquist

    lags = 2 * math.pi * torch.rand(draws.n_windows, draws.n_chans, _N_HARMONICS, device=draws.device)
    waves = lags.cos() @ (sizes * phases.cos()) + lags.sin() @ (sizes * phases.sin())
    channel_sizes = draws.complex_normal(draws.n_chans, 1).abs()
    return waves * channel_sizes * draws.log_uniform(0.2, 4.5)
