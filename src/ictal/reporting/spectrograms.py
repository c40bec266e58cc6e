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
    """The channels of each hemisphere; or all as one, where their names do not say."""
    sides = {side: picks for kind, side, picks in channel_groups(names) if kind == "hemisphere"}
    return sides or {"all": list(range(len(names)))}


def _power(eeg: np.ndarray, sfreq: float, hop: int | None = None) -> tuple[np.ndarray, np.ndarray]:
    """`[..., samples]` to frequencies and `[..., frames, freqs]`, times frequency so that delta does not drown all."""
    n_fft = round(_TAPER_S * sfreq)
    freqs = np.fft.rfftfreq(n_fft, 1 / sfreq)
    in_band = (freqs >= _LOWEST_HZ) & (freqs <= _HIGHEST_HZ)

    length = max(1, min(eeg.shape[-1], n_fft))
    hop = hop or max(1, length // 2)
    frames = sliding_window_view(eeg, length, axis=-1)[..., ::hop, :]
    taper = np.hanning(length + 2)[1:-1].astype(np.float32)
    centred = frames - frames.mean(axis=-1, keepdims=True)
    spectra = np.fft.rfft(centred * taper, n_fft)[..., in_band]
    power = np.nan_to_num(spectra.real**2 + spectra.imag**2) * (2 / taper.sum()) ** 2
    return freqs[in_band], power * freqs[in_band]


def _mean_of_usable(power: np.ndarray, axis: int) -> np.ndarray:
    """Over the channels on `axis` that are not flat; NaN without any."""
    count = (power > 0).sum(axis=axis)
    return np.where(count > 0, power.sum(axis=axis) / count.clip(min=1), np.nan)


def of_excerpt(eeg: np.ndarray, names: Sequence[str], span: tuple[float, float], columns: int = 240) -> Spectrogram:
    """`eeg` is `[channels, samples]` over the seconds in `span`."""
    sfreq = eeg.shape[1] / (span[1] - span[0])
    half = min(eeg.shape[1] - 1, round(_TAPER_S * sfreq / 2))
    padded = np.pad(eeg, ((0, 0), (half, half)), "reflect")
    freqs, power = _power(padded, sfreq, hop=max(1, eeg.shape[1] // columns))
    sides = {}
    for side, picks in _sides(names).items():
        sides[side] = 10 * np.log10(_mean_of_usable(power[picks], 0).T)
    return Spectrogram(sides, freqs, span)


def of_recording(
    batches: Iterable[np.ndarray], spans: np.ndarray, names: Sequence[str], sfreq: float, length_s: float, columns: int
) -> Spectrogram:
    """From windows that last for `spans`. A column shows its strongest window, so a day does not hide a minute."""
    freqs, _ = _power(np.zeros(round(_TAPER_S * sfreq)), sfreq)
    sides = _sides(names)
    images = {side: np.full((columns, len(freqs)), np.nan) for side in sides}
    firsts, stops = (spans / length_s * columns).astype(int).clip(max=columns - 1).T
    stops = np.where(stops == columns - 1, columns, np.maximum(stops, firsts + 1))
    done = 0
    for batch in batches:
        _, power = _power(batch, sfreq)
        by_channel = power.mean(axis=2)
        for side, picks in sides.items():
            for at, spectrum in enumerate(_mean_of_usable(by_channel[:, picks], 1), done):
                covered = images[side][firsts[at] : stops[at]]
                np.fmax(covered, spectrum, out=covered)
        done += len(batch)
    decibels = {side: 10 * np.log10(image.T) for side, image in images.items()}
    return Spectrogram(decibels, freqs, (0, length_s))
