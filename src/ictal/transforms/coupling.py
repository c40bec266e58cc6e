"""Lagged phase coherence between channels (Pascual-Marqui 2007), which does not depend on their amplitude."""

import numpy as np
import torch
from torch import Tensor, nn

from ictal.transforms.base import reflect
from ictal.transforms.fourier import default_taper_s, make_taper

BAND_EDGES_HZ = (1, 2, 4, 6, 8, 12, 18, 28, 41)
_FRAMES_PER_TAPER = 4
# Squared microvolts. A bin far below the first has no phase, and a channel wholly below the second is flat.
_PHASELESS_POWER, _FLAT_POWER = 1e-6, 1e-3
_LEAST_UNSHARED = 0.01  # keeps two copies of one signal from giving 0 / 0


class Coupling(nn.Module):
    """`[batch, channels, samples]` to `[batch, bands]`: the mean over pairs of usable channels, from 0 to 1.

    What two channels share without a lag, as from one reference or one artefact, does not count.
    A window with no pair gives 0.
    """

    frames: Tensor
    basis: Tensor
    bands: Tensor

    def __init__(self, sfreq: float, n_times: int) -> None:
        super().__init__()
        half = max(2, round(default_taper_s(sfreq, n_times) * sfreq / 2))
        lags, taper = np.arange(-half, half + 1), make_taper("hann", half)
        centres = np.arange(0, n_times + 1, 2 * half // _FRAMES_PER_TAPER)
        freqs = np.arange(BAND_EDGES_HZ[0], min(BAND_EDGES_HZ[-1], sfreq / 2))
        angles = 2 * np.pi * np.outer(freqs, lags) / sfreq
        band = np.digitize(freqs, BAND_EDGES_HZ)
        member = band[:, None] == np.unique(band)
        self.n_freqs, self.n_bands = member.shape
        basis = np.stack([np.cos(angles), np.sin(angles)], axis=1).reshape(-1, len(lags)) * 2 * taper / taper.sum()
        self.register_buffer("frames", torch.tensor(reflect(centres[:, None] + lags, n_times)), persistent=False)
        for name, values in (("basis", basis.T), ("bands", member / member.sum(axis=0))):
            self.register_buffer(name, torch.tensor(values, dtype=torch.float32), persistent=False)

    def forward(self, eeg: Tensor) -> Tensor:
        with torch.autocast(eeg.device.type, enabled=False):
            centred = eeg - eeg.mean(dim=-1, keepdim=True)
            centred = torch.where(centred.isnan(), 0.0, centred)
            spectra = (centred[:, :, self.frames] @ self.basis).unflatten(3, (self.n_freqs, 2))
            real, imag = spectra.permute(4, 0, 3, 1, 2).contiguous()  # [batch, freqs, channels, frames]
            power = real * real + imag * imag
            usable = (power.amax(dim=(1, 3), keepdim=True) > _FLAT_POWER).float()
            to_unit = usable * ((power + _PHASELESS_POWER) * len(self.frames)).rsqrt()
            real, imag = real * to_unit, imag * to_unit
            in_phase, crossed = real @ real.mT + imag @ imag.mT, imag @ real.mT
            lagged = (crossed - crossed.mT).abs() * (1 - in_phase * in_phase).clamp(min=_LEAST_UNSHARED).rsqrt()
            n_usable = usable.sum(dim=(2, 3))
            return lagged.sum(dim=(2, 3)) @ self.bands / (n_usable * (n_usable - 1)).clamp(min=1)
