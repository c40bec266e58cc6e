"""Synthetic seizures of the kinds that the training clips lack, and mimics: the artefacts that are mistaken for them.

Both follow the clinical descriptions. A seizure reaches nearly every channel, and its frequency changes. A mimic stays
on some of the channels, or has no cerebral rhythm. Each kind is a function that returns `[windows, channels, samples]`,
with an RMS of about 1 on its largest channels. `seizures` and `mimics` distribute the kinds over a batch.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ictal.augment.random import BatchRandom, bump, unit

_FADE_S = 0.15
_SEIZURE_AMPLITUDES = (1.5, 20.0)  # times the background's standard deviation
_MIMIC_AMPLITUDES = (1.0, 12.0)
_MIMICS_PER_SEIZURE = 1 / 6  # more mimics lower the sensitivity, as real seizures have rhythm and muscle too


def _slow_noise(draws: BatchRandom, below_hz: float, rows: int = 1) -> Tensor:
    """Draw noise `[windows, rows, samples]` with an RMS of 1, mostly at frequencies under `below_hz`."""
    spectrum = draws.complex_normal(rows, len(draws.freqs)) / (1 + (draws.freqs / below_hz) ** 4)
    return unit(torch.fft.irfft(spectrum, draws.n_times))


def _progress(draws: BatchRandom) -> Tensor:
    """Return a ramp `[samples]` from 0 at the window's start to 1 at its end."""
    return draws.times / draws.times[-1]


def _rhythm(draws: BatchRandom, first_hz: Tensor, last_hz: Tensor, jitter: Tensor) -> tuple[Tensor, Tensor]:
    """Draw a rhythm that glides from `first_hz` to `last_hz`, with a random relative variation of `jitter`.

    The channels lag one another by up to 20 ms, as they do when a discharge spreads.

    Returns:
        The phase as a fraction of a cycle, `[windows, channels, samples]`, and the frequency in Hz,
        `[windows, 1, samples]`.
    """
    frequency_hz = first_hz * (last_hz / first_hz) ** _progress(draws) * torch.exp(jitter * _slow_noise(draws, 1.0))
    cycles = frequency_hz.cumsum(dim=2) / draws.sfreq + draws.uniform(0, 1)
    lags_s = draws.uniform(0, 0.02) * draws.uniform(0, 1, draws.n_chans)
    return torch.remainder(cycles - frequency_hz * lags_s, 1), frequency_hz


def _channel_gains(draws: BatchRandom, coverage: Tensor | float) -> Tensor:
    """Draw a source's gain in each channel, `[windows, channels, 1]`, with a random sign.

    The gain is about 1 in a fraction `coverage` of the channels, and 0.1 in the others.
    """
    amplitudes = torch.where(draws.chance(coverage, draws.n_chans), draws.uniform(0.4, 1.2, draws.n_chans), 0.1)
    return amplitudes * draws.normal(draws.n_chans).sign()


def _muscle_noise(draws: BatchRandom) -> Tensor:
    """Draw high-frequency noise with an RMS of 1 that is independent between channels, as muscle activity is."""
    corner_hz = draws.uniform(12, 35)
    return draws.noise(1 / (1 + (corner_hz / draws.freqs.clamp(min=0.1)) ** draws.uniform(1.5, 5)))


def _envelope(draws: BatchRandom) -> Tensor:
    """Draw an episode's envelope, `[windows, 1, samples]`. Half fill the window, and the others at least 40 % of it."""
    fraction = torch.where(draws.chance(0.5), 1.0, draws.uniform(0.4, 1))
    start = draws.uniform(-0.5, 1.5).clamp(0, 1) * (1 - fraction)
    fade = _FADE_S / draws.times[-1]
    progress = _progress(draws)
    return torch.sigmoid((progress - start) / fade + 2) * torch.sigmoid((start + fraction - progress) / fade + 2)


def absence(draws: BatchRandom) -> Tensor:
    """Draw an absence: generalised spike-and-wave at 2.7 to 4.5 Hz that slows a little, at times with double spikes."""
    first_hz = draws.uniform(2.7, 4.5)
    cycle, frequency_hz = _rhythm(draws, first_hz, first_hz * draws.uniform(0.8, 1), draws.uniform(0.01, 0.06))
    since_s = cycle / frequency_hz
    width_s = draws.uniform(0.008, 0.018)
    spike = bump(since_s, 0.04, width_s) - draws.uniform(0.2, 0.9) * bump(since_s, 0.04 + 2.5 * width_s, 1.5 * width_s)
    second_spike = draws.chance(0.3) * bump(since_s, 0.04 + 5 * width_s, width_s)
    wave = bump(cycle, draws.uniform(0.55, 0.7), draws.uniform(0.11, 0.19))
    spike_amplitude = draws.log_uniform(0.5, 2) * draws.uniform(0.6, 1.3, draws.n_chans)
    spike_amplitude = spike_amplitude * (1 + 0.2 * _slow_noise(draws, 2.0, draws.n_chans))
    discharges = unit(spike_amplitude * (spike + second_spike) + wave)
    return discharges * (1 + 0.12 * _slow_noise(draws, 1.0, draws.n_chans)) * _channel_gains(draws, 0.92)


def rounded_absence(draws: BatchRandom) -> Tensor:
    """Draw an absence whose slow wave fills the cycle, with one to three spikes to a wave."""
    first_hz = draws.uniform(2.5, 4.5)
    cycle, frequency_hz = _rhythm(draws, first_hz, first_hz * draws.uniform(0.8, 1), draws.uniform(0.01, 0.06))
    since_s = cycle / frequency_hz
    width_s = draws.uniform(0.008, 0.02)
    spikes = bump(since_s, 0.04, width_s)
    n_spikes = draws.uniform(0, 3.5)
    for number in (2, 3):
        spikes = spikes + (n_spikes > number) * 0.8 * bump(since_s, 0.04 + 4 * (number - 1) * width_s, width_s)
    wave = -torch.cos(2 * math.pi * (cycle - draws.uniform(0, 0.25)))
    spike_amplitude = draws.log_uniform(0.7, 3) * draws.uniform(0.6, 1.3, draws.n_chans)
    discharges = unit(spike_amplitude * spikes + wave)
    return discharges * (1 + 0.12 * _slow_noise(draws, 1.0, draws.n_chans)) * _channel_gains(draws, 0.92)


def _jolt(since_s: Tensor, draws: BatchRandom) -> Tensor:
    """Draw, in half of the windows, a sharp deflection on all channels at the start of each clonic burst."""
    width_s = draws.uniform(0.008, 0.025)
    sharp = bump(since_s, 2 * width_s, width_s) - 0.6 * bump(since_s, 4.5 * width_s, 1.6 * width_s)
    return unit(sharp) * _channel_gains(draws, 0.97) * draws.uniform(0.3, 1.2) * draws.chance(0.5)


def clonic(draws: BatchRandom) -> Tensor:
    """Draw the clonic phase of a convulsion: jerks that slow down, each a brief burst of muscle and a slow wave."""
    first_hz = draws.log_uniform(1.3, 5)
    cycle, frequency_hz = _rhythm(draws, first_hz, first_hz * draws.uniform(0.45, 0.9), draws.uniform(0.02, 0.1))
    since_s = cycle / frequency_hz
    width_s = torch.minimum(draws.uniform(0.03, 0.08), 0.15 / frequency_hz)
    jerk = bump(since_s, 2 * width_s, width_s)
    muscle = unit(_muscle_noise(draws) * (jerk + draws.uniform(0, 0.2))) * _channel_gains(draws, 0.97)
    wave = bump(since_s, 4 * width_s, 1.5 * width_s) - draws.uniform(0, 1) * jerk
    slow_wave = unit(wave) * _channel_gains(draws, 0.9)
    return (muscle + draws.uniform(0.3, 1.3) * slow_wave + _jolt(since_s, draws)) / math.sqrt(2)


def early_clonic(draws: BatchRandom) -> Tensor:
    """Draw the early clonic phase: flat-topped bursts of muscle, of 0.1 to 0.24 s, that at first nearly touch."""
    first_hz = draws.log_uniform(1.5, 5)
    cycle, frequency_hz = _rhythm(draws, first_hz, first_hz * draws.uniform(0.45, 0.9), draws.uniform(0.02, 0.1))
    since_s = cycle / frequency_hz
    length_s = torch.minimum(draws.uniform(0.1, 0.24), 0.8 / frequency_hz)
    burst = torch.sigmoid(since_s / 0.008 - 2) * torch.sigmoid(((length_s - since_s) / 0.012).clamp(min=-20))
    muscle = unit(_muscle_noise(draws) * (burst + draws.uniform(0, 0.25))) * _channel_gains(draws, 0.97)
    slow_wave = unit(bump(since_s, length_s, length_s / 2)) * _channel_gains(draws, 0.9)
    return (muscle + draws.uniform(0.1, 1) * slow_wave + _jolt(since_s, draws)) / math.sqrt(1.7)


def tonic(draws: BatchRandom) -> Tensor:
    """Draw a tonic seizure or phase: a fast rhythm that slows and grows, under continuous muscle activity."""
    first_hz = draws.uniform(9, 24)
    cycle, _ = _rhythm(draws, first_hz, first_hz * draws.uniform(0.45, 0.85), draws.uniform(0.02, 0.07))
    angle = 2 * math.pi * cycle
    sharpened = torch.sin(angle) + draws.uniform(0, 0.4) * torch.cos(2 * angle)
    growth = draws.uniform(1, 3) ** _progress(draws) * (1 + 0.25 * _slow_noise(draws, 1.5, draws.n_chans))
    rhythm = unit(sharpened * growth) * _channel_gains(draws, 0.92)
    muscle_amplitude = draws.log_uniform(0.1, 2.5)
    muscle = muscle_amplitude * _muscle_noise(draws) * _channel_gains(draws, 0.97)
    return (rhythm + muscle) / (1 + muscle_amplitude.square()).sqrt()


def chewing(draws: BatchRandom) -> Tensor:
    """Draw chewing: bursts of muscle at a steady 0.8 to 2 Hz on some of the channels, with the tongue's slow wave."""
    frequency_hz = draws.uniform(0.8, 2)
    cycle, _ = _rhythm(draws, frequency_hz, frequency_hz, draws.uniform(0.03, 0.15))
    bite = bump(cycle, 0.5, draws.uniform(0.1, 0.2)) * torch.exp(0.25 * _slow_noise(draws, 0.7))
    muscle = unit(_muscle_noise(draws) * (bite + 0.05)) * _channel_gains(draws, draws.uniform(0.3, 0.7))
    tongue = unit(torch.sin(2 * math.pi * cycle)) * _channel_gains(draws, 0.4)
    return muscle + draws.uniform(0, 0.6) * tongue


def head_shaking(draws: BatchRandom) -> Tensor:
    """Draw head shaking: smooth swings at a steady 1.5 to 7 Hz that wax and wane, on some of the channels."""
    frequency_hz = draws.log_uniform(1.5, 7)
    cycle, _ = _rhythm(draws, frequency_hz, frequency_hz, draws.uniform(0.01, 0.08))
    angle = 2 * math.pi * cycle + draws.uniform(0, 2) * draws.normal(draws.n_chans)
    swings = torch.sin(angle) + draws.uniform(0, 0.5, draws.n_chans) * torch.sin(2 * angle + draws.uniform(0, 6))
    swings = unit(swings * torch.exp(0.3 * _slow_noise(draws, 0.4))) * _channel_gains(draws, draws.uniform(0.15, 0.6))
    neck = draws.uniform(0, 0.4) * _muscle_noise(draws) * _channel_gains(draws, 0.4)
    return swings * draws.log_uniform(0.4, 1.5, draws.n_chans) + neck


def patting(draws: BatchRandom) -> Tensor:
    """Draw patting, as in chest physiotherapy: knocks at a steady 1.5 to 5 Hz that ring briefly on a few channels."""
    frequency_hz = draws.log_uniform(1.5, 5)
    cycle, frequency_hz = _rhythm(draws, frequency_hz, frequency_hz, draws.uniform(0.01, 0.06))
    since_s = cycle / frequency_hz
    ringing = torch.sin(2 * math.pi * draws.uniform(3, 10, draws.n_chans) * since_s)
    knocks = ringing * torch.exp(-since_s / draws.uniform(0.03, 0.12)) * torch.exp(0.2 * _slow_noise(draws, 1.0))
    return unit(knocks) * _channel_gains(draws, draws.uniform(0.1, 0.35))


def straining(draws: BatchRandom) -> Tensor:
    """Draw straining: continuous muscle activity on nearly every channel, without any rhythm."""
    muscle = _muscle_noise(draws) * torch.exp(draws.uniform(0, 0.4) * _slow_noise(draws, 0.5))
    return unit(muscle) * _channel_gains(draws, 0.9)


SEIZURES = (absence, rounded_absence, clonic, early_clonic, tonic)
MIMICS = (chewing, head_shaking, patting, straining)


def _episodes(
    kinds: tuple[Callable[[BatchRandom], Tensor], ...],
    amplitudes: tuple[float, float],
    eeg: Tensor,
    fraction: float,
    sfreq: float,
) -> Tensor:
    """Return a tensor like `eeg` with an episode of one of the `kinds` in about a `fraction` of the windows.

    The other windows are zero. Each kind gets a fixed number of windows, rounded up so that no shape is random, and a
    random mask then undoes the rounding.
    """
    per_kind = fraction * len(eeg) / len(kinds)
    count = math.ceil(per_kind)
    order = torch.rand(len(eeg), device=eeg.device).argsort()
    total = torch.zeros_like(eeg)
    for draw_episode, picks in zip(kinds, order.split(count), strict=False):
        draws = BatchRandom(eeg[: len(picks)], sfreq)
        waves = draw_episode(draws) * _envelope(draws) * draws.log_uniform(*amplitudes)
        total = total.index_copy(0, picks, waves * draws.chance(per_kind / count))
    return total


def seizures(eeg: Tensor, fraction: float, is_eligible: Tensor, sfreq: float) -> Tensor:
    """Draw synthetic seizures for a `fraction` of the windows that the mask `is_eligible`, `[windows]`, allows.

    The result has the shape of `eeg`, is in units of the background's standard deviation, and is zero in the other
    windows.
    """
    return _episodes(SEIZURES, _SEIZURE_AMPLITUDES, eeg, fraction, sfreq) * is_eligible[:, None, None]


def mimics(eeg: Tensor, seizure_fraction: float, is_eligible: Tensor, sfreq: float) -> Tensor:
    """Draw mimics for the windows that `is_eligible` allows, at a sixth of `seizure_fraction`, as `seizures` does.

    Windows of real seizures must be eligible too, or a network would learn that a mimic rules out a seizure.
    """
    fraction = _MIMICS_PER_SEIZURE * seizure_fraction
    return _episodes(MIMICS, _MIMIC_AMPLITUDES, eeg, fraction, sfreq) * is_eligible[:, None, None]
