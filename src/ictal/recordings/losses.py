"""Which of a file's samples are not signal: dropouts, held values and saturation. They become NaN.

This is the first half of deciding what is usable; `screening` is the second, and bridges the short losses.
"""

import numpy as np

_HELD_S = 0.5  # a clipped seizure stays at the limit for less
_ALL_HELD_S = 0.1  # where every signal stands still at once, as when a packet is lost
LEAST_FOR_ALL = 4
STUCK_SHARE = 0.9  # of a second, for a signal that swings from one limit to the other
NEAR_ZERO_UV = 1.0
FALL_UV = 100.0
_BLIP_S = 0.02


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
        is_absent = np.isnan(samples)
        if not (lost[:, self.n_past :].any() or is_absent[:, self.n_past :].any()):
            return samples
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
        samples[np.isinf(samples)] = np.nan
        repeats = np.zeros(samples.shape, bool)
        np.equal(samples[:, 1:], samples[:, :-1], out=repeats[:, 1:])
        stop = samples.shape[1]
        if not is_last:
            stop = max(self.n_past, stop - self._n_undecided(samples, repeats))
        self.samples = samples[:, stop - self.n_past :].copy()
        return self._without_losses(samples, repeats)[:, self.n_past : stop]
