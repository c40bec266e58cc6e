"""The continuous wavelet transform with a Morlet wavelet."""

import numpy as np
import torch
from torch import Tensor

from ictal.transforms.base import Transform, reflect

_MU = 6.0
_LOWEST_HZ = 0.5
_ROWS_PER_GROUP = 16
_TAIL = 1e-4  # of a kernel's peak; what lies below is dropped


def _extent(rows: np.ndarray) -> int:
    """How many leading columns hold everything that matters."""
    magnitudes = np.abs(rows)
    matters = magnitudes > _TAIL * magnitudes.max(axis=1, keepdims=True)
    return int(np.flatnonzero(matters.any(axis=0))[-1]) + 1


class CWT(Transform):
    """Squared magnitude of the Morlet CWT (mu = 6). Rows are log-spaced from max(fmin, 0.5 Hz) to fmax.

    Args:
        sfreq, n_times, fmin, fmax, n_freqs, n_frames, engine: As for `STFT`.

    Returns:
        A torch module from `[..., n_times]` to power `[..., n_freqs, n_frames]`, with `.freqs` and `.times`.

    Example:
        >>> ictal.transforms.CWT(sfreq=256.0, n_times=1280, n_freqs=32)(torch.randn(1280)).shape
        torch.Size([32, 128])
    """

    ahead: Tensor
    behind: Tensor
    dft: Tensor

    def __init__(
        self,
        sfreq: float = 256.0,
        n_times: int = 1280,
        *,
        fmin: float = 0.0,
        fmax: float = 64.0,
        n_freqs: int = 128,
        n_frames: int = 128,
        engine: str = "torch",
    ) -> None:
        super().__init__(sfreq, n_times, fmin, fmax, n_freqs, n_frames, engine)
        self.freqs = np.geomspace(max(fmin, min(_LOWEST_HZ, fmax / 2)), fmax, n_freqs)
        self.scales = _MU * sfreq / (2 * np.pi * self.freqs)
        # As in ssqueezepy: mirrored out to a power of two, then convolved around that circle.
        padded = 2 ** (1 + round(np.log2(n_times)))
        left = padded - n_times - (padded - n_times) // 2
        omega = 2 * np.pi * np.fft.fftfreq(padded)
        omega[padded // 2] *= -1
        scaled = self.scales[:, None] * omega
        bump = np.exp(-0.5 * (scaled - _MU) ** 2)
        offset = np.exp(-0.5 * (_MU**2 + scaled**2))  # so that the wavelet has no mean
        spectra = 2 * (bump - offset)
        spectra[:, padded // 2] /= 2
        kernels = np.fft.ifft(spectra)[:, : padded // 2 + 1]
        samples = reflect(np.arange(padded) - left, n_times)
        # A slow wavelet is narrow in frequency and a fast one in time; each group of rows takes the shorter sum.
        self.n_bins: list[int] = []
        self.reaches: list[int] = []
        for at in range(0, n_freqs, _ROWS_PER_GROUP):
            group = slice(at, at + _ROWS_PER_GROUP)
            n_bins = _extent(spectra[group])
            reach = _extent(kernels[group])
            if n_bins < min(reach, padded // 2) and not self.reaches:
                self._add_slow(spectra[group, :n_bins] / padded, np.outer(omega[:n_bins], self.centres + left))
            else:
                self._add_fast(kernels[group, :reach], padded)
        dft = np.zeros((n_times, max(self.n_bins, default=0)), complex)
        np.add.at(dft, samples, np.exp(-1j * np.outer(np.arange(padded), omega[: dft.shape[1]])))
        self.constant("dft", dft.view(float))  # real and imaginary parts alternate
        lags = np.arange(max(self.reaches, default=0))
        self.constant("ahead", samples[(self.centres[:, None] + left + lags) % padded])
        self.constant("behind", samples[(self.centres[:, None] + left - lags) % padded])

    def _add_slow(self, spectra: np.ndarray, angles: np.ndarray) -> None:
        """A group of rows that is summed over frequency: `spectra` is `[rows, bins]`, `angles` `[bins, frames]`."""
        turns = np.exp(1j * angles)
        waves = np.stack([turns, 1j * turns], axis=1).reshape(2 * len(angles), -1)
        number = len(self.n_bins)
        self.constant(f"weights{number}", spectra.repeat(2, axis=1))
        self.constant(f"cosines{number}", waves.real)
        self.constant(f"sines{number}", waves.imag)
        self.n_bins.append(len(angles))

    def _add_fast(self, kernels: np.ndarray, padded: int) -> None:
        """A group of rows that is summed over time: `kernels` is `[rows, lags]`, from lag 0 on."""
        reach = kernels.shape[1]
        once = np.where(np.isin(np.arange(reach), (0, padded // 2)), 0.5, 1)  # folding counts these twice
        number = len(self.reaches)
        self.constant(f"even{number}", (kernels.real * once).T)
        self.constant(f"odd{number}", (kernels.imag * once).T)
        self.reaches.append(reach)

    def _slow_power(self, flat: Tensor) -> list[Tensor]:
        """Each slow group's `[n, rows, frames]`."""
        spectrum = flat @ self.dft
        groups = []
        for number, n_bins in enumerate(self.n_bins):
            weighted = spectrum[:, None, : 2 * n_bins] * self.get_buffer(f"weights{number}")
            real = weighted @ self.get_buffer(f"cosines{number}")
            imag = weighted @ self.get_buffer(f"sines{number}")
            groups.append(real * real + imag * imag)
        return groups

    def _fast_power(self, flat: Tensor) -> list[Tensor]:
        """Each fast group's `[n, rows, frames]`. A kernel's real part is even, and its imaginary part odd."""
        ahead = flat[:, self.ahead]
        behind = flat[:, self.behind]
        sums = ahead + behind
        differences = ahead - behind
        groups = []
        for number, reach in enumerate(self.reaches):
            real = sums[..., :reach] @ self.get_buffer(f"even{number}")
            imag = differences[..., :reach] @ self.get_buffer(f"odd{number}")
            groups.append((real * real + imag * imag).transpose(1, 2))
        return groups

    def torch_power(self, flat: Tensor) -> Tensor:
        groups = []
        if self.n_bins:
            groups += self._slow_power(flat)
        if self.reaches:
            groups += self._fast_power(flat)
        return torch.cat(groups, dim=1)

    def ssqueezepy_power(self, flat: Tensor) -> Tensor:
        import ssqueezepy

        wavelet = ("morlet", {"mu": _MU, "dtype": "float32"})
        values = ssqueezepy.cwt(flat.cpu().numpy(), wavelet, scales=self.scales[::-1].copy(), fs=self.sfreq)[0]
        kept = torch.as_tensor(values, device=flat.device)[..., self.centres.tolist()].flip(1)
        return (kept.real**2 + kept.imag**2) * float(2 / np.sqrt(np.pi))  # its wavelet peaks at 2^½ π^¼, ours at 2
