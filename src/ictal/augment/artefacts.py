"""Synthetic artefacts of the kinds that real recordings have: drift, movement, muscle, and interference from equipment.

Each function returns `[windows, channels, samples]` with a random amplitude, in units of the standard deviation of the
EEG that it is added to. Training adds them to windows of every class, so that an artefact predicts no label.
"""

import math

import torch
from torch import Tensor

from ictal.augment.random import BatchRandom, rms

_N_SOURCES = 3
_N_HARMONICS = 4


def drift(draws: BatchRandom) -> Tensor:
    """Draw large, slow noise on about 30 % of the channels, as from sweat or a loose electrode."""
    corner_hz = draws.uniform(0.3, 2)
    slow = draws.noise(1 / (1 + (draws.freqs / corner_hz).square()))
    is_affected = draws.chance(0.3, draws.n_chans)
    amplitudes = draws.log_uniform(1, 7, draws.n_chans)
    return slow * is_affected * amplitudes


def movement(draws: BatchRandom) -> Tensor:
    """Draw jolts from a few sources, which reach many channels with a phase lag and so raise the channels' coupling."""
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


def muscle(draws: BatchRandom) -> Tensor:
    """Draw a burst of high-frequency noise on about half of the channels."""
    corner_hz = draws.uniform(10, 30)
    noise = draws.noise(draws.freqs / (draws.freqs + corner_hz))
    burst = noise * draws.burst()
    is_affected = draws.chance(0.5, draws.n_chans)
    return burst * is_affected * draws.log_uniform(0.4, 4.5)


def steady_rhythm(draws: BatchRandom) -> Tensor:
    """Draw a tone of 2 to 25 Hz with harmonics, as from equipment. Unlike a seizure, it does not evolve."""
    fundamental_hz = draws.log_uniform(2, 25)
    harmonic = torch.arange(1, _N_HARMONICS + 1, device=draws.device)[:, None]
    frequency_drift = 1 + 2e-4 * draws.normal() * draws.times
    phases = 2 * math.pi * fundamental_hz * harmonic * draws.times * frequency_drift
    is_below_nyquist = fundamental_hz * harmonic < 0.47 * draws.sfreq
    amplitudes = draws.uniform(0, 0.5) ** (harmonic - 1) * is_below_nyquist

    lags = 2 * math.pi * torch.rand(draws.n_windows, draws.n_chans, _N_HARMONICS, device=draws.device)
    waves = lags.cos() @ (amplitudes * phases.cos()) + lags.sin() @ (amplitudes * phases.sin())
    channel_gains = draws.complex_normal(draws.n_chans, 1).abs()
    return waves * channel_gains * draws.log_uniform(0.2, 4.5)
