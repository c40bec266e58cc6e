"""Random numbers and simple shapes, from which signal is made up. All stay on the batch's device."""

import math

import torch
from torch import Tensor


def rms(waves: Tensor) -> Tensor:
    """`[windows, rows, samples]` to `[windows, rows, 1]`."""
    return waves.square().mean(dim=2, keepdim=True).sqrt()


def unit(waves: Tensor) -> Tensor:
    """Each row without its mean, and with an RMS of 1."""
    centred = waves - waves.mean(dim=2, keepdim=True)
    return centred / rms(centred).clamp(min=1e-6)


def bump(place: Tensor, centre: Tensor | float, width: Tensor | float) -> Tensor:
    """A Gaussian that peaks at 1."""
    return torch.exp(-0.5 * ((place - centre) / width).square().clamp(max=100))  # denormal numbers are slow


class Draws:
    """Random numbers for a batch `[windows, channels, samples]`, on its device."""

    def __init__(self, eeg: Tensor, sfreq: float) -> None:
        self.n_windows, self.n_chans, self.n_times = eeg.shape
        self.device = eeg.device
        self.sfreq = sfreq
        self.freqs = torch.fft.rfftfreq(self.n_times, 1 / sfreq, device=eeg.device)
        self.times = torch.arange(self.n_times, device=eeg.device) / sfreq

    def uniform(self, low: float, high: float, rows: int = 1) -> Tensor:
        """`[windows, rows, 1]`."""
        return low + (high - low) * torch.rand(self.n_windows, rows, 1, device=self.device)

    def log_uniform(self, low: float, high: float, rows: int = 1) -> Tensor:
        return self.uniform(math.log(low), math.log(high), rows).exp()

    def normal(self, rows: int = 1, columns: int = 1) -> Tensor:
        return torch.randn(self.n_windows, rows, columns, device=self.device)

    def complex_normal(self, rows: int, columns: int) -> Tensor:
        return torch.complex(self.normal(rows, columns), self.normal(rows, columns)) / math.sqrt(2)

    def chance(self, share: float | Tensor, rows: int = 1) -> Tensor:
        """`[windows, rows, 1]`, true in about `share` of the places."""
        return self.uniform(0, 1, rows) < share

    def noise(self, spectrum: Tensor) -> Tensor:
        """`[windows, channels, samples]` with this amplitude `spectrum`, and an RMS of 1."""
        waves = torch.fft.irfft(self.complex_normal(self.n_chans, len(self.freqs)) * spectrum, self.n_times)
        return waves / rms(waves)

    def burst(self) -> Tensor:
        """An envelope that lasts from a few per cent of the window to all of it."""
        place = torch.linspace(0, 1, self.n_times, device=self.device)
        centre = self.uniform(0, 1)
        width = self.log_uniform(0.03, 1)
        return torch.exp(-0.5 * ((place - centre) / width).square())
