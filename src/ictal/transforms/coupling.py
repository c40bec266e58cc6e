"""Coupling between channels, measured as lagged phase coherence (Pascual-Marqui 2007).

The measure uses phases only, so it does not depend on amplitude. It ignores what two channels share with zero lag, such
as a common reference or an artefact, and so responds to activity that spreads from one channel to another.
"""

import numpy as np
import torch
from torch import Tensor, nn

from ictal.transforms.base import reflect
from ictal.transforms.fourier import FrameSpectra, make_taper, taper_half_length
from ictal.transforms.precision import without_autocast

BAND_EDGES_HZ = (1, 2, 4, 6, 8, 12, 18, 28, 41)
_FRAMES_PER_TAPER = 4
_PHASELESS_POWER = 1e-6  # µV²; a bin with much less power has no meaningful phase, and counts as 0
_FLAT_POWER = 1e-3  # µV²; a channel whose power never exceeds this is flat
_MIN_DENOMINATOR = 0.01  # keeps two copies of one signal from giving 0 / 0


def lagged_coherence(real: Tensor, imag: Tensor) -> Tensor:
    """Return each channel's lagged coherence summed over the other channels, `[..., channels]`.

    `real` and `imag`, `[..., channels, frames]`, are phasors of equal length, scaled so that a channel's squares sum to
    1 over the frames. They are 0 for a flat channel.
    """
    real_t, imag_t = real.mT, imag.mT
    in_phase = real @ real_t + imag @ imag_t
    in_quadrature = imag @ real_t - real @ imag_t
    denominator = (1 - in_phase * in_phase).clamp(min=_MIN_DENOMINATOR)
    return (in_quadrature.abs() / denominator.sqrt()).sum(dim=-1)


def coupling_plane(spectra: FrameSpectra, usable: Tensor, n_spans: int) -> Tensor:
    """Return each channel's mean lagged coherence with the other usable channels, from 0 to 1.

    Args:
        spectra: The frame spectra of all channels, each field `[batch * channels, bins, frames]`.
        usable: `[batch, channels]`, 1 for a channel that has signal and otherwise 0.
        n_spans: The number of equal, consecutive spans of frames in which coherence is estimated.

    Returns:
        `[batch, channels, bins, n_spans]`.
    """
    n_bins, n_frames = spectra.stft_power.shape[1:]
    n_chans = usable.shape[1]
    frames_per_span = n_frames // n_spans
    norms = ((spectra.stft_power + _PHASELESS_POWER) * frames_per_span).sqrt()
    to_unit = usable.reshape(-1, 1, 1) / norms

    def phases(part: Tensor) -> Tensor:
        """Normalise the real or imaginary part to phasors, `[batch, bins * spans, channels, frames]`."""
        return (part * to_unit).reshape(-1, n_chans, n_bins * n_spans, frames_per_span).transpose(1, 2)

    n_others = (usable.sum(dim=1) - 1).clamp(min=1)[:, None, None]
    mean = lagged_coherence(phases(spectra.real), phases(spectra.imag)) / n_others
    return mean.transpose(1, 2).reshape(-1, n_chans, n_bins, n_spans)


class BandCoupling(nn.Module):
    """Maps EEG `[batch, channels, samples]` in µV to the lagged coherence in each frequency band, `[batch, bands]`.

    The coherence is averaged over all pairs of usable channels, and is 0 if there is no pair. Only stored models with a
    coupling head use this module.
    """

    frames: Tensor
    basis: Tensor
    bands: Tensor

    def __init__(self, sfreq: float, n_times: int) -> None:
        super().__init__()
        half = taper_half_length(sfreq, n_times)
        lags = np.arange(-half, half + 1)
        taper = make_taper("hann", half)
        centres = np.arange(0, n_times + 1, 2 * half // _FRAMES_PER_TAPER)
        freqs = np.arange(BAND_EDGES_HZ[0], min(BAND_EDGES_HZ[-1], sfreq / 2))
        angles = 2 * np.pi * np.outer(freqs, lags) / sfreq
        band = np.digitize(freqs, BAND_EDGES_HZ)
        is_in_band = band[:, None] == np.unique(band)
        self.n_freqs, self.n_bands = is_in_band.shape
        waves = np.stack([np.cos(angles), np.sin(angles)], axis=1).reshape(-1, len(lags))
        basis = waves * 2 * taper / taper.sum()
        self.register_buffer("frames", torch.tensor(reflect(centres[:, None] + lags, n_times)), persistent=False)
        for name, values in (("basis", basis.T), ("bands", is_in_band / is_in_band.sum(axis=0))):
            self.register_buffer(name, torch.tensor(values, dtype=torch.float32), persistent=False)

    def forward(self, eeg: Tensor) -> Tensor:
        with without_autocast(eeg.device):
            centred = eeg - eeg.mean(dim=-1, keepdim=True)
            centred = torch.where(centred.isnan(), 0.0, centred)
            spectra = (centred[:, :, self.frames] @ self.basis).unflatten(3, (self.n_freqs, 2))
            real, imag = spectra.permute(4, 0, 3, 1, 2).contiguous()  # [batch, freqs, channels, frames]
            power = real * real + imag * imag
            usable = (power.amax(dim=(1, 3), keepdim=True) > _FLAT_POWER).float()
            to_unit = usable * ((power + _PHASELESS_POWER) * len(self.frames)).rsqrt()
            lagged = lagged_coherence(real * to_unit, imag * to_unit)
            n_usable = usable.sum(dim=(2, 3))
            n_pairs = (n_usable * (n_usable - 1)).clamp(min=1)
            return lagged.sum(dim=2) @ self.bands / n_pairs
