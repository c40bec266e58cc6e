"""The decompositions that `features.decomposition` can name, listed in `DECOMPOSITIONS`.

A decomposition is a function that takes a `Wave` of EEG, `[windows, channels, samples]` in µV, and returns named
components. Its further arguments are set by `features.options`. The larger ones have their own modules: `emd`,
`rational` and `texture`.
"""

import math
from collections.abc import Callable
from functools import lru_cache, partial

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import signal

from ictal.config.schema import TransformConfig
from ictal.features.components import CLINICAL_BANDS, Components, Spectrum, TimeFrequencyImage, Wave
from ictal.features.emd import eemd, emd, memd
from ictal.features.rational import rational_stft, sparse_rational
from ictal.features.texture import channel_texture
from ictal.transforms.base import Transform
from ictal.transforms.planes import make_transform
from ictal.utils.errors import import_extra


def _dmd_modes(data: np.ndarray, sfreq: float, rank: int | None) -> np.ndarray:
    """Return the dynamic mode decomposition (DMD) of `data`, `[rows, samples]`, as an array `[2, samples]`.

    The first row holds each mode's frequency in Hz, and the second its power. Both are padded with zeros. `rank` limits
    the number of modes.
    """
    n_rows, n_times = data.shape
    out = np.zeros((2, n_times))
    # Delayed copies are stacked until there are twice as many rows as columns.
    delays = min(math.ceil(2 * (n_times + 1) / (n_rows + 2)), n_times - 1)
    if delays < 1:
        return out
    hankel = sliding_window_view(data, n_times - delays + 1, axis=1).reshape(n_rows * delays, -1)

    # The SVD of all columns but the last. Their inner products give it more cheaply than the tall matrix does.
    gram = hankel.T @ hankel
    squares, right_vectors = np.linalg.eigh(gram[:-1, :-1])
    kept = np.flatnonzero(squares > 1e-10 * max(squares[-1], 1e-10))
    if rank:
        kept = kept[-rank:]
    if not len(kept):
        return out
    singular = np.sqrt(squares[kept])
    right_vectors = right_vectors[:, kept]

    # The operator that takes each column to the next, scaled so that its modes carry their energy.
    scaled = right_vectors / singular**0.5
    operator = (right_vectors / singular**1.5).T @ gram[:-1, 1:] @ scaled
    eigenvalues, eigenvectors = np.linalg.eig(operator)
    weights = scaled @ eigenvectors
    out[0, : len(kept)] = np.abs(np.angle(eigenvalues)) * sfreq / (2 * np.pi)
    out[1, : len(kept)] = np.einsum("ij,ij->j", weights.conj(), gram[1:, 1:] @ weights).real
    return out


def _dmd_spectrum(matrices: np.ndarray, sfreq: float, rank: int | None) -> Components:
    """Return the DMD spectrum of each matrix in `[windows, channels, rows, samples]`, as the component `dmd`."""
    modes = np.array([[_dmd_modes(matrix, sfreq, rank) for matrix in window] for window in matrices])
    return {"dmd": Spectrum(modes[:, :, 0], modes[:, :, 1])}


def single_channel_dmd(wave: Wave, pieces: int = 5, rank: int | None = None) -> Components:
    """Return each channel's DMD spectrum. The channel is cut into consecutive `pieces`, which are the matrix's rows."""
    length = wave.values.shape[-1] // pieces
    stacked = wave.values[..., : length * pieces].reshape(*wave.values.shape[:2], pieces, length)
    return _dmd_spectrum(stacked, wave.sfreq, rank)


def multi_channel_dmd(wave: Wave, rank: int | None = None) -> Components:
    """Return one DMD spectrum for each window. The channels are the matrix's rows."""
    return _dmd_spectrum(wave.values[:, None], wave.sfreq, rank)


def none(wave: Wave) -> Components:
    """Return the window unchanged, as the component `raw`."""
    return {"raw": wave}


def dwt(wave: Wave, wavelet: str = "db4", depth: int = 5) -> Components:
    """Return the discrete wavelet transform: the details `d1` (fastest) to `d<depth>`, and the approximation."""
    pywt = import_extra("pywt", "features")
    components: Components = {}
    approximation = wave.values
    for level in range(1, depth + 1):
        approximation, detail = pywt.dwt(approximation, wavelet)
        components[f"d{level}"] = Wave(detail, wave.sfreq / 2**level)
    return components | {f"a{depth}": Wave(approximation, wave.sfreq / 2**depth)}


def hvd(wave: Wave, n_components: int = 7, cutoff_hz: float = 4.0) -> Components:
    """Return the Hilbert vibration decomposition (Feldman 2006): `hvd1`, `hvd2`, ..., the strongest oscillation first.

    Each step low-passes the residue's instantaneous frequency at `cutoff_hz`, demodulates the residue at that frequency
    to find the envelope, and subtracts the resulting oscillation.
    """
    sos = signal.butter(4, cutoff_hz, fs=wave.sfreq, output="sos")
    padding = min(wave.values.shape[-1] - 1, round(2 * wave.sfreq / cutoff_hz))

    def low_pass(values: np.ndarray) -> np.ndarray:
        return signal.sosfiltfilt(sos, values, padtype="even", padlen=padding)

    components: Components = {}
    residue = wave.values - wave.values.mean(axis=-1, keepdims=True)
    for number in range(1, n_components + 1):
        analytic = signal.hilbert(residue)
        phase_steps = np.angle(analytic[..., 1:] * analytic[..., :-1].conj())
        frequency = low_pass(np.concatenate([phase_steps[..., :1], phase_steps], axis=-1))  # radians per sample
        carrier = np.exp(1j * np.cumsum(frequency, axis=-1))
        envelope = low_pass(analytic * carrier.conj())
        component = (envelope * carrier).real
        components[f"hvd{number}"] = Wave(component, wave.sfreq, wave)
        residue = residue - component
    return components


def welch(wave: Wave, segment_s: float = 1.0) -> Components:
    """Return Welch's power spectrum, from Hamming-tapered segments of `segment_s` seconds."""
    length = min(wave.values.shape[-1], round(segment_s * wave.sfreq))
    freqs, density = signal.welch(wave.values, wave.sfreq, "hamming", length)
    return {"welch": Spectrum(freqs, density * wave.sfreq / length)}


@lru_cache(maxsize=4)
def _cached_transform(settings: str, sfreq: float, n_times: int) -> Transform:
    """Build a transform once for all batches. `settings` is a `TransformConfig` as JSON, which can be hashed."""
    return make_transform(TransformConfig.model_validate_json(settings), sfreq, n_times)


def time_frequency(
    name: str,
    wave: Wave,
    fmax: float = 64,
    n_freqs: int = 64,
    n_frames: int = 64,
    taper: str = "hann",
    bands: bool = False,
) -> Components:
    """Return the image of the transform `name` as one component, or with `bands` as one for each clinical band."""
    fmax = min(fmax, wave.sfreq / 2)
    options = {"name": name, "fmax": fmax, "n_freqs": n_freqs, "n_frames": n_frames, "taper": taper}
    settings = TransformConfig.model_validate(options).model_dump_json()
    transform = _cached_transform(settings, wave.sfreq, wave.values.shape[-1])
    power = transform(wave.values - wave.values.mean(axis=-1, keepdims=True)).numpy().astype(np.float64)
    components: Components = {}
    edges = CLINICAL_BANDS if bands else {name: (0, np.inf)}
    for band, (low, high) in edges.items():
        rows = (transform.freqs >= low) & (transform.freqs < high)
        if rows.sum() > 1:
            components[band] = TimeFrequencyImage(transform.freqs[rows], transform.times, power[..., rows, :])
    return components


DECOMPOSITIONS: dict[str, Callable[..., Components]] = {
    "none": none,
    "dwt": dwt,
    "emd": emd,
    "eemd": eemd,
    "memd": memd,
    "hvd": hvd,
    "dmd": single_channel_dmd,
    "multi_dmd": multi_channel_dmd,
    "welch": welch,
    "sst": partial(time_frequency, "sst"),
    "stft": partial(time_frequency, "stft"),
    "rstft": rational_stft,
    "sparse_rational": sparse_rational,
    "texture": channel_texture,
}
