"""Which channels of a window are usable EEG, and whether enough are to score it. Every command decides that here.

A short loss is bridged and a strong drift is taken off. A channel that is left out turns flat, which every model
skips. The limits are set wide of real seizures, which are large and rhythmic, and of suppressed EEG, which is small.
"""

from enum import IntEnum
from functools import cache

import numpy as np

MOST_LOST_SHARE = 0.35
_DRIFT_WINDOW_S = 10.0
# a trend's deviation over that of the rest, in a window of 10 s
LINE_OVER_REST = 1.5
BEND_OVER_REST = 3.0
FLAT_UV = 0.05
HISS_UV = 2.0
HISS_CORRELATION = 0.25
EEG_BELOW_HZ = 40.0
RHYTHMS_HZ = (2.0, 30.0)
LARGE_UV = 300.0
HUGE_UV = 1500.0
UNRELATED = 0.2
RHYTHMIC_SHARE = 0.7
RHYTHMLESS_SHARE = 0.15
MUSCLE_HZ = (20.0, 45.0)
BELOW_MUSCLE_HZ = (8.0, 16.0)
MUSCLE_OVER_BELOW = 1.5  # in power, which a loose electrode spreads evenly or puts lower
SAME_CORRELATION = 0.98
LEAST_TO_COMPARE = 3
_LEAST_SAMPLES = 8


class Verdict(IntEnum):
    """On one window."""

    USABLE = 0
    NO_SIGNAL = 1
    NOISE = 2
    SAME_WAVE = 3

    @property
    def cause(self) -> str:
        """Why it is not scored, in the words that users see."""
        return _CAUSES[self]


_CAUSES = {
    Verdict.NO_SIGNAL: "flat, saturated or lost signal",
    Verdict.NOISE: "noise far larger than EEG, as from loose electrodes",
    Verdict.SAME_WAVE: "one wave on every channel, as from a calibration",
}


def _straight_between_ends(samples: np.ndarray) -> np.ndarray:
    return np.linspace(samples[0], samples[-1], len(samples))


def bridge(channel: np.ndarray) -> None:
    """Fill the NaN of one channel's `[samples]`, in place.

    A straight line joins the ends of each gap, so there is no step. Waves from half a window away are laid over it.
    A line alone would weaken a seizure, and a copy of the waves next to the gap would look like a rhythm.
    """
    is_lost = np.isnan(channel)
    known = np.flatnonzero(~is_lost)
    channel[is_lost] = np.interp(np.flatnonzero(is_lost), known, channel[known])
    half = len(channel) // 2
    edges = np.flatnonzero(np.diff(is_lost, prepend=False, append=False))
    for first, stop in edges.reshape(-1, 2):
        source = first + half
        if stop + half > len(channel):
            source = max(0, first - half)
        waves = channel[source : source + stop - first]
        channel[first:stop] += waves - _straight_between_ends(waves)


@cache
def trends(n_times: int) -> np.ndarray:
    """`[n_times, 3]`: a line, a bend and a cubic, orthonormal and without a mean."""
    powers = np.vander(np.linspace(-1, 1, n_times), 4, increasing=True)
    return np.ascontiguousarray(np.linalg.qr(powers)[0][:, 1:], np.float32)


def _energy(waves: np.ndarray) -> np.ndarray:
    return np.einsum("...t,...t->...", waves, waves)


def drift_caution(n_times: int, sfreq: float) -> float:
    """How much more of a trend's energy it takes in a short window, where a slow wave looks like one."""
    return max(1.0, _DRIFT_WINDOW_S * sfreq / n_times) ** 2


def _remove_drift(windows: np.ndarray, centred: np.ndarray, sfreq: float) -> None:
    """In place in both, where a channel is mostly its trend."""
    shapes = trends(windows.shape[2])
    weights = np.einsum("wct,tk->wck", centred, shapes, optimize=True)
    total = _energy(centred)
    line = weights[..., 0] ** 2
    line_and_bend = line + weights[..., 1] ** 2
    caution = drift_caution(windows.shape[2], sfreq)
    drifts = line > caution * LINE_OVER_REST**2 * (total - line)
    drifts |= line_and_bend > caution * BEND_OVER_REST**2 * (total - line_and_bend)
    drifts &= total > 0
    centred[drifts] -= weights[drifts] @ shapes.T
    windows[drifts] = centred[drifts]


def _is_dead(centred: np.ndarray, deviations: np.ndarray) -> np.ndarray:
    """Flat, or only an amplifier's hiss. EEG that is as small still has its slow waves."""
    is_dead = deviations < FLAT_UV
    is_small = ~is_dead & (deviations < HISS_UV)
    small = centred[is_small]
    with_next = np.einsum("ct,ct->c", small[:, 1:], small[:, :-1]) / _energy(small)
    is_dead[is_small] = with_next < HISS_CORRELATION
    return is_dead


def _without_mains(window: np.ndarray, sfreq: float) -> np.ndarray:
    spectra = np.fft.rfft(window)
    spectra[:, np.fft.rfftfreq(window.shape[1], 1 / sfreq) > EEG_BELOW_HZ] = 0
    return np.fft.irfft(spectra, window.shape[1])


def _correlations(waves: np.ndarray) -> np.ndarray:
    """`[channels, channels]`, without their sign."""
    units = waves / np.sqrt(_energy(waves)).clip(min=1e-9)[:, None]
    return np.abs(units @ units.T)


def count_seconds(n_times: int, sfreq: float) -> int:
    return max(1, int(n_times / max(sfreq, _LEAST_SAMPLES)))


def _typical_second(window: np.ndarray, sfreq: float) -> np.ndarray:
    """Each channel's median deviation within a second, which a passing artefact does not move."""
    seconds = np.array_split(window, count_seconds(window.shape[1], sfreq), axis=1)
    return np.median([second.std(axis=1) for second in seconds], axis=0)


def _is_muscle(power: np.ndarray, freqs: np.ndarray) -> np.ndarray:
    """For each of the spectra `[channels, freqs]`. It holds only where most have muscle, as in a convulsion."""
    levels = []
    for low_hz, high_hz in (MUSCLE_HZ, BELOW_MUSCLE_HZ):
        band = power[:, (freqs >= low_hz) & (freqs < high_hz)]
        if not band.size:
            return np.zeros(len(power), bool)
        levels.append(np.log(band + 1e-9).mean(axis=1))  # of logarithms, so that a line such as the mains counts little
    is_muscle = levels[0] - levels[1] > np.log(MUSCLE_OVER_BELOW)
    return is_muscle & (is_muscle.mean() > 0.5)


def _is_noise(window: np.ndarray, sfreq: float) -> np.ndarray:
    """For each of the centred `[channels, samples]`: large for most of the time, and not as a seizure is.

    A seizure's power lies in rhythms, or it shows in other channels too. A loose electrode shows only in the two or
    three pairs that share it. Muscle is unrelated between channels too, but has a spectrum of its own.
    """
    eeg_band = _without_mains(window, sfreq)
    is_large = (_typical_second(eeg_band, sfreq) > LARGE_UV) | (_typical_second(window, sfreq) > HUGE_UV)
    freqs = np.fft.rfftfreq(window.shape[1], 1 / sfreq)
    power = np.abs(np.fft.rfft(window * np.hanning(window.shape[1]))) ** 2
    in_rhythms = power[:, (freqs >= RHYTHMS_HZ[0]) & (freqs < RHYTHMS_HZ[1])].sum(axis=1)
    rhythmic_share = in_rhythms / power.sum(axis=1).clip(min=1e-9)
    # Of slopes, as slow waves often correlate by chance. The highest is with itself; two more may be neighbours.
    ranked = np.sort(_correlations(np.diff(eeg_band)), axis=1)[:, ::-1]
    is_unrelated = ranked[:, min(3, len(window) - 1)] < UNRELATED
    is_shapeless = (rhythmic_share < RHYTHMLESS_SHARE) | (is_unrelated & (rhythmic_share < RHYTHMIC_SHARE))
    return is_large & is_shapeless & ~_is_muscle(power, freqs)


def _is_one_wave(window: np.ndarray, sfreq: float) -> bool:
    """Whether all of the centred `[channels, samples]` are the same but for their size and sign, mains aside."""
    if len(window) < LEAST_TO_COMPARE or _correlations(window[:2])[0, 1] < SAME_CORRELATION:
        return False
    return bool(_correlations(_without_mains(window, sfreq)).min() >= SAME_CORRELATION)


def screen(windows: np.ndarray, sfreq: float, least_channels: int | np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Mend `[windows, channels, samples]` float32 microvolts with NaN for losses, in place.

    Returns each window's `Verdict`, and which channels were noise, `[windows, channels]`. A window with fewer than
    `least_channels` usable ones, or with more noisy than usable ones, turns flat altogether.
    """
    has_losses = np.isnan(windows.sum(axis=2))
    for window, channel in np.argwhere(has_losses):
        if np.isnan(windows[window, channel]).mean() > MOST_LOST_SHARE:
            windows[window, channel] = 0
        else:
            bridge(windows[window, channel])

    centred = windows - windows.mean(axis=2, keepdims=True)
    if windows.shape[2] >= _LEAST_SAMPLES:
        _remove_drift(windows, centred, sfreq)
    deviations = np.sqrt(_energy(centred) / windows.shape[2])
    is_usable = ~_is_dead(centred, deviations) & (windows.max(axis=2) > windows.min(axis=2))
    is_noise = np.zeros_like(is_usable)
    verdicts = np.full(len(windows), Verdict.USABLE, np.int8)
    for at, alive in enumerate(is_usable):
        window = centred[at] if alive.all() else centred[at, alive]
        if _is_one_wave(window, sfreq):
            verdicts[at] = Verdict.SAME_WAVE
        elif len(window) > 1 and deviations[at].max() > LARGE_UV and windows.shape[2] >= _LEAST_SAMPLES:
            is_noise[at, alive] = _is_noise(window, sfreq)
    is_usable &= ~is_noise

    n_usable = is_usable.sum(axis=1)
    n_noisy = is_noise.sum(axis=1)
    too_few = n_usable < np.maximum(least_channels, n_noisy)
    verdicts[too_few] = np.where(n_noisy[too_few] > 0, Verdict.NOISE, Verdict.NO_SIGNAL)
    is_usable[verdicts != Verdict.USABLE] = False
    windows[~is_usable] = 0
    return verdicts, is_noise
