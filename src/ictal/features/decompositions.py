"""Every decomposition by name: a `Wave` of `[windows, channels, samples]` in, named parts out."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import signal

from ictal.base.errors import import_extra
from ictal.config.schema import TransformConfig
from ictal.features.dmd import multi_channel_dmd, single_channel_dmd
from ictal.features.emd import eemd, emd, memd
from ictal.features.rational_components import rational_stft, sparse_rational
from ictal.features.spectral import CLINICAL_BANDS
from ictal.features.texture import channel_texture
from ictal.features.waves import Image, Parts, Spectrum, Wave


def none(wave: Wave) -> Parts:
    """The window as it is."""
    return {"raw": wave}


def dwt(wave: Wave, wavelet: str = "db4", depth: int = 5) -> Parts:
    """Details d1 (fastest) to d`depth`, and the approximation."""
    pywt = import_extra("pywt", "features")
    parts: Parts = {}
    approximation = wave.values
    for level in range(1, depth + 1):
        approximation, detail = pywt.dwt(approximation, wavelet)
        parts[f"d{level}"] = Wave(detail, wave.sfreq / 2**level)
    return parts | {f"a{depth}": Wave(approximation, wave.sfreq / 2**depth)}


def hvd(wave: Wave, n_components: int = 7, cutoff_hz: float = 4.0) -> Parts:
    """Hilbert vibration decomposition (Feldman 2006): the strongest oscillation is peeled off first."""
    sos = signal.butter(4, cutoff_hz, fs=wave.sfreq, output="sos")
    padding = min(wave.values.shape[-1] - 1, round(2 * wave.sfreq / cutoff_hz))

    def slow(values: np.ndarray) -> np.ndarray:
        return signal.sosfiltfilt(sos, values, padtype="even", padlen=padding)

    parts: Parts = {}
    residue = wave.values - wave.values.mean(axis=-1, keepdims=True)
    for number in range(1, n_components + 1):
        analytic = signal.hilbert(residue)
        phase_steps = np.angle(analytic[..., 1:] * analytic[..., :-1].conj())
        frequency = slow(np.concatenate([phase_steps[..., :1], phase_steps], axis=-1))  # radians a sample
        carrier = np.exp(1j * np.cumsum(frequency, axis=-1))
        envelope = slow(analytic * carrier.conj())
        component = (envelope * carrier).real
        parts[f"hvd{number}"] = Wave(component, wave.sfreq, wave)
        residue = residue - component
    return parts


def welch(wave: Wave, segment_s: float = 1.0) -> Parts:
    """Welch's power spectrum, with Hamming tapers of `segment_s`."""
    length = min(wave.values.shape[-1], round(segment_s * wave.sfreq))
    freqs, density = signal.welch(wave.values, wave.sfreq, "hamming", length)
    return {"welch": Spectrum(freqs, density * wave.sfreq / length)}


@lru_cache(maxsize=4)
def _transform(settings: str, sfreq: float, n_times: int) -> Any:
    from ictal.transforms.factory import make_transform

    return make_transform(TransformConfig.model_validate_json(settings), sfreq, n_times)


def _time_frequency(name: str) -> Callable[..., Parts]:
    """The decomposition into an image of the transform `name`."""

    def decompose(
        wave: Wave,
        fmax: float = 64,
        n_freqs: int = 64,
        n_frames: int = 64,
        taper: str = "hann",
        bands: bool = False,
    ) -> Parts:
        """The whole image, or with `bands`, one image per clinical band."""
        fmax = min(fmax, wave.sfreq / 2)
        options = {"name": name, "fmax": fmax, "n_freqs": n_freqs, "n_frames": n_frames, "taper": taper}
        settings = TransformConfig.model_validate(options).model_dump_json()
        transform = _transform(settings, wave.sfreq, wave.values.shape[-1])
        power = transform(wave.values - wave.values.mean(axis=-1, keepdims=True)).numpy().astype(np.float64)
        parts: Parts = {}
        edges = CLINICAL_BANDS if bands else {name: (0, np.inf)}
        for band, (low, high) in edges.items():
            rows = (transform.freqs >= low) & (transform.freqs < high)
            if rows.sum() > 1:
                parts[band] = Image(transform.freqs[rows], transform.times, power[..., rows, :])
        return parts

    return decompose


DECOMPOSITIONS: dict[str, Callable[..., Parts]] = {
    "none": none,
    "dwt": dwt,
    "emd": emd,
    "eemd": eemd,
    "memd": memd,
    "hvd": hvd,
    "dmd": single_channel_dmd,
    "multi_dmd": multi_channel_dmd,
    "welch": welch,
    "sst": _time_frequency("sst"),
    "stft": _time_frequency("stft"),
    "rstft": rational_stft,
    "sparse_rational": sparse_rational,
    "texture": channel_texture,
}
