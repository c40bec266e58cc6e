"""Random numbers and simple waveforms, from which synthetic signals are built.

Everything is computed on the batch's device, with shapes that do not depend on the values, so that a training step can
be captured as a CUDA graph. The numbers come from torch's global generator.
"""

import math

import torch
from torch import Tensor


def rms(waves: Tensor) -> Tensor:
    """Return the root mean square of each row of `[windows, rows, samples]`, as `[windows, rows, 1]`."""
    return waves.square().mean(dim=2, keepdim=True).sqrt()


def unit(waves: Tensor) -> Tensor:
    """Standardise each row of `[windows, rows, samples]` to zero mean and an RMS of 1."""
    centred = waves - waves.mean(dim=2, keepdim=True)
    return centred / rms(centred).clamp(min=1e-6)


def bump(x: Tensor, centre: Tensor | float, width: Tensor | float) -> Tensor:
    """Evaluate at `x` a Gaussian that peaks at 1 at `centre`, with the standard deviation `width`."""
    return torch.exp(-0.5 * ((x - centre) / width).square().clamp(max=100))  # denormal numbers are slow


class BatchRandom:
    """Draws random tensors that broadcast against a batch `eeg`, `[windows, channels, samples]`, on its device.

    Each window gets independent values. `rows=1` gives one value per window, and `rows=n_chans` one per channel.

    Attributes:
        times: The time of each sample in seconds, `[samples]`.
        freqs: The frequency of each bin of a window's real FFT in Hz, `[bins]`.
    """

    def __init__(self, eeg: Tensor, sfreq: float) -> None:
        self.n_windows, self.n_chans, self.n_times = eeg.shape
        self.device = eeg.device
        self.sfreq = sfreq
        self.freqs = torch.fft.rfftfreq(self.n_times, 1 / sfreq, device=eeg.device)
        self.times = torch.arange(self.n_times, device=eeg.device) / sfreq

    def uniform(self, low: float, high: float, rows: int = 1) -> Tensor:
        """Draw `[windows, rows, 1]` uniformly between `low` and `high`."""
        return low + (high - low) * torch.rand(self.n_windows, rows, 1, device=self.device)

    def log_uniform(self, low: float, high: float, rows: int = 1) -> Tensor:
        """Draw `[windows, rows, 1]` between `low` and `high`, uniformly on a logarithmic scale."""
        return self.uniform(math.log(low), math.log(high), rows).exp()

    def normal(self, rows: int = 1, columns: int = 1) -> Tensor:
        """Draw `[windows, rows, columns]` from the standard normal distribution."""
        return torch.randn(self.n_windows, rows, columns, device=self.device)

    def complex_normal(self, rows: int, columns: int) -> Tensor:
        """Draw `[windows, rows, columns]` from the complex normal distribution with a variance of 1."""
        return torch.complex(self.normal(rows, columns), self.normal(rows, columns)) / math.sqrt(2)

    def chance(self, probability: float | Tensor, rows: int = 1) -> Tensor:
        """Draw a mask `[windows, rows, 1]` whose entries are True with this `probability`."""
        return self.uniform(0, 1, rows) < probability

    def noise(self, spectrum: Tensor) -> Tensor:
        """Draw Gaussian noise `[windows, channels, samples]` with an RMS of 1, shaped by the amplitude `spectrum`."""
        waves = torch.fft.irfft(self.complex_normal(self.n_chans, len(self.freqs)) * spectrum, self.n_times)
        return waves / rms(waves)

    def burst(self) -> Tensor:
        """Draw a Gaussian envelope `[windows, 1, samples]`, from a few per cent of the window to all of it."""
        progress = torch.linspace(0, 1, self.n_times, device=self.device)
        centre = self.uniform(0, 1)
        width = self.log_uniform(0.03, 1)
        return torch.exp(-0.5 * ((progress - centre) / width).square())
