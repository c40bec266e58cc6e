"""The short-time Fourier transform, and its synchrosqueezed form (Thakur and Wu 2011)."""

import math

import numpy as np
import torch
from torch import Tensor

from ictal.base.errors import IctalError
from ictal.transforms.base import Transform, reflect

_LOG_AXIS_KNEE_HZ = 4.0
# Bins beyond the band can still be reassigned into it; this many main-lobe half-widths cover them.
_MARGIN_LOBES = 3
# ssqueezepy's default for float32: smaller magnitudes have no meaningful phase.
_GAMMA = 10 * float(np.finfo(np.float32).eps)


def make_taper(name: str, half: int) -> np.ndarray:
    """A symmetric taper of `2 * half + 1` samples that peaks at 1."""
    x = np.linspace(-1, 1, 2 * half + 1)
    tapers = {
        "hann": 0.5 + 0.5 * np.cos(np.pi * x),
        "hamming": 0.54 + 0.46 * np.cos(np.pi * x),
        "gaussian": np.exp(-0.5 * (4 * x) ** 2),
    }
    if name not in tapers:
        raise IctalError(f"There is no taper '{name}'. Use {', '.join(tapers)}.")
    return tapers[name]


def default_taper_s(sfreq: float, n_times: int) -> float:
    return min(1.0, n_times / sfreq / 2)


def row_weights(bins_hz: np.ndarray, rows_hz: np.ndarray) -> np.ndarray:
    """`[bins, rows]`: each image row is a triangular average of the analysis bins around it."""
    widths = np.maximum(np.gradient(rows_hz), bins_hz[1] - bins_hz[0])
    weights = (1 - np.abs(bins_hz[:, None] - rows_hz) / widths).clip(min=0).round(9)
    return weights / weights.sum(axis=0)


class STFT(Transform):
    """Squared magnitude of the short-time Fourier transform.

    The taper lasts `taper_s` (default: 1 s, or half the signal if that is shorter); edges are mirrored.
    With `freq_scale="log"` the rows are evenly spaced in log(f + 4 Hz).
    """

    squeezes = False
    ahead: Tensor
    behind: Tensor
    even: Tensor
    odd: Tensor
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
        freq_scale: str = "linear",
        taper: str = "hann",
        taper_s: float | None = None,
        engine: str = "torch",
    ) -> None:
        super().__init__(sfreq, n_times, fmin, fmax, n_freqs, n_frames, engine)
        if freq_scale not in ("linear", "log"):
            raise IctalError(f"There is no freq_scale '{freq_scale}'. Use linear or log.")
        half = max(2, round((taper_s or default_taper_s(sfreq, n_times)) * sfreq / 2))
        self.n_fft = max(4 * half, 2 * round(sfreq * n_freqs / (fmax - fmin) / 2) * (freq_scale == "linear"))
        self.taper = np.pad(make_taper(taper, half), (self.n_fft // 2 - half, self.n_fft // 2 - half - 1))
        self.bin_hz = sfreq / self.n_fft
        if freq_scale == "log":
            knee = _LOG_AXIS_KNEE_HZ
            self.freqs = np.geomspace(max(fmin, self.bin_hz) + knee, fmax + knee, n_freqs + 1)[:-1] - knee
        else:
            self.freqs = np.linspace(fmin, fmax, n_freqs, endpoint=False)
        weights = row_weights(np.arange(self.n_fft // 2 + 1) * self.bin_hz, self.freqs)
        self.n_kept = int(np.flatnonzero(weights.any(axis=1))[-1]) + 1
        self.rows_are_bins = np.array_equal(weights[: self.n_kept], np.eye(n_freqs))
        self.constant("rows", weights[: self.n_kept])
        self.scale = 2 / (self.n_fft if self.squeezes else self.taper.sum())
        self._make_basis(half, is_smooth=taper == "hann")

    def _make_basis(self, half: int, is_smooth: bool) -> None:
        """The taper is symmetric, so cosines need only x[t+n] + x[t-n], and sines only the difference."""
        centre = self.n_fft // 2
        self.n_bins = self.n_kept
        if self.squeezes:
            # A taper with a step at its ends leaks into every bin, and its derivative rings past them.
            margin = math.ceil(_MARGIN_LOBES * self.n_fft / half) if is_smooth else centre
            self.n_bins, half = min(centre + 1, self.n_kept + margin), half if is_smooth else centre - 1
        lags = np.arange(half + 1)
        angles = 2 * np.pi * np.outer(lags, np.arange(self.n_bins)) / self.n_fft
        once = np.where(lags == 0, 0.5, 1)[:, None] * self.scale
        taper = self.taper[centre + lags, None] * once
        even, odd = [taper * np.cos(angles)], [-taper * np.sin(angles)]
        if self.squeezes:  # the derivative's transform, in units that give the frequency shift in bins
            ramp = 1j * np.fft.rfftfreq(self.n_fft) * self.n_fft
            slope = np.fft.irfft(np.fft.rfft(self.taper) * ramp)[centre + lags, None] * once
            even.append(-slope * np.sin(angles))
            odd.append(slope * np.cos(angles))
        self.constant("even", np.concatenate(even, axis=1))
        self.constant("odd", np.concatenate(odd, axis=1))
        self.constant("ahead", reflect(self.centres[:, None] + lags, self.n_times))
        self.constant("behind", reflect(self.centres[:, None] - lags, self.n_times))

    def power(self, flat: Tensor) -> Tensor:
        if self.engine != "torch" or flat.device.type != "cpu" or (flat.requires_grad and torch.is_grad_enabled()):
            return super().power(flat)
        from ictal.transforms.kernels import fused_power

        ahead, behind, even, odd, rows = (
            t.cpu().numpy() for t in (self.ahead, self.behind, self.even, self.odd, self.rows)
        )
        signals, threads = flat.detach().numpy(), torch.get_num_threads()
        return torch.from_numpy(
            fused_power(signals, ahead, behind, even, odd, rows, self.rows_are_bins, self._floor, threads)
        )

    @property
    def _floor(self) -> float:
        """The power below which a bin is not reassigned; negative for the plain STFT."""
        return (_GAMMA * self.scale) ** 2 if self.squeezes else -1.0

    def _fold(self, flat: Tensor) -> tuple[Tensor, Tensor]:
        ahead, behind = flat[:, self.ahead], flat[:, self.behind]
        return ahead + behind, ahead - behind

    def _to_rows(self, power: Tensor) -> Tensor:
        """`[n, frames, bins]` to `[n, freqs, frames]`."""
        kept = power[..., : self.n_kept]
        return (kept if self.rows_are_bins else kept @ self.rows.to(kept.device)).transpose(1, 2)

    def torch_power(self, flat: Tensor) -> Tensor:
        sums, differences = self._fold(flat)
        real, imag = sums @ self.even, differences @ self.odd
        return self._to_rows(real * real + imag * imag)

    def ssqueezepy_power(self, flat: Tensor) -> Tensor:
        import ssqueezepy

        hop = max(1, int(np.gcd.reduce(self.centres)))
        options = {
            "window": self.taper,
            "n_fft": self.n_fft,
            "hop_len": hop,
            "fs": self.sfreq,
            "dtype": "float32",
        }
        signals = flat.cpu().numpy()  # ssqueezepy pads on the host, then moves to the GPU itself
        if self.squeezes:
            values = ssqueezepy.ssq_stft(signals, preserve_transform=False, **options)[0]
        else:
            values = ssqueezepy.stft(signals, **options)
        kept = torch.as_tensor(values[:, : self.n_kept], device=flat.device)[..., (self.centres // hop).tolist()]
        scale = self.scale / self.bin_hz if self.squeezes else self.scale
        return self._to_rows(((kept.real**2 + kept.imag**2) * scale**2).transpose(1, 2))


class SST(STFT):
    """Squared magnitude of the STFT-based synchrosqueezing transform; it takes `STFT`'s arguments.

    Each STFT value moves to the bin nearest its instantaneous frequency, and values that meet are summed.
    """

    squeezes = True

    def torch_power(self, flat: Tensor) -> Tensor:
        sums, differences = self._fold(flat)
        real, slope_imag = (sums @ part for part in self.even.split(self.n_bins, dim=1))
        imag, slope_real = (differences @ part for part in self.odd.split(self.n_bins, dim=1))
        with torch.no_grad():
            shift = (slope_imag * real - slope_real * imag) / (real * real + imag * imag).clamp(min=self._floor)
            bins = torch.arange(self.n_bins, device=flat.device, dtype=flat.dtype)
            target = ((bins - shift).abs() + 0.5).clamp(max=self.n_bins - 1).long()
        empty = torch.zeros_like(real)
        real, imag = empty.scatter_add(2, target, real), empty.scatter_add(2, target, imag)
        return self._to_rows(real * real + imag * imag)
