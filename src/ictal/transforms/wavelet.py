"""The continuous wavelet transform (CWT) with a Morlet wavelet.

The transform is evaluated only at the frames of the image, by real matrix products, so that it exports to ONNX. A
low-frequency wavelet is narrow in frequency, and a high-frequency wavelet is short in time. Each group of rows is
therefore computed in the domain where its sum has fewer terms.
"""

import numpy as np
import torch
from torch import Tensor

from ictal.transforms.base import Transform, reflect

_MU = 6.0  # the wavelet's centre frequency, in radians per unit of scale
_LOWEST_HZ = 0.5
_ROWS_PER_GROUP = 16
_TAIL = 1e-4  # a wavelet is truncated where it falls below this fraction of its peak


def _support_length(rows: np.ndarray) -> int:
    """Return how many leading columns of `rows` are needed to hold every value above `_TAIL` times its row's peak."""
    magnitudes = np.abs(rows)
    is_above_tail = magnitudes > _TAIL * magnitudes.max(axis=1, keepdims=True)
    return int(np.flatnonzero(is_above_tail.any(axis=0))[-1]) + 1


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
        # As in ssqueezepy, the signal is mirrored out to a power of two, and the convolution is circular.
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
        self.n_bins: list[int] = []  # of each frequency-domain group
        self.n_lags: list[int] = []  # of each time-domain group
        for first_row in range(0, n_freqs, _ROWS_PER_GROUP):
            rows = slice(first_row, first_row + _ROWS_PER_GROUP)
            n_bins = _support_length(spectra[rows])
            length = _support_length(kernels[rows])
            if n_bins < min(length, padded // 2) and not self.n_lags:
                angles = np.outer(omega[:n_bins], self.centres + left)
                self._add_frequency_domain_group(spectra[rows, :n_bins] / padded, angles)
            else:
                self._add_time_domain_group(kernels[rows, :length], padded)
        dft = np.zeros((n_times, max(self.n_bins, default=0)), complex)
        np.add.at(dft, samples, np.exp(-1j * np.outer(np.arange(padded), omega[: dft.shape[1]])))
        self.register_constant("dft", dft.view(float))  # real and imaginary parts alternate
        lags = np.arange(max(self.n_lags, default=0))
        self.register_constant("ahead", samples[(self.centres[:, None] + left + lags) % padded])
        self.register_constant("behind", samples[(self.centres[:, None] + left - lags) % padded])

    def _add_frequency_domain_group(self, spectra: np.ndarray, angles: np.ndarray) -> None:
        """Register rows that are summed over frequency bins.

        `spectra`, `[rows, bins]`, are the wavelets' spectra. `angles`, `[bins, frames]`, is each bin's phase at each
        frame.
        """
        phasors = np.exp(1j * angles)
        waves = np.stack([phasors, 1j * phasors], axis=1).reshape(2 * len(angles), -1)
        group = len(self.n_bins)
        self.register_constant(f"weights{group}", spectra.repeat(2, axis=1))
        self.register_constant(f"cosines{group}", waves.real)
        self.register_constant(f"sines{group}", waves.imag)
        self.n_bins.append(len(angles))

    def _add_time_domain_group(self, kernels: np.ndarray, padded: int) -> None:
        """Register rows that are summed over time. `kernels`, `[rows, lags]`, are the wavelets from lag 0 on."""
        length = kernels.shape[1]
        fold_weights = np.where(np.isin(np.arange(length), (0, padded // 2)), 0.5, 1)  # these lags occur twice
        group = len(self.n_lags)
        self.register_constant(f"even{group}", (kernels.real * fold_weights).T)
        self.register_constant(f"odd{group}", (kernels.imag * fold_weights).T)
        self.n_lags.append(length)

    def _frequency_domain_power(self, signals: Tensor) -> list[Tensor]:
        """Return the power `[n, rows, frames]` of each frequency-domain group."""
        spectrum = signals @ self.dft
        groups = []
        for group, n_bins in enumerate(self.n_bins):
            weighted = spectrum[:, None, : 2 * n_bins] * self.get_buffer(f"weights{group}")
            real = weighted @ self.get_buffer(f"cosines{group}")
            imag = weighted @ self.get_buffer(f"sines{group}")
            groups.append(real * real + imag * imag)
        return groups

    def _time_domain_power(self, signals: Tensor) -> list[Tensor]:
        """Return the power `[n, rows, frames]` of each time-domain group.

        A wavelet's real part is even and its imaginary part is odd, so only the non-negative lags are summed.
        """
        ahead = signals[:, self.ahead]
        behind = signals[:, self.behind]
        sums = ahead + behind
        differences = ahead - behind
        groups = []
        for group, length in enumerate(self.n_lags):
            real = sums[..., :length] @ self.get_buffer(f"even{group}")
            imag = differences[..., :length] @ self.get_buffer(f"odd{group}")
            groups.append((real * real + imag * imag).transpose(1, 2))
        return groups

    def torch_power(self, signals: Tensor) -> Tensor:
        groups = []
        if self.n_bins:
            groups += self._frequency_domain_power(signals)
        if self.n_lags:
            groups += self._time_domain_power(signals)
        return torch.cat(groups, dim=1)

    def ssqueezepy_power(self, signals: Tensor) -> Tensor:
        import ssqueezepy

        wavelet = ("morlet", {"mu": _MU, "dtype": "float32"})
        values = ssqueezepy.cwt(signals.cpu().numpy(), wavelet, scales=self.scales[::-1].copy(), fs=self.sfreq)[0]
        kept = torch.as_tensor(values, device=signals.device)[..., self.centres.tolist()].flip(1)
        return (kept.real**2 + kept.imag**2) * float(2 / np.sqrt(np.pi))  # its wavelet peaks at 2^½ π^¼, not at 2
