"""The short-time Fourier transform (STFT), and the synchrosqueezing transform (SST) based on it (Thakur and Wu 2011).

The STFT is computed as a convolution with tapered cosines and sines, for the bins in the requested band only. The SST
also takes the STFT with the derivative of the taper. The ratio of the two gives each value's instantaneous frequency,
and the value is moved to the bin of that frequency, which sharpens rhythms into thin ridges.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ictal.transforms.base import GPU_CHUNK_VALUES, Transform, reflect, ssqueezepy_device
from ictal.utils.errors import IctalError

_LOG_AXIS_KNEE_HZ = 4.0
# Bins beyond the band can still be reassigned into it; this many main-lobe half-widths cover them.
_MARGIN_LOBES = 3
# ssqueezepy's default for float32: smaller magnitudes have no meaningful phase.
_GAMMA = 10 * float(np.finfo(np.float32).eps)


def make_taper(name: str, half: int) -> np.ndarray:
    """Return the symmetric taper `name`, which has `2 * half + 1` samples and peaks at 1."""
    x = np.linspace(-1, 1, 2 * half + 1)
    tapers = {
        "hann": 0.5 + 0.5 * np.cos(np.pi * x),
        "hamming": 0.54 + 0.46 * np.cos(np.pi * x),
        "gaussian": np.exp(-0.5 * (4 * x) ** 2),
    }
    if name not in tapers:
        raise IctalError(f"There is no taper '{name}'. Use {', '.join(tapers)}.")
    return tapers[name]


def taper_half_length(sfreq: float, n_times: int, taper_s: float | None = None) -> int:
    """Return the number of samples on each side of a taper's centre.

    Without `taper_s`, the taper lasts 1 s, or half of a signal that is shorter than 2 s.
    """
    taper_s = taper_s or min(1.0, n_times / sfreq / 2)
    return max(2, round(taper_s * sfreq / 2))


def row_weights(bins_hz: np.ndarray, rows_hz: np.ndarray) -> np.ndarray:
    """Return weights `[bins, rows]` that make each image row a triangular average of the frequency bins around it."""
    widths = np.maximum(np.gradient(rows_hz), bins_hz[1] - bins_hz[0])
    weights = (1 - np.abs(bins_hz[:, None] - rows_hz) / widths).clip(min=0).round(9)
    return weights / weights.sum(axis=0)


class FrameSpectra(NamedTuple):
    """The spectra of a signal's frames before bins are averaged into image rows. Each field is `[n, bins, frames]`."""

    real: Tensor
    imag: Tensor
    stft_power: Tensor  # real² + imag²
    power: Tensor  # after synchrosqueezing for the SST; otherwise equal to `stft_power`


class STFT(Transform):
    """Squared magnitude of the short-time Fourier transform, with mirrored edges.

    Args:
        sfreq: The signal's rate in Hz.
        n_times: Its length in samples.
        fmin: The first row's frequency in Hz.
        fmax: Where the rows end, at most `sfreq / 2`.
        n_freqs: Rows of the image.
        n_frames: Columns of the image.
        freq_scale: `"linear"`, or `"log"` for rows evenly spaced in log(f + 4 Hz).
        taper: `"hann"`, `"hamming"` or `"gaussian"`.
        taper_s: The taper's length; by default 1 s, or half the signal if that is shorter.
        oversampling: At least this many analysis bins per `1 / taper_s` Hz.
        engine: `"torch"` or `"ssqueezepy"`.

    Returns:
        A torch module from `[..., n_times]` to power `[..., n_freqs, n_frames]`, with `.freqs` and `.times`.

    Example:
        >>> ictal.transforms.STFT(sfreq=256.0, n_times=1280)(torch.randn(18, 1280)).shape
        torch.Size([18, 128, 128])
    """

    squeezes = False
    basis: Tensor
    rows: Tensor
    samples: Tensor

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
        oversampling: int = 2,
        engine: str = "torch",
    ) -> None:
        super().__init__(sfreq, n_times, fmin, fmax, n_freqs, n_frames, engine)
        if freq_scale not in ("linear", "log"):
            raise IctalError(f"There is no freq_scale '{freq_scale}'. Use linear or log.")
        half = taper_half_length(sfreq, n_times, taper_s)
        one_bin_per_row = 0  # the DFT length at which each row of the image is one bin
        if freq_scale == "linear":
            one_bin_per_row = 2 * round(sfreq * n_freqs / (fmax - fmin) / 2)
        self.n_fft = max(2 * oversampling * half, one_bin_per_row)
        self.taper = np.pad(make_taper(taper, half), self.n_fft // 2 - half)[:-1]
        self.taper[0] = 0  # keeps the taper symmetric: this sample's mirror image was cut off
        self.bin_hz = sfreq / self.n_fft
        if freq_scale == "log":
            knee = _LOG_AXIS_KNEE_HZ
            self.freqs = np.geomspace(max(fmin, self.bin_hz) + knee, fmax + knee, n_freqs + 1)[:-1] - knee
        else:
            self.freqs = np.linspace(fmin, fmax, n_freqs, endpoint=False)
        weights = row_weights(np.arange(self.n_fft // 2 + 1) * self.bin_hz, self.freqs)
        self.n_band_bins = int(np.flatnonzero(weights.any(axis=1))[-1]) + 1  # no row uses a higher bin
        self.rows_are_bins = bool(np.array_equal(weights[: self.n_band_bins][-n_freqs:], np.eye(n_freqs)))
        self.register_constant("rows", weights[: self.n_band_bins].T)
        self.scale = 2 / float(self.taper.sum())  # a NumPy scalar would break a compiled graph
        self._min_power = (_GAMMA * self.scale) ** 2  # a bin with less power is not reassigned
        # This keeps a tone's power at its squared amplitude once its bins are summed.
        self._squeezed_gain = float(self.taper.sum() / self.n_fft) ** 2
        self._make_basis(half, is_smooth=taper == "hann")

    def _make_basis(self, half: int, is_smooth: bool) -> None:
        """Register the DFT basis `[parts, bins, lags]`, and the sample indices of each frame, `[frames, lags]`.

        The parts are the real and the imaginary part of the tapered DFT. The SST has two more, with the taper's
        derivative. `is_smooth` says that the taper falls to zero at its ends.
        """
        centre = self.n_fft // 2
        self.n_bins = self.n_band_bins
        self.max_lag = min(half, centre - 1)
        if self.squeezes and is_smooth:
            margin = math.ceil(_MARGIN_LOBES * self.n_fft / half)
            self.n_bins = min(centre + 1, self.n_band_bins + margin)
        elif self.squeezes:  # a taper with a step at its ends leaks into every bin, and its derivative rings past them
            self.n_bins = centre + 1
            self.max_lag = centre - 1
        lags = np.arange(-self.max_lag, self.max_lag + 1)
        angles = 2 * np.pi * np.outer(np.arange(self.n_bins), lags) / self.n_fft
        tapers = [self.taper]
        if self.squeezes:  # in units that give the frequency shift in bins
            tapers.append(np.fft.irfft(np.fft.rfft(self.taper) * 1j * np.fft.rfftfreq(self.n_fft) * self.n_fft))
        parts = []
        for taper in tapers:
            parts.append(taper[centre + lags] * np.cos(angles))
            parts.append(taper[centre + lags] * -np.sin(angles))
        self.register_constant("basis", np.array(parts) * self.scale)
        self.register_constant("samples", reflect(self.centres[:, None] + lags, self.n_times))

    def power(self, signals: Tensor) -> Tensor:
        """Transform `[n, n_times]` to power, with the numba kernel on a CPU where no gradient is needed."""
        needs_graph = (signals.requires_grad and torch.is_grad_enabled()) or torch.compiler.is_compiling()
        if self.engine != "torch" or signals.device.type != "cpu" or needs_graph:
            return super().power(signals)
        from ictal.transforms.kernels import fused_power

        samples, basis, rows = (buffer.cpu().numpy() for buffer in (self.samples, self.basis, self.rows))
        squeezing = (self._min_power, self._squeezed_gain) if self.squeezes else None
        power = fused_power(signals.detach().numpy(), samples, basis, rows, squeezing, torch.get_num_threads())
        return torch.from_numpy(power)

    def _project(self, signals: Tensor) -> list[Tensor]:
        """Project every frame of `signals` on each part of the basis, and return one `[n, bins, frames]` per part.

        Evenly spaced frames are projected by a strided convolution, which needs no copy of the frames.
        """
        hop, uneven = divmod(self.n_times, len(self.centres))
        if uneven or self.max_lag >= self.n_times:
            samples = signals[:, None, self.samples.flatten()]  # the frames, end to end
            hop = 2 * self.max_lag + 1
        else:
            samples = functional.pad(signals[:, None], (self.max_lag, max(0, self.max_lag + 1 - hop)), mode="reflect")
        return list(functional.conv1d(samples, self.basis.flatten(0, 1)[:, None], stride=hop).split(self.n_bins, dim=1))

    def _squeeze(self, real: Tensor, imag: Tensor, stft_power: Tensor, slopes: list[Tensor]) -> Tensor:
        """Move each STFT value to the bin of its instantaneous frequency, sum there, and return the power.

        `slopes` holds the real and the imaginary part of the STFT with the taper's derivative. All tensors are
        `[n, bins, frames]`.
        """
        with torch.no_grad():
            shift = (slopes[1] * real - slopes[0] * imag) / stft_power.clamp(min=self._min_power)
            bins = torch.arange(self.n_bins, device=real.device, dtype=real.dtype)[:, None]
            target = ((bins - shift).abs() + 0.5).clamp(max=self.n_bins - 1).long()
        empty = torch.zeros_like(real)
        real, imag = empty.scatter_add(1, target, real), empty.scatter_add(1, target, imag)
        return (real * real + imag * imag) * self._squeezed_gain

    def torch_spectra(self, signals: Tensor) -> FrameSpectra:
        """Compute the frame spectra of `signals`, `[n, n_times]`, with torch."""
        real, imag, *slopes = self._project(signals)
        stft_power = real * real + imag * imag
        power = self._squeeze(real, imag, stft_power, slopes) if self.squeezes else stft_power
        return FrameSpectra(real, imag, stft_power, power)

    @property
    def _ssqueezepy_hop(self) -> int:
        return max(1, int(np.gcd.reduce(self.centres)))

    @property
    def ssqueezepy_batch(self) -> int:
        return max(1, GPU_CHUNK_VALUES // (self.n_fft * self.n_times // self._ssqueezepy_hop))

    def ssqueezepy_spectra(self, signals: Tensor) -> FrameSpectra:
        """Compute the frame spectra of `signals`, `[n, n_times]`, with ssqueezepy, scaled like `torch_spectra`."""
        import ssqueezepy

        hop = self._ssqueezepy_hop
        options = {"window": self.taper, "n_fft": self.n_fft, "hop_len": hop, "fs": self.sfreq, "dtype": "float32"}

        def crop(values: object) -> Tensor:
            return torch.as_tensor(values, device=signals.device)[:, : self.n_band_bins, (self.centres // hop).tolist()]

        on_host = signals.cpu().numpy()  # ssqueezepy pads on the host, then moves to the GPU itself
        if self.squeezes:
            squeezed, values = map(crop, ssqueezepy.ssq_stft(on_host, preserve_transform=False, **options)[:2])
        else:
            values = crop(ssqueezepy.stft(on_host, **options))
        real, imag = values.real * self.scale, values.imag * self.scale
        stft_power = real * real + imag * imag
        if not self.squeezes:
            return FrameSpectra(real, imag, stft_power, stft_power)
        gain = self._squeezed_gain * (self.scale / self.bin_hz) ** 2
        return FrameSpectra(real, imag, stft_power, (squeezed.real**2 + squeezed.imag**2) * gain)

    def spectra(self, signals: Tensor) -> FrameSpectra:
        """Compute the frame spectra of `signals`, `[n, n_times]`, with the chosen engine."""
        if self.engine == "torch":
            return self.torch_spectra(signals)
        with ssqueezepy_device(signals.device):
            chunks = map(self.ssqueezepy_spectra, signals.detach().split(self.ssqueezepy_batch))
            return FrameSpectra(*map(torch.cat, zip(*chunks, strict=True)))

    def to_rows(self, by_bin: Tensor) -> Tensor:
        """Average frequency bins `[..., bins, frames]` into the rows of the image, `[..., n_freqs, frames]`."""
        if self.rows_are_bins:
            return by_bin[..., self.n_band_bins - len(self.freqs) : self.n_band_bins, :]
        return self.rows.to(by_bin.device) @ by_bin[..., : self.n_band_bins, :]

    def torch_power(self, signals: Tensor) -> Tensor:
        return self.to_rows(self.torch_spectra(signals).power)

    def ssqueezepy_power(self, signals: Tensor) -> Tensor:
        return self.to_rows(self.ssqueezepy_spectra(signals).power)


class SST(STFT):
    """Squared magnitude of the STFT-based synchrosqueezing transform.

    Each STFT value moves to the bin nearest its instantaneous frequency, and values that meet are summed.

    Args:
        sfreq, n_times, fmin, fmax, n_freqs, n_frames, freq_scale, taper, taper_s, oversampling, engine: As for `STFT`.

    Returns:
        A torch module from `[..., n_times]` to power `[..., n_freqs, n_frames]`, with `.freqs` and `.times`.

    Example:
        >>> ictal.transforms.SST(sfreq=256.0, n_times=1280, fmax=40, n_freqs=80)(torch.randn(1280)).shape
        torch.Size([80, 128])
    """

    squeezes = True
