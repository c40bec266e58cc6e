"""Which signal is usable EEG. Every command decides that here.

Dropouts, held values and saturation become NaN. A window is scored if enough of its channels pass the screening.
A short loss is bridged and a strong drift is taken off. A channel that is left out turns flat, which every model
skips. The limits are set wide of real seizures, which are large and rhythmic, and of suppressed EEG, which is small.
"""

from enum import IntEnum
from functools import cache

import numpy as np

from ictal.core.errors import some
from ictal.data.montage import Montage
from ictal.data.recording import Recording
from ictal.data.scale import ANY_EEG_UV, AmplitudeMeter, Range

_HELD_S = 0.5  # a clipped seizure stays at the limit for less
_ALL_HELD_S = 0.1  # where every signal stands still at once, as when a packet is lost
LEAST_FOR_ALL = 4
STUCK_SHARE = 0.9  # of a second, for a signal that swings from one limit to the other
NEAR_ZERO_UV = 1.0
FALL_UV = 100.0
MOST_UV = 5e6  # no amplifier gives more, so a value beyond it is a lost sample
_BLIP_S = 0.02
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


def _runs(is_set: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The row, first column and length of each run of True in `[rows, columns]`, whose first column is False."""
    places = np.flatnonzero(is_set)
    run_starts = np.flatnonzero(np.diff(places, prepend=-2) > 1)
    rows, firsts = np.divmod(places[run_starts], is_set.shape[1])
    return rows, firsts, np.diff(run_starts, append=len(places))


def _is_fall_to_zero(samples: np.ndarray, rows: np.ndarray | slice, columns: np.ndarray | int) -> np.ndarray:
    """At these places. Zeros in place of a signal with an offset make a large step, however few they are."""
    last = samples[rows, columns - 1]
    last_but_one = samples[rows, columns - 2]
    was_steady = np.abs(last - last_but_one) < np.abs(last) / 2
    had_offset = (np.abs(last) > FALL_UV) & was_steady
    return had_offset & (np.abs(samples[rows, columns]) < NEAR_ZERO_UV)


class LossMarker:
    """For a stream `[signals, samples]` of microvolts. The result does not depend on how it is cut into chunks.

    A repeated value is held back until it is known to be a loss or not, which takes at most half a second.
    """

    STATE = ("samples",)

    def __init__(self, n_signals: int, sfreq: float) -> None:
        self.second = max(8, round(sfreq))
        self.held = max(8, round(_HELD_S * sfreq))
        self.all_held = max(4, round(_ALL_HELD_S * sfreq))
        self.blip = max(1, round(_BLIP_S * sfreq))
        self.n_past = self.second + self.blip + 2
        self.samples = np.full((n_signals, self.n_past), np.nan)  # `n_past` that are done, then those held back

    def _mark_held(self, lost: np.ndarray, samples: np.ndarray, repeats: np.ndarray) -> None:
        """Where one signal holds a value, or has fallen to zero."""
        rows, firsts, lengths = _runs(repeats)
        may_count = (lengths >= self.held) | (np.abs(samples[rows, firsts]) < NEAR_ZERO_UV)
        rows, firsts, lengths = rows[may_count], firsts[may_count], lengths[may_count]
        fell = _is_fall_to_zero(samples, rows, firsts - 1) & (firsts > 2)
        for at in np.flatnonzero(fell | (lengths >= self.held)):
            first = firsts[at] - 1 if fell[at] else firsts[at]  # a held value was true once; a zero never was
            lost[rows[at], first : firsts[at] + lengths[at]] = True

    def _mark_lost_packets(self, lost: np.ndarray, samples: np.ndarray, repeats: np.ndarray) -> None:
        """Where all signals stand still, or fall to zero, at once."""
        _, firsts, lengths = _runs(np.atleast_2d(repeats.all(axis=0)))
        for at in np.flatnonzero(lengths >= self.all_held):
            lost[:, firsts[at] : firsts[at] + lengths[at]] = True
        zeros = 2 + np.flatnonzero(np.abs(samples[0, 2:]) < NEAR_ZERO_UV)
        zeros = zeros[(np.abs(samples[:, zeros]) < NEAR_ZERO_UV).all(axis=0)]
        lost[:, zeros[_is_fall_to_zero(samples, slice(None), zeros).any(axis=0)]] = True

    def _mark_stuck(self, lost: np.ndarray, repeats: np.ndarray) -> None:
        """Where nine tenths of the last second repeat the sample before."""
        half = self.second // 2
        halves = repeats[:, : repeats.shape[1] // half * half].reshape(len(repeats), -1, half)
        most = halves.view(np.uint8).sum(axis=2, dtype=np.uint32).max(axis=1)
        # A stuck second holds one of these halves, with few changes in it. Only such signals are counted exactly.
        suspects = np.flatnonzero(most >= half - (1 - STUCK_SHARE) * self.second - 1)
        counts = repeats[suspects].cumsum(axis=1, dtype=np.int32)
        in_last_second = counts[:, self.second :] - counts[:, : -self.second]
        lost[suspects, self.second :] |= in_last_second >= STUCK_SHARE * self.second

    def _without_losses(self, samples: np.ndarray, repeats: np.ndarray) -> np.ndarray:
        """`samples`, with NaN for what is lost. `repeats` says which equal the one before."""
        lost = np.zeros(samples.shape, bool)
        self._mark_held(lost, samples, repeats)
        self._mark_stuck(lost, repeats)
        if len(samples) >= LEAST_FOR_ALL:
            self._mark_lost_packets(lost, samples, repeats)
        if not (lost[:, self.n_past :].any() or np.isnan(samples[:, self.n_past :].sum())):
            return samples
        is_absent = np.isnan(samples)
        marked = np.where(lost | is_absent, np.nan, samples)
        # A few NaN take the value before them, or the resampler would spread each over twenty samples.
        rows, firsts, lengths = _runs(is_absent & (np.arange(samples.shape[1]) > 0))
        for place in range(self.blip):
            reach = lengths > place
            marked[rows[reach], firsts[reach] + place] = marked[rows[reach], firsts[reach] - 1]
        return marked

    def _n_undecided(self, samples: np.ndarray, repeats: np.ndarray) -> int:
        """How many of the last samples may yet turn out to be lost."""
        repeating = np.cumprod(repeats[:, : -self.held - 1 : -1], axis=1).sum(axis=1)
        short_runs = repeating[(repeating > 0) & (repeating < self.held)]
        if len(short_runs):
            return int(short_runs.max()) + 1
        return int(_is_fall_to_zero(samples, slice(None), -1).any())

    def __call__(self, chunk: np.ndarray, is_last: bool = False) -> np.ndarray:
        """The samples that are now decided, with NaN for the lost ones."""
        samples = np.concatenate([self.samples, chunk], axis=1)
        samples[np.abs(samples) > MOST_UV] = np.nan
        repeats = np.zeros(samples.shape, bool)
        np.equal(samples[:, 1:], samples[:, :-1], out=repeats[:, 1:])
        stop = samples.shape[1]
        if not is_last:
            stop = max(self.n_past, stop - self._n_undecided(samples, repeats))
        self.samples = samples[:, stop - self.n_past :].copy()
        return self._without_losses(samples, repeats)[:, self.n_past : stop]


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


class Fate(IntEnum):
    """Of one channel in one window. Up to `LEFT_OUT` it turns flat."""

    NOISE = -1
    LEFT_OUT = 0
    AS_IT_IS = 1
    DRIFTS = 2
    BRIDGED = 3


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
    return np.vecdot(waves, waves)


def drift_caution(n_times: int, sfreq: float) -> float:
    """How much more of a trend's energy it takes in a short window, where a slow wave looks like one."""
    return max(1.0, _DRIFT_WINDOW_S * sfreq / n_times) ** 2


def _remove_drift(windows: np.ndarray, centred: np.ndarray, energy: np.ndarray, sfreq: float) -> np.ndarray:
    """In place in all three, where a channel is mostly its trend. It says where, `[windows, channels]`."""
    shapes = trends(windows.shape[2])
    weights = centred @ shapes
    line = weights[..., 0] ** 2
    line_and_bend = line + weights[..., 1] ** 2
    caution = drift_caution(windows.shape[2], sfreq)
    drifts = line > caution * LINE_OVER_REST**2 * (energy - line)
    drifts |= line_and_bend > caution * BEND_OVER_REST**2 * (energy - line_and_bend)
    drifts &= energy > 0
    if drifts.any():
        centred[drifts] -= weights[drifts] @ shapes.T
        windows[drifts] = centred[drifts]
        energy[drifts] = _energy(centred[drifts])
    return drifts


def _is_dead(centred: np.ndarray, deviations: np.ndarray) -> np.ndarray:
    """Flat, or only an amplifier's hiss. EEG that is as small still has its slow waves."""
    is_dead = deviations < FLAT_UV
    is_small = ~is_dead & (deviations < HISS_UV)
    if is_small.any():
        small = centred[is_small]
        with_next = np.vecdot(small[:, 1:], small[:, :-1]) / _energy(small)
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
    return len(window) >= LEAST_TO_COMPARE and _correlations(_without_mains(window, sfreq)).min() >= SAME_CORRELATION


def _begins_alike(centred: np.ndarray, energy: np.ndarray, is_usable: np.ndarray) -> np.ndarray:
    """`[windows]`: whether the first two usable channels are the same, which few windows' are."""
    every = np.arange(len(centred))
    usable_first = np.argsort(~is_usable, axis=1, kind="stable")[:, :2]
    first, second = usable_first[:, 0], usable_first[:, -1]
    shared = np.abs(np.vecdot(centred[every, first], centred[every, second]))
    return shared >= SAME_CORRELATION * np.sqrt(energy[every, first]) * np.sqrt(energy[every, second])


def _mend_losses(windows: np.ndarray, has_losses: np.ndarray) -> None:
    """In place: a channel is bridged, or turns flat if it has lost too much."""
    is_too_lost = has_losses.copy()
    is_too_lost[has_losses] = np.isnan(windows[has_losses]).mean(axis=1) > MOST_LOST_SHARE
    windows[is_too_lost] = 0
    for window, channel in np.argwhere(has_losses & ~is_too_lost):
        bridge(windows[window, channel])


def screen(windows: np.ndarray, sfreq: float, least_channels: int | np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Mend `[windows, channels, samples]` float32 microvolts with NaN for losses, in place.

    Returns each window's `Verdict`, and each channel's `Fate`, `[windows, channels]`. A window with fewer than
    `least_channels` usable ones, or with more noisy than usable ones, turns flat altogether.
    """
    n_times = windows.shape[2]
    fates = np.full(windows.shape[:2], Fate.AS_IT_IS, np.int8)
    centred = windows - windows[..., :1]  # so that a flat channel is exactly 0, whatever its offset
    means = centred @ np.full(n_times, 1 / n_times, np.float32)
    has_losses = np.isnan(means)
    if has_losses.any():
        _mend_losses(windows, has_losses)
        centred[has_losses] = windows[has_losses] - windows[has_losses][:, :1]
        means[has_losses] = centred[has_losses].mean(axis=1)
    centred -= means[..., None]

    energy = _energy(centred)
    if n_times >= _LEAST_SAMPLES:
        fates[_remove_drift(windows, centred, energy, sfreq)] = Fate.DRIFTS
    fates[has_losses] = Fate.BRIDGED
    deviations = np.sqrt(energy / n_times)
    is_usable = ~_is_dead(centred, deviations)

    verdicts = np.full(len(windows), Verdict.USABLE, np.int8)
    for at in np.flatnonzero(_begins_alike(centred, energy, is_usable)):
        if _is_one_wave(centred[at, is_usable[at]], sfreq):
            verdicts[at] = Verdict.SAME_WAVE
    is_noise = np.zeros_like(is_usable)
    may_be_noise = (deviations.max(axis=1) > LARGE_UV) & (is_usable.sum(axis=1) > 1) & (n_times >= _LEAST_SAMPLES)
    for at in np.flatnonzero(may_be_noise & (verdicts == Verdict.USABLE)):
        is_noise[at, is_usable[at]] = _is_noise(centred[at, is_usable[at]], sfreq)
    is_usable &= ~is_noise

    n_noisy = is_noise.sum(axis=1)
    too_few = is_usable.sum(axis=1) < np.maximum(least_channels, n_noisy)
    verdicts[too_few] = np.where(n_noisy[too_few] > 0, Verdict.NOISE, Verdict.NO_SIGNAL)
    is_usable[verdicts != Verdict.USABLE] = False
    windows[~is_usable] = 0
    fates[~is_usable] = Fate.LEFT_OUT
    fates[is_noise] = Fate.NOISE
    return verdicts, fates


# A channel's losses are worth a look from this share of the recording, within these bounds.
_LOST_SHARE = 0.01
_LOST_S = (0.5, 60.0)


class SignalWatch:
    """For one pass over a recording, whose conditioned signal has the rate `sfreq`."""

    def __init__(self, recording: Recording, montage: Montage, sfreq: float, expected_uv: Range = ANY_EEG_UV) -> None:
        self.recording = recording
        self.montage = montage
        self.sfreq = sfreq
        self.expected_uv = expected_uv
        self.meter = AmplitudeMeter(montage)
        self.was_noise = np.zeros(len(montage.names), bool)  # in any window that was scored
        self._n_lost = np.zeros(len(montage.names))
        self._n_silent: int | None = None  # since the last sample at which any channel had signal

    def count_losses(self, block: np.ndarray) -> None:
        """Of conditioned `[channels, n]`. Silence before the first signal and after the last is an export's padding."""
        is_lost = np.isnan(block)
        with_signal = np.flatnonzero(~is_lost.all(axis=0))
        if self._n_silent is None:  # the first sample of a constant is not known to be lost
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
        """Once all of it has passed."""
        problems = [self.meter.scale_problem(self.expected_uv), self.meter.unit_problem(self.recording.ch_names)]
        worth_a_look_s = np.clip(_LOST_SHARE * self.recording.recorded_s, *_LOST_S)
        names = []
        for name, n_lost in zip(self.montage.names, self._n_lost, strict=True):
            if name in self.montage.found and n_lost >= worth_a_look_s * self.sfreq:
                names.append(name)
        if names:
            problems.append(f"flat, saturated or lost at times, and bridged or left out there: {some(names)}")
        return [problem for problem in [*problems, self.noise_problem()] if problem]

    def noise_problem(self) -> str | None:
        if not self.was_noise.any():
            return None
        names = np.array(self.montage.names)[self.was_noise]
        return f"far too noisy at times, as if loose, and left out there: {some(names)}"
