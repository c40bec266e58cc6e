"""The rational STFT as an image."""

import numpy as np
from scipy.signal import hilbert
from torch import Tensor

from ictal.transforms.base import Transform, reflect
from ictal.transforms.fourier import default_taper_s, make_taper, row_weights
from ictal.transforms.rational import basis


class RSTFT(Transform):
    """Squared Malmquist-Takenaka coefficients of each frame's analytic signal, at one fixed `pole`.

    Args:
        sfreq, n_times, fmin, fmax, n_freqs, n_frames, taper, taper_s, engine: As for `STFT`.
        pole: Inside the unit circle. At 0 this is an STFT.

    Returns:
        A torch module from `[..., n_times]` to power `[..., n_freqs, n_frames]`. Its `.freqs` are each
        coefficient's mean frequency.

    Example:
        >>> ictal.transforms.RSTFT(sfreq=256.0, n_times=1280, pole=0.5)(torch.randn(1280)).shape
        torch.Size([128, 128])
    """

    frames: Tensor
    real: Tensor
    imag: Tensor
    rows: Tensor

    def __init__(
        self,
        sfreq: float = 256.0,
        n_times: int = 1280,
        *,
        fmin: float = 0.0,
        fmax: float = 64.0,
        n_freqs: int = 128,
        n_frames: int = 128,
        pole: complex = 0.3,
        taper: str = "hann",
        taper_s: float | None = None,
        engine: str = "torch",
    ) -> None:
        super().__init__(sfreq, n_times, fmin, fmax, n_freqs, n_frames, engine)
        half = max(2, round((taper_s or default_taper_s(sfreq, n_times)) * sfreq / 2))
        window = make_taper(taper, half)[:-1]
        self.freqs = np.linspace(fmin, fmax, n_freqs, endpoint=False)
        n_bins = int(fmax * 2 * half / sfreq) + 2
        bins_hz = np.arange(n_bins) * sfreq / (2 * half)
        functions = basis("mt", pole, len(bins_hz), 2 * half)
        # Tapering, the Hilbert transform and the projection are all linear: one matrix does the three.
        operator = hilbert(np.diag(window), axis=1) @ functions.conj().T / window.sum()
        self.constant("real", operator.real)
        self.constant("imag", operator.imag)
        self.constant("rows", row_weights(bins_hz, self.freqs))
        self.constant("frames", reflect(self.centres[:, None] + np.arange(-half, half), n_times))

    def torch_power(self, flat: Tensor) -> Tensor:
        frames = flat[:, self.frames]
        real, imag = frames @ self.real, frames @ self.imag
        return ((real * real + imag * imag) @ self.rows).transpose(1, 2)
