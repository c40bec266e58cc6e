"""Measures of a power spectrum: a wave's periodogram, an image's mean, or a spectrum as it is."""

import numpy as np

from ictal.features.waves import Image, Spectrum, Wave, entropy_bits, normalised, renyi_bits

Spectral = Wave | Spectrum | Image
CLINICAL_BANDS = {"delta": (0, 4), "theta": (4, 8), "alpha": (8, 13), "beta": (13, 30), "gamma": (30, 50)}
_DMD_BANDS = {"delta": (0, 4), "theta": (4, 8), "alpha": (8, 12), "beta": (12, 30), "gamma": (30, 60)}


def _in_bands(part: Spectral, bands: dict[str, tuple[int, int]]) -> dict[str, np.ndarray]:
    """The summed power in each band, in µV²."""
    freqs = part.spectrum.freqs
    power = part.spectrum.power
    sums = {}
    for name, (low, high) in bands.items():
        is_in_band = (freqs >= low) & (freqs < high)
        sums[name] = (power * is_in_band).sum(axis=-1)
    return sums


def band_powers(part: Spectral) -> dict[str, np.ndarray]:
    """0-4, 4-8, 8-12, 12-30 and 30-60 Hz."""
    return _in_bands(part, _DMD_BANDS)


def band_energies(part: Spectral) -> dict[str, np.ndarray]:
    """0-4, 4-8, 8-13, 13-30 and 30-50 Hz."""
    return _in_bands(part, CLINICAL_BANDS)


def band_shares(part: Spectral) -> dict[str, np.ndarray]:
    """`band_powers` as shares of the total."""
    return _in_bands(Spectrum(part.spectrum.freqs, normalised(part.spectrum.power)), _DMD_BANDS)


def total_power(part: Spectral) -> np.ndarray:
    """In µV²."""
    return part.spectrum.power.sum(axis=-1)


def log_power(part: Spectral) -> np.ndarray:
    """The natural logarithm of `total_power`."""
    return np.log(total_power(part) + 1e-12)


def spectral_entropy(part: Spectral) -> np.ndarray:
    """Shannon entropy of how the power is spread over frequencies, in bits."""
    return entropy_bits(normalised(part.spectrum.power))


def spectral_renyi(part: Spectral, order: float = 2) -> np.ndarray:
    """Rényi entropy of the same."""
    return renyi_bits(normalised(part.spectrum.power), order)


def spectral_moments(part: Spectral) -> dict[str, np.ndarray]:
    """The sum of power times frequency to the first, second and third."""
    return {str(k): (part.spectrum.power * part.spectrum.freqs**k).sum(axis=-1) for k in (1, 2, 3)}


def mean_frequency(part: Spectral) -> np.ndarray:
    """Weighted by power, in Hz."""
    return (normalised(part.spectrum.power) * part.spectrum.freqs).sum(axis=-1)


def peak_frequency(part: Spectral) -> np.ndarray:
    """Where the power is highest, in Hz."""
    power = part.spectrum.power
    freqs = np.broadcast_to(part.spectrum.freqs, power.shape)
    return np.take_along_axis(freqs, power.argmax(axis=-1)[..., None], axis=-1)[..., 0]
