"""Signal quality: which samples, channels and windows are usable EEG. Every command decides that here.

1. `LossMarker` turns dropouts, held values and saturation into NaN, in the raw signal.
2. `screen` examines each window. It fills short losses, removes strong drift, and sets dead or noisy channels to zero,
   which every model skips. A window is scored only if enough of its channels remain.
3. `QualityMonitor` collects the faults of a whole recording, for the warnings that users see.

The limits leave a wide margin for real seizures, which are large and rhythmic, and for suppressed EEG, which is small.
`deployment.stream` applies the same rules, with the same constants, in an ONNX graph.
"""

from enum import IntEnum
from functools import cache

import numpy as np

from ictal.data.montage import Montage
from ictal.data.recording import Recording
from ictal.data.units import ANY_EEG_UV, AmplitudeMeter, AmplitudeRange
from ictal.utils.errors import join_some

# Lost samples
MAX_UV = 5e6  # no amplifier gives more, so a larger value is a lost sample
_HELD_S = 0.5  # a value that is held this long is lost; a clipped seizure stays at the limit for less
_ALL_HELD_S = 0.1  # the same where all signals stand still at once, as when a packet is lost
MIN_SIGNALS_FOR_PACKET_LOSS = 4
STUCK_FRACTION = 0.9  # of a second's samples repeat the one before, in a signal that swings between its limits
FALL_UV = 100.0  # a fall from a steady value above this to below `NEAR_ZERO_UV` is a dropout filled with zeros
NEAR_ZERO_UV = 1.0
_BLIP_S = 0.02  # up to this length, NaN take the value before them
MAX_LOST_FRACTION = 0.35  # of a window; a channel that has lost more is left out

# Drift: the standard deviation of a trend, relative to that of the rest of the channel
LINE_OVER_REST = 1.5
BEND_OVER_REST = 3.0
_DRIFT_WINDOW_S = 10.0  # shorter windows need a stronger trend

# Dead channels: flat, or below `HISS_UV` with a lag-1 autocorrelation below `HISS_CORRELATION`
FLAT_UV = 0.05
HISS_UV = 2.0
HISS_CORRELATION = 0.25

# Noisy channels
EEG_BELOW_HZ = 40.0  # higher frequencies are removed first, as they include the mains
LARGE_UV = 300.0  # standard deviation without the mains
HUGE_UV = 1500.0  # standard deviation with the mains
RHYTHMS_HZ = (2.0, 30.0)
ARRHYTHMIC_FRACTION = 0.15  # a large channel with less of its power in `RHYTHMS_HZ` is noise
RHYTHMIC_FRACTION = 0.7  # the same limit for a channel that is unrelated to the others
UNRELATED_CORRELATION = 0.2
MUSCLE_HZ = (20.0, 45.0)
BELOW_MUSCLE_HZ = (8.0, 16.0)
MUSCLE_OVER_BELOW = 1.5  # a ratio of power; a loose electrode's spectrum is flat, or falls

# One wave on all channels, as in a calibration
SAME_CORRELATION = 0.98
MIN_CHANNELS_TO_COMPARE = 3

_MIN_SAMPLES = 8  # a shorter window is not tested for drift or noise

# A warning names the channels that have lost this fraction of a recording, kept within these bounds in seconds.
_WARNING_LOST_FRACTION = 0.01
_WARNING_LOST_S = (0.5, 60.0)


def _runs(is_set: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the row, first column and length of each run of True in `[rows, columns]`, whose first column is False."""
    indices = np.flatnonzero(is_set)
    run_starts = np.flatnonzero(np.diff(indices, prepend=-2) > 1)
    rows, firsts = np.divmod(indices[run_starts], is_set.shape[1])
    return rows, firsts, np.diff(run_starts, append=len(indices))


def _is_fall_to_zero(samples: np.ndarray, rows: np.ndarray | slice, columns: np.ndarray | int) -> np.ndarray:
    """Return whether `samples[rows, columns]` fall to zero, in one step, from a steady and large value.

    Zeros in a signal with a DC offset make a large step, so they count as lost however few they are.
    """
    last = samples[rows, columns - 1]
    last_but_one = samples[rows, columns - 2]
    was_steady = np.abs(last - last_but_one) < np.abs(last) / 2
    had_offset = (np.abs(last) > FALL_UV) & was_steady
    return had_offset & (np.abs(samples[rows, columns]) < NEAR_ZERO_UV)


class LossMarker:
    """Replaces the lost samples of a stream `[signals, samples]`, in µV, with NaN.

    The result does not depend on how the stream is cut into chunks. For that, a repeated value is held back until it is
    known whether it is lost, which takes at most half a second.
    """

    STATE = ("samples",)

    def __init__(self, n_signals: int, sfreq: float) -> None:
        # All lengths are in samples.
        self.second = max(8, round(sfreq))
        self.held_length = max(8, round(_HELD_S * sfreq))
        self.packet_length = max(4, round(_ALL_HELD_S * sfreq))
        self.blip_length = max(1, round(_BLIP_S * sfreq))
        self.n_context = self.second + self.blip_length + 2
        self.samples = np.full((n_signals, self.n_context), np.nan)  # the context, then undecided samples

    def _mark_held(self, lost: np.ndarray, samples: np.ndarray, repeats: np.ndarray) -> None:
        """Set `lost` where a signal holds one value for too long, or stays at zero after a fall."""
        rows, firsts, lengths = _runs(repeats)
        may_count = (lengths >= self.held_length) | (np.abs(samples[rows, firsts]) < NEAR_ZERO_UV)
        rows, firsts, lengths = rows[may_count], firsts[may_count], lengths[may_count]
        fell = _is_fall_to_zero(samples, rows, firsts - 1) & (firsts > 2)
        for run in np.flatnonzero(fell | (lengths >= self.held_length)):
            # The first sample of a held value is real, but a first zero is not.
            first = firsts[run] - 1 if fell[run] else firsts[run]
            lost[rows[run], first : firsts[run] + lengths[run]] = True

    def _mark_lost_packets(self, lost: np.ndarray, samples: np.ndarray, repeats: np.ndarray) -> None:
        """Set `lost` where all signals stand still, or fall to zero, at the same time."""
        _, firsts, lengths = _runs(np.atleast_2d(repeats.all(axis=0)))
        for run in np.flatnonzero(lengths >= self.packet_length):
            lost[:, firsts[run] : firsts[run] + lengths[run]] = True
        zeros = 2 + np.flatnonzero(np.abs(samples[0, 2:]) < NEAR_ZERO_UV)
        zeros = zeros[(np.abs(samples[:, zeros]) < NEAR_ZERO_UV).all(axis=0)]
        lost[:, zeros[_is_fall_to_zero(samples, slice(None), zeros).any(axis=0)]] = True

    def _mark_stuck(self, lost: np.ndarray, repeats: np.ndarray) -> None:
        """Set `lost` where nine tenths of the samples in the preceding second repeat the sample before them."""
        half = self.second // 2
        halves = repeats[:, : repeats.shape[1] // half * half].reshape(len(repeats), -1, half)
        max_repeats = halves.view(np.uint8).sum(axis=2, dtype=np.uint32).max(axis=1)
        # A stuck second contains a whole half-second block with few changes. Only such signals are counted exactly.
        suspects = np.flatnonzero(max_repeats >= half - (1 - STUCK_FRACTION) * self.second - 1)
        counts = repeats[suspects].cumsum(axis=1, dtype=np.int32)
        in_last_second = counts[:, self.second :] - counts[:, : -self.second]
        lost[suspects, self.second :] |= in_last_second >= STUCK_FRACTION * self.second

    def _without_losses(self, samples: np.ndarray, repeats: np.ndarray) -> np.ndarray:
        """Return `samples` with NaN for the lost ones. `repeats` marks the samples that equal the sample before."""
        lost = np.zeros(samples.shape, bool)
        self._mark_held(lost, samples, repeats)
        self._mark_stuck(lost, repeats)
        if len(samples) >= MIN_SIGNALS_FOR_PACKET_LOSS:
            self._mark_lost_packets(lost, samples, repeats)
        if not (lost[:, self.n_context :].any() or np.isnan(samples[:, self.n_context :].sum())):
            return samples
        is_absent = np.isnan(samples)
        marked = np.where(lost | is_absent, np.nan, samples)
        # The first few NaN of a run take the value before them, or the resampler would spread each over 20 samples.
        rows, firsts, lengths = _runs(is_absent & (np.arange(samples.shape[1]) > 0))
        for offset in range(self.blip_length):
            is_longer = lengths > offset
            marked[rows[is_longer], firsts[is_longer] + offset] = marked[rows[is_longer], firsts[is_longer] - 1]
        return marked

    def _n_undecided(self, samples: np.ndarray, repeats: np.ndarray) -> int:
        """Return how many of the last samples may still turn out to be lost."""
        repeating = np.cumprod(repeats[:, : -self.held_length - 1 : -1], axis=1).sum(axis=1)
        short_runs = repeating[(repeating > 0) & (repeating < self.held_length)]
        if len(short_runs):
            return int(short_runs.max()) + 1
        return int(_is_fall_to_zero(samples, slice(None), -1).any())

    def __call__(self, chunk: np.ndarray, is_last: bool = False) -> np.ndarray:
        """Take the next `chunk`, and return the samples that are now decided, with NaN for the lost ones.

        With `is_last`, no samples are held back.
        """
        samples = np.concatenate([self.samples, chunk], axis=1)
        if not -MAX_UV <= samples.min() <= samples.max() <= MAX_UV:
            samples[np.abs(samples) > MAX_UV] = np.nan
        repeats = np.zeros(samples.shape, bool)
        np.equal(samples[:, 1:], samples[:, :-1], out=repeats[:, 1:])
        stop = samples.shape[1]
        if not is_last:
            stop = max(self.n_context, stop - self._n_undecided(samples, repeats))
        self.samples = samples[:, stop - self.n_context :].copy()
        return self._without_losses(samples, repeats)[:, self.n_context : stop]


class WindowStatus(IntEnum):
    """Whether a window is scored, and if not, why."""

    USABLE = 0
    NO_SIGNAL = 1
    NOISE = 2
    SAME_WAVE = 3

    @property
    def cause(self) -> str:
        """The reason why the window is not scored, as users see it."""
        return _CAUSES[self]


class ChannelStatus(IntEnum):
    """What screening did with one channel of one window. `NOISE` and `LEFT_OUT` channels are set to zero."""

    NOISE = -1
    LEFT_OUT = 0  # dead, mostly lost, or in a window that is not scored
    UNCHANGED = 1
    DETRENDED = 2  # used without its trend
    BRIDGED = 3  # used with its gaps filled


_CAUSES = {
    WindowStatus.NO_SIGNAL: "flat, saturated or lost signal",
    WindowStatus.NOISE: "noise far larger than EEG, as from loose electrodes",
    WindowStatus.SAME_WAVE: "one wave on every channel, as from a calibration",
}


def bridge(channel: np.ndarray) -> None:
    """Fill the gaps of NaN in one channel, `[samples]`, in place.

    A straight line joins the ends of each gap, so that there is no step, and the detrended signal from half a window
    away is added to it. A line alone would weaken a seizure, and a copy of the signal next to the gap would look like a
    rhythm.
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
        channel[first:stop] += waves - np.linspace(waves[0], waves[-1], len(waves))


@cache
def trends(n_times: int) -> np.ndarray:
    """Return a linear, a quadratic and a cubic trend as orthonormal columns with zero mean, `[n_times, 3]`."""
    powers = np.vander(np.linspace(-1, 1, n_times), 4, increasing=True)
    return np.ascontiguousarray(np.linalg.qr(powers)[0][:, 1:], np.float32)


def _energy(waves: np.ndarray) -> np.ndarray:
    return np.vecdot(waves, waves)


def drift_threshold_factor(n_times: int, sfreq: float) -> float:
    """Return the factor on the energy threshold for drift. In a short window, a slow wave resembles a trend."""
    return max(1.0, _DRIFT_WINDOW_S * sfreq / n_times) ** 2


def _remove_drift(windows: np.ndarray, centred: np.ndarray, energy: np.ndarray, sfreq: float) -> np.ndarray:
    """Detrend the channels that consist mostly of a trend, and return their mask, `[windows, channels]`.

    `windows`, `centred` and `energy` are all updated in place.
    """
    trend_basis = trends(windows.shape[2])
    weights = np.vecdot(centred[:, :, None], trend_basis.T.copy())  # three times as fast as a matrix product
    line = weights[..., 0] ** 2
    line_and_bend = line + weights[..., 1] ** 2
    factor = drift_threshold_factor(windows.shape[2], sfreq)
    drifts = line > factor * LINE_OVER_REST**2 * (energy - line)
    drifts |= line_and_bend > factor * BEND_OVER_REST**2 * (energy - line_and_bend)
    drifts &= energy > 0
    if drifts.any():
        centred[drifts] -= weights[drifts] @ trend_basis.T
        windows[drifts] = centred[drifts]
        energy[drifts] = _energy(centred[drifts])
    return drifts


def _is_dead(centred: np.ndarray, stds: np.ndarray) -> np.ndarray:
    """Return which channels are flat or only amplifier hiss. EEG that is equally small still has slow waves."""
    is_dead = stds < FLAT_UV
    is_small = ~is_dead & (stds < HISS_UV)
    if is_small.any():
        small = centred[is_small]
        autocorrelation = np.vecdot(small[:, 1:], small[:, :-1]) / _energy(small)
        is_dead[is_small] = autocorrelation < HISS_CORRELATION
    return is_dead


def _without_mains(window: np.ndarray, sfreq: float) -> np.ndarray:
    spectra = np.fft.rfft(window)
    spectra[:, np.fft.rfftfreq(window.shape[1], 1 / sfreq) > EEG_BELOW_HZ] = 0
    return np.fft.irfft(spectra, window.shape[1])


def _correlations(waves: np.ndarray) -> np.ndarray:
    """Return the absolute correlations `[channels, channels]` of centred signals `[channels, samples]`."""
    units = waves / np.sqrt(_energy(waves)).clip(min=1e-9)[:, None]
    return np.abs(units @ units.T)


def count_seconds(n_times: int, sfreq: float) -> int:
    """Return the number of blocks, each about a second long, into which a window of `n_times` samples is split."""
    return max(1, int(n_times / max(sfreq, _MIN_SAMPLES)))


def _median_std_per_second(window: np.ndarray, sfreq: float) -> np.ndarray:
    """Return each channel's median standard deviation over one-second blocks, which brief artefacts do not change."""
    seconds = np.array_split(window, count_seconds(window.shape[1], sfreq), axis=1)
    return np.median([second.std(axis=1) for second in seconds], axis=0)


def _is_muscle(power: np.ndarray, freqs: np.ndarray) -> np.ndarray:
    """Return which spectra `[channels, freqs]` show muscle, provided that most of them do, as in a convulsion."""
    levels = []
    for low_hz, high_hz in (MUSCLE_HZ, BELOW_MUSCLE_HZ):
        band = power[:, (freqs >= low_hz) & (freqs < high_hz)]
        if not band.size:
            return np.zeros(len(power), bool)
        levels.append(np.log(band + 1e-9).mean(axis=1))  # in a mean of logs, a spectral line counts little
    is_muscle = levels[0] - levels[1] > np.log(MUSCLE_OVER_BELOW)
    return is_muscle & (is_muscle.mean() > 0.5)


def _is_noise(window: np.ndarray, sfreq: float) -> np.ndarray:
    """Return which channels of a centred window `[channels, samples]` are mostly large, and unlike a seizure.

    A seizure has its power in the band of EEG rhythms, or it shows in other channels too. A loose electrode shows only
    in the two or three pairs that share it. Muscle is also unrelated between channels, but is recognised by its
    spectrum.
    """
    eeg_band = _without_mains(window, sfreq)
    is_large = (_median_std_per_second(eeg_band, sfreq) > LARGE_UV) | (_median_std_per_second(window, sfreq) > HUGE_UV)
    freqs = np.fft.rfftfreq(window.shape[1], 1 / sfreq)
    power = np.abs(np.fft.rfft(window * np.hanning(window.shape[1]))) ** 2
    in_rhythms = power[:, (freqs >= RHYTHMS_HZ[0]) & (freqs < RHYTHMS_HZ[1])].sum(axis=1)
    rhythmic_fraction = in_rhythms / power.sum(axis=1).clip(min=1e-9)
    # First differences are correlated, as slow waves often correlate by chance. A channel's highest correlation is
    # with itself, and the next two may be with pairs that share its loose electrode.
    ranked = np.sort(_correlations(np.diff(eeg_band)), axis=1)[:, ::-1]
    is_unrelated = ranked[:, min(3, len(window) - 1)] < UNRELATED_CORRELATION
    is_unlike_seizure = rhythmic_fraction < ARRHYTHMIC_FRACTION
    is_unlike_seizure |= is_unrelated & (rhythmic_fraction < RHYTHMIC_FRACTION)
    return is_large & is_unlike_seizure & ~_is_muscle(power, freqs)


def _is_one_wave(window: np.ndarray, sfreq: float) -> bool:
    """Return whether all channels of a centred window are the same signal, apart from scale, sign and mains noise."""
    if len(window) < MIN_CHANNELS_TO_COMPARE:
        return False
    return _correlations(_without_mains(window, sfreq)).min() >= SAME_CORRELATION


def _first_two_channels_match(centred: np.ndarray, energy: np.ndarray, is_usable: np.ndarray) -> np.ndarray:
    """Return whether each window's first two usable channels match: a cheap test before `_is_one_wave`."""
    all_windows = np.arange(len(centred))
    usable_first = np.argsort(~is_usable, axis=1, kind="stable")[:, :2]
    first, second = usable_first[:, 0], usable_first[:, -1]
    shared = np.abs(np.vecdot(centred[all_windows, first], centred[all_windows, second]))
    return shared >= SAME_CORRELATION * np.sqrt(energy[all_windows, first]) * np.sqrt(energy[all_windows, second])


def _repair_losses(windows: np.ndarray, has_losses: np.ndarray) -> None:
    """Bridge each channel that has losses, or set it to zero if it has lost too much, in place."""
    is_too_lost = has_losses.copy()
    is_too_lost[has_losses] = np.isnan(windows[has_losses]).mean(axis=1) > MAX_LOST_FRACTION
    windows[is_too_lost] = 0
    for window, channel in np.argwhere(has_losses & ~is_too_lost):
        bridge(windows[window, channel])


def screen(windows: np.ndarray, sfreq: float, least_channels: int | np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Repair windows in place, and decide which of their channels are usable.

    Args:
        windows: `[windows, channels, samples]`, float32 in µV, with NaN for lost samples. Unusable channels are set to
            zero, and so are all channels of a window that is not scored.
        sfreq: The sampling rate in Hz.
        least_channels: How many usable channels a window needs, for all windows or for each. A window also needs at
            least as many usable channels as noisy ones.

    Returns:
        Each window's `WindowStatus`, `[windows]`, and each channel's `ChannelStatus`, `[windows, channels]`.
    """
    n_times = windows.shape[2]
    channel_status = np.full(windows.shape[:2], ChannelStatus.UNCHANGED, np.int8)
    centred = windows - windows[..., :1]  # so that a flat channel is exactly 0, whatever its offset
    means = centred @ np.full(n_times, 1 / n_times, np.float32)
    has_losses = np.isnan(means)
    if has_losses.any():
        _repair_losses(windows, has_losses)
        centred[has_losses] = windows[has_losses] - windows[has_losses][:, :1]
        means[has_losses] = centred[has_losses].mean(axis=1)
    centred -= means[..., None]

    energy = _energy(centred)
    if n_times >= _MIN_SAMPLES:
        channel_status[_remove_drift(windows, centred, energy, sfreq)] = ChannelStatus.DETRENDED
    channel_status[has_losses] = ChannelStatus.BRIDGED
    stds = np.sqrt(energy / n_times)
    is_usable = ~_is_dead(centred, stds)

    window_status = np.full(len(windows), WindowStatus.USABLE, np.int8)
    for window in np.flatnonzero(_first_two_channels_match(centred, energy, is_usable)):
        if _is_one_wave(centred[window, is_usable[window]], sfreq):
            window_status[window] = WindowStatus.SAME_WAVE
    is_noise = np.zeros_like(is_usable)
    may_be_noise = (stds.max(axis=1) > LARGE_UV) & (is_usable.sum(axis=1) > 1) & (n_times >= _MIN_SAMPLES)
    for window in np.flatnonzero(may_be_noise & (window_status == WindowStatus.USABLE)):
        is_noise[window, is_usable[window]] = _is_noise(centred[window, is_usable[window]], sfreq)
    is_usable &= ~is_noise

    n_noisy = is_noise.sum(axis=1)
    too_few = is_usable.sum(axis=1) < np.maximum(least_channels, n_noisy)
    window_status[too_few] = np.where(n_noisy[too_few] > 0, WindowStatus.NOISE, WindowStatus.NO_SIGNAL)
    is_usable[window_status != WindowStatus.USABLE] = False
    windows[~is_usable] = 0
    channel_status[~is_usable] = ChannelStatus.LEFT_OUT
    channel_status[is_noise] = ChannelStatus.NOISE
    return window_status, channel_status


class QualityMonitor:
    """Collects the faults of a recording's signal during one pass over it: wrong scale, lost samples and noise.

    `Conditioner` feeds `meter` and `count_losses`, and `Windower` sets `was_noise`. `sfreq` is the rate of the
    conditioned signal, and `expected_uv` the range of typical amplitudes that brings no warning.
    """

    def __init__(
        self, recording: Recording, montage: Montage, sfreq: float, expected_uv: AmplitudeRange = ANY_EEG_UV
    ) -> None:
        self.recording = recording
        self.montage = montage
        self.sfreq = sfreq
        self.expected_uv = expected_uv
        self.meter = AmplitudeMeter(montage)
        self.was_noise = np.zeros(len(montage.names), bool)  # for each channel: in any scored window
        self._n_lost = np.zeros(len(montage.names))
        self._n_silent: int | None = None  # samples since any channel had signal; None before the first

    def count_losses(self, block: np.ndarray) -> None:
        """Count the NaN in each channel of a conditioned `block`, `[channels, samples]`.

        Samples that are lost on all channels before the first signal or after the last are padding, and are not
        counted.
        """
        is_lost = np.isnan(block)
        with_signal = np.flatnonzero(~is_lost.all(axis=0))
        if self._n_silent is None:  # the first sample of constant padding is not marked as lost
            with_signal = with_signal[with_signal > 0]
        if not len(with_signal):
            if self._n_silent is not None:
                self._n_silent += block.shape[1]
            return
        first = with_signal[0] if self._n_silent is None else 0
        stop = with_signal[-1] + 1
        self._n_lost += (self._n_silent or 0) + np.count_nonzero(is_lost[:, first:stop], axis=1)
        self._n_silent = int(block.shape[1] - stop)

    def problems(self) -> list[str]:
        """Return a message for each fault that was found. Call this after the whole recording has passed."""
        problems = [self.meter.scale_problem(self.expected_uv), self.meter.unit_problem(self.recording.ch_names)]
        min_lost_s = np.clip(_WARNING_LOST_FRACTION * self.recording.recorded_s, *_WARNING_LOST_S)
        names = []
        for name, n_lost in zip(self.montage.names, self._n_lost, strict=True):
            if name in self.montage.found and n_lost >= min_lost_s * self.sfreq:
                names.append(name)
        if names:
            problems.append(f"flat, saturated or lost at times, and filled in or left out there: {join_some(names)}")
        return [problem for problem in [*problems, self.noise_problem()] if problem]

    def noise_problem(self) -> str | None:
        """Return a message that names the channels that were left out as noise, or None if there were none."""
        if not self.was_noise.any():
            return None
        names = np.array(self.montage.names)[self.was_noise]
        return f"far too noisy at times, as if loose, and left out there: {join_some(names)}"
