"""The continuous wavelet transform with a Morlet wavelet."""

import numpy as np
import torch
from torch import Tensor

from ictal.transforms.base import Transform, reflect

_MU = 6.0
_LOWEST_HZ = 0.5
_ROWS_PER_GROUP = 16
_TAIL = 1e-4  # of a kernel's peak; what lies below is dropped


class CWT(Transform):
    """Squared magnitude of the Morlet CWT (mu = 6). Rows are log-spaced from max(fmin, 0.5 Hz) to fmax."""

    ahead: Tensor
    behind: Tensor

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
        spectra = 2 * (np.exp(-0.5 * (scaled - _MU) ** 2) - np.exp(-0.5 * (_MU**2 + scaled**2)))
        spectra[:, padded // 2] /= 2
        kernels = np.fft.ifft(spectra)[:, : padded // 2 + 1]
        magnitudes = np.abs(kernels)
        kernels[:, [0, -1]] /= 2  # folding counts these two lags twice
        # Fast wavelets are short, so each group of rows multiplies only the lags that it reaches.
        self.reaches = []
        for number, at in enumerate(range(0, n_freqs, _ROWS_PER_GROUP)):
            group = slice(at, at + _ROWS_PER_GROUP)
            matters = magnitudes[group] > _TAIL * magnitudes[group].max(axis=1, keepdims=True)
            self.reaches.append(int(np.flatnonzero(matters.any(axis=0))[-1]) + 1)
            self.constant(f"even{number}", kernels[group, : self.reaches[-1]].real.T)
            self.constant(f"odd{number}", kernels[group, : self.reaches[-1]].imag.T)
        lags = np.arange(max(self.reaches))
        for name, samples in (
            ("ahead", self.centres[:, None] + lags),
            ("behind", self.centres[:, None] - lags),
        ):
            self.constant(name, reflect((samples + left) % padded - left, n_times))

    def torch_power(self, flat: Tensor) -> Tensor:
        # With time first, gathering copies whole rows and each group is one large product.
        by_time = flat.T.contiguous()
        ahead, behind = (by_time.index_select(0, index.T.flatten()) for index in (self.ahead, self.behind))
        sums, differences = ((ahead + sign * behind).reshape(max(self.reaches), -1) for sign in (1, -1))
        groups = []
        for number, reach in enumerate(self.reaches):
            real = self.get_buffer(f"even{number}").T @ sums[:reach]
            imag = self.get_buffer(f"odd{number}").T @ differences[:reach]
            groups.append(real * real + imag * imag)
        return torch.cat(groups).reshape(len(self.freqs), len(self.times), -1).permute(2, 0, 1)

    def ssqueezepy_power(self, flat: Tensor) -> Tensor:
        import ssqueezepy

        wavelet = ("morlet", {"mu": _MU, "dtype": "float32"})
        values = ssqueezepy.cwt(flat.cpu().numpy(), wavelet, scales=self.scales[::-1].copy(), fs=self.sfreq)[0]
        kept = torch.as_tensor(values, device=flat.device)[..., self.centres.tolist()].flip(1)
        return (kept.real**2 + kept.imag**2) * float(2 / np.sqrt(np.pi))  # its wavelet peaks at 2^½ π^¼, ours at 2
