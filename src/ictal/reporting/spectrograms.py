"""Spectrograms of the left and the right side of the head, for reading a recording by eye."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ictal.recordings.montage import channel_groups

_LOWEST_HZ, _HIGHEST_HZ = 1.0, 30.0
_TAPER_S = 2.0


class Spectrogram(NamedTuple):
    """By side, decibels `[freqs, columns]`, NaN where there was no signal. The columns evenly fill `span`."""

    sides: dict[str, np.ndarray]
    freqs: np.ndarray
    span: tuple[float, float]


def _sides(names: Sequence[str]) -> dict[str, list[int]]:
    sides = {side: picks for kind, side, picks in channel_groups(names) if kind == "hemisphere"}
    return sides or {"all": list(range(len(names)))}


def _power(eeg: np.ndarray, sfreq: float, hop: int | None = None) -> tuple[np.ndarray, np.ndarray]:
    """`[..., samples]` to frequencies and `[..., frames, freqs]`, times frequency so that delta does not drown all."""
    length = max(1, min(eeg.shape[-1], round(_TAPER_S * sfreq)))
    frames = sliding_window_view(eeg, length, axis=-1)[..., :: hop or max(1, length // 2), :]
    taper, size = np.hanning(length + 2)[1:-1].astype(np.float32), round(_TAPER_S * sfreq)
    freqs = np.fft.rfftfreq(size, 1 / sfreq)
    band = (freqs >= _LOWEST_HZ) & (freqs <= _HIGHEST_HZ)
    spectra = np.fft.rfft((frames - frames.mean(axis=-1, keepdims=True)) * taper, size)[..., band]
    return freqs[band], np.nan_to_num(spectra.real**2 + spectra.imag**2) * (2 / taper.sum()) ** 2 * freqs[band]


def _mean_of_usable(power: np.ndarray, axis: int) -> np.ndarray:
    count = (power > 0).sum(axis=axis)
    return np.where(count > 0, power.sum(axis=axis) / count.clip(min=1), np.nan)


def of_excerpt(eeg: np.ndarray, names: Sequence[str], span: tuple[float, float], columns: int = 240) -> Spectrogram:
    sfreq = eeg.shape[1] / (span[1] - span[0])
    half = min(eeg.shape[1] - 1, round(_TAPER_S * sfreq / 2))
    freqs, power = _power(np.pad(eeg, ((0, 0), (half, half)), "reflect"), sfreq, max(1, eeg.shape[1] // columns))
    sides = {side: 10 * np.log10(_mean_of_usable(power[picks], 0).T) for side, picks in _sides(names).items()}
    return Spectrogram(sides, freqs, span)


def of_recording(
    batches: Iterable[np.ndarray], spans: np.ndarray, names: Sequence[str], sfreq: float, length_s: float, columns: int
) -> Spectrogram:
    """From windows that last for `spans`. A column shows its strongest window, so a day does not hide a minute."""
    freqs, sides, done = _power(np.zeros(round(_TAPER_S * sfreq)), sfreq)[0], _sides(names), 0
    images = {side: np.full((columns, len(freqs)), np.nan) for side in sides}
    edges = (spans / length_s * columns).astype(int).clip(max=columns - 1)
    for batch in batches:
        power = _power(batch, sfreq)[1].mean(axis=2)
        for side, picks in sides.items():
            for spectrum, (first, last) in zip(_mean_of_usable(power[:, picks], 1), edges[done:], strict=False):
                own = images[side][first : max(first + 1, last + (last == columns - 1))]
                np.fmax(own, spectrum, out=own)
        done += len(batch)
    return Spectrogram({side: 10 * np.log10(image.T) for side, image in images.items()}, freqs, (0, length_s))
