"""Lagged phase coherence between channels (Pascual-Marqui 2007), which does not depend on their amplitude."""

import numpy as np
import torch
from torch import Tensor, nn

from ictal.transforms.base import reflect
from ictal.transforms.fourier import Spectra, default_taper_s, make_taper
from ictal.transforms.precision import without_autocast

BAND_EDGES_HZ = (1, 2, 4, 6, 8, 12, 18, 28, 41)
_FRAMES_PER_TAPER = 4
# Squared microvolts. A bin far below the first has no phase, and a channel wholly below the second is flat.
_PHASELESS_POWER = 1e-6
_FLAT_POWER = 1e-3
_LEAST_UNSHARED = 0.01  # keeps two copies of one signal from giving 0 / 0


def lagged_coherence(real: Tensor, imag: Tensor) -> Tensor:
    """Phases `[..., channels, frames]` to each channel's sum over the others, `[..., channels]`.

    The phases are scaled so that a channel's squares sum to 1, or to 0 if it is flat. What two channels share
    without a lag, as from one reference or one artefact, does not count.
    """
    real_t, imag_t = real.mT, imag.mT
    in_phase = real @ real_t + imag @ imag_t
    crossed = imag @ real_t - real @ imag_t
    unshared = (1 - in_phase * in_phase).clamp(min=_LEAST_UNSHARED)
    return (crossed.abs() / unshared.sqrt()).sum(dim=-1)


def coupling_plane(spectra: Spectra, usable: Tensor, n_spans: int) -> Tensor:
    """Each channel's mean coherence with the other `usable` ones, `[batch, channels, bins, n_spans]`, from 0 to 1."""
    n_bins, n_frames = spectra.plain.shape[1:]
    n_chans = usable.shape[1]
    frames_per_span = n_frames // n_spans
    length = ((spectra.plain + _PHASELESS_POWER) * frames_per_span).sqrt()
    to_unit = usable.reshape(-1, 1, 1) / length

    def phases(part: Tensor) -> Tensor:
        """`[batch, bins * spans, channels, frames]`."""
        return (part * to_unit).reshape(-1, n_chans, n_bins * n_spans, frames_per_span).transpose(1, 2)

    n_others = (usable.sum(dim=1) - 1).clamp(min=1)[:, None, None]
    mean = lagged_coherence(phases(spectra.real), phases(spectra.imag)) / n_others
    return mean.transpose(1, 2).reshape(-1, n_chans, n_bins, n_spans)


class BandCoupling(nn.Module):
    """`[batch, channels, samples]` to `[batch, bands]`: the mean over pairs of usable channels, or 0 without a pair."""

    frames: Tensor
    basis: Tensor
    bands: Tensor

    def __init__(self, sfreq: float, n_times: int) -> None:
        super().__init__()
        half = max(2, round(default_taper_s(sfreq, n_times) * sfreq / 2))
        lags = np.arange(-half, half + 1)
        taper = make_taper("hann", half)
        centres = np.arange(0, n_times + 1, 2 * half // _FRAMES_PER_TAPER)
        freqs = np.arange(BAND_EDGES_HZ[0], min(BAND_EDGES_HZ[-1], sfreq / 2))
        angles = 2 * np.pi * np.outer(freqs, lags) / sfreq
        band = np.digitize(freqs, BAND_EDGES_HZ)
        member = band[:, None] == np.unique(band)
        self.n_freqs, self.n_bands = member.shape
        waves = np.stack([np.cos(angles), np.sin(angles)], axis=1).reshape(-1, len(lags))
        basis = waves * 2 * taper / taper.sum()
        self.register_buffer("frames", torch.tensor(reflect(centres[:, None] + lags, n_times)), persistent=False)
        for name, values in (("basis", basis.T), ("bands", member / member.sum(axis=0))):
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
