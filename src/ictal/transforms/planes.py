"""From a window of EEG to the image that a network sees, as the config's `transform` section describes it.

Each channel gets a stack of planes on one grid of frequency and time. The first plane is the log power of the main
transform: the SST, STFT, CWT, rational STFT, or a custom one. The optional planes follow in this order: the log power
of the STFT, that of an STFT with a short taper, the coupling with the other channels, the log ratio to the channel's
baseline spectrum, and a flag for whether the channel has a baseline.
"""

import inspect
import math

import numpy as np
import torch
from torch import Tensor, nn

from ictal.config.plugins import build_plugin, require_shape, try_plugin
from ictal.config.schema import Config, TransformConfig
from ictal.transforms.base import Transform, has_cupy_gpu
from ictal.transforms.coupling import coupling_plane
from ictal.transforms.fourier import SST, STFT, row_weights
from ictal.transforms.precision import full_float32
from ictal.transforms.rational import RSTFT
from ictal.transforms.wavelet import CWT
from ictal.utils.errors import IctalError

TRANSFORMS: dict[str, type[Transform]] = {"sst": SST, "stft": STFT, "cwt": CWT, "rstft": RSTFT}
FLAT_UV = 1e-2  # a centred channel that stays below this is flat
_KEY = "transform.name"
_COUPLING_SPAN_S = 5
_ABOVE_FLOOR = 0.01  # exceeds the rounding error of the log power floor in a float16 cache
_CPU_BATCH_PIXELS = 2**18
_GPU_BATCH_PIXELS = 2**23


class CustomTransform(Transform):
    """Wraps the user's transform that `transform.name` refers to, after checking its output on random signals.

    The rows are taken to be evenly spaced from `fmin` to `fmax`, unless the user's transform has an attribute `freqs`.
    """

    def __init__(self, config: TransformConfig, sfreq: float, n_times: int) -> None:
        grid = config.model_dump(include={"fmin", "fmax", "n_freqs", "n_frames"})
        super().__init__(sfreq, n_times, engine="torch", **grid)
        self.part = build_plugin(_KEY, config.name, {"sfreq": sfreq, "n_times": n_times, **grid}, config.options)
        self.freqs = np.linspace(config.fmin, config.fmax, config.n_freqs, endpoint=False)
        if len(getattr(self.part, "freqs", ())) == config.n_freqs:
            self.freqs = np.asarray(self.part.freqs, float)

        contract = f"It must map signals [n, {n_times}] to power [n, {config.n_freqs}, {config.n_frames}], from 0 up."
        signals = 30 * torch.randn(3, n_times, generator=torch.Generator().manual_seed(0))
        power = try_plugin(_KEY, config.name, contract, lambda: self.part(signals))
        require_shape(_KEY, config.name, contract, power, (3, config.n_freqs, config.n_frames))
        if not isinstance(power, Tensor) or power.is_complex() or not (power >= 0).all():
            raise IctalError(f"{_KEY}: {config.name} gives no power; ictal takes the logarithm itself. {contract}")

    def torch_power(self, signals: Tensor) -> Tensor:
        has_signal = signals.abs().amax(dim=1) > 0  # models skip a channel whose image is flat
        return torch.where(has_signal[:, None, None], self.part(signals).float(), 0.0)


def choose_engine(config: TransformConfig, device: torch.device) -> str:
    """Return the engine, `"torch"` or `"ssqueezepy"`, that computes the cached images on `device`.

    Images that are computed during a training step or a test always use torch.
    """
    if config.engine != "auto":
        return config.engine
    return "ssqueezepy" if device.type == "cuda" and config.name != "rstft" and has_cupy_gpu() else "torch"


def make_transform(config: TransformConfig, sfreq: float, n_times: int, engine: str = "torch") -> Transform:
    """Build the transform that `config` names, for signals of `n_times` samples at `sfreq` Hz.

    A built-in transform receives those config values that its constructor has arguments for.
    """
    if config.is_plugin:
        return CustomTransform(config, sfreq, n_times)
    transform_class = TRANSFORMS[config.name]
    settings = config.model_dump(include=set(inspect.signature(transform_class).parameters) - {"engine"})
    return transform_class(sfreq, n_times, engine=engine, **settings)


def windows_per_batch(config: Config, n_chans: int, device: torch.device) -> int:
    """Return a batch size for scoring and caching at which the images fit the CPU's cache, or the GPU's memory."""
    pixels = _CPU_BATCH_PIXELS if device.type == "cpu" else _GPU_BATCH_PIXELS
    return max(1, pixels // (n_chans * config.transform.n_freqs * config.transform.n_frames))


def _count_spans(n_frames: int, window_s: float) -> int:
    """Return the largest number of equal spans, each of at least 5 s and 4 frames, that the frames divide into."""
    max_spans = max(1, min(int(window_s / _COUPLING_SPAN_S), n_frames // 4))
    return max(count for count in range(1, max_spans + 1) if n_frames % count == 0)


class Planes(nn.Module):
    """Maps EEG `[batch, channels, samples]` in µV to images `[batch, channels, planes, freqs, frames]`.

    `TransformConfig.planes` names the planes.

    Attributes:
        shape: The planes, frequencies and frames of one channel's image.
        freqs: The frequency of each row of the first plane, in Hz.
        plane_freqs: The same for every plane, `[planes, freqs]`. The others have the STFT's rows, even beside a CWT.
        n_power: How many of the planes hold log power.
    """

    def __init__(self, config: Config, engine: str = "torch") -> None:
        super().__init__()
        settings = config.transform
        self.settings = settings
        self.floor = config.image.floor
        self.n_times = config.n_times

        def make(**changes: object) -> Transform:
            return make_transform(settings.model_copy(update=changes), config.signal.sfreq, self.n_times, engine)

        self.main = make()
        self.needs_stft = settings.with_stft or settings.with_coupling or settings.with_baseline
        # An SST or STFT as the main transform has the STFT's frames already.
        self.extra_stft = make(name="stft") if self.needs_stft and not isinstance(self.main, STFT) else None
        self.short_stft = make(name="stft", taper_s=settings.short_taper_s) if settings.short_taper_s else None
        self.freqs = self.main.freqs
        stft_freqs = (self.extra_stft or self.short_stft or self.main).freqs
        self.plane_freqs = np.stack([self.freqs, *[stft_freqs] * (len(settings.planes) - 1)])
        self.shape = settings.shape
        self.n_power = len(settings.planes) - settings.with_coupling - 2 * settings.with_baseline  # these come first
        self.n_spans = _count_spans(settings.n_frames, config.windows.length_s)
        if config.baseline_bins:
            weights = row_weights(np.arange(config.baseline_bins), (self.extra_stft or self.main).freqs)
            self.register_buffer("baseline_rows", torch.tensor(weights, dtype=torch.float32), persistent=False)

    def usable(self, images: Tensor) -> Tensor:
        """Return `[batch, channels]`: 1 where a channel's image rises above the power floor, and 0 where it is flat."""
        peaks = images[:, :, int(self.settings.with_stft)].flatten(2).amax(dim=2)
        return (peaks > math.log(self.floor) + _ABOVE_FLOOR).float()

    def _baseline_planes(self, power: Tensor, baseline: Tensor | None) -> list[Tensor]:
        """Return two planes `[batch * channels, freqs, frames]`: the log ratio to the baseline, and the flag for it.

        `power` is the STFT's, `[batch, channels, freqs, frames]`. Both planes are 0 for a channel without a baseline.
        """
        if baseline is None:
            return [torch.zeros_like(power).flatten(0, 1)] * 2
        baseline_power = (baseline * baseline) @ self.get_buffer("baseline_rows")
        has_baseline = (baseline.amax(dim=2) > 0).float()[..., None, None]
        change = ((power + self.floor) / (baseline_power[..., None] + self.floor)).log() * has_baseline
        return [change.flatten(0, 1), (torch.ones_like(power) * has_baseline).flatten(0, 1)]

    def _stft_planes(self, centred: Tensor, baseline: Tensor | None) -> tuple[list[Tensor], list[Tensor]]:
        """Compute the planes that share one STFT of the centred EEG, each `[batch * channels, freqs, frames]`.

        Returns:
            The planes of power, before the logarithm; and the coupling and baseline planes, which are final.
        """
        signals = centred.flatten(0, 1)
        fourier = self.extra_stft or self.main
        assert isinstance(fourier, STFT)
        spectra = fourier.spectra(signals)
        stft_power = fourier.to_rows(spectra.stft_power)
        powers = [self.main(signals) if self.extra_stft else fourier.to_rows(spectra.power)]
        others = []
        if self.settings.with_stft:
            powers.append(stft_power)
        if self.settings.with_coupling:
            usable = (centred.abs().amax(dim=2) > FLAT_UV).float()
            by_span = fourier.to_rows(coupling_plane(spectra, usable, self.n_spans).flatten(0, 1))
            others.append(by_span[..., None].expand(-1, -1, -1, self.shape[2] // self.n_spans).flatten(2))
        if self.settings.with_baseline:
            others += self._baseline_planes(stft_power.unflatten(0, centred.shape[:2]), baseline)
        return powers, others

    def forward(self, eeg: Tensor, baseline: Tensor | None = None) -> Tensor:
        """Compute the images of `eeg`, `[batch, channels, samples]` in µV.

        `baseline`, `[batch, channels, bins]`, holds each channel's baseline spectrum in µV at 0, 1, 2, ... Hz. It is
        all zeros for a channel without a baseline.
        """
        if eeg.ndim != 3 or eeg.shape[2] != self.n_times:
            raise IctalError(f"The windows have shape {list(eeg.shape)}. Give [batch, channels, {self.n_times}].")
        with full_float32(eeg.device):
            centred = eeg - eeg.mean(dim=-1, keepdim=True)
            # One NaN spoils its channel's mean, so the whole channel turns flat and is left out.
            centred = torch.where(centred.isnan(), 0.0, centred)
            if self.needs_stft:
                powers, others = self._stft_planes(centred, baseline)
            else:
                powers = [self.main(centred.flatten(0, 1))]
                others = []
            if isinstance(self.short_stft, STFT):
                powers.append(self.short_stft.to_rows(self.short_stft.spectra(centred.flatten(0, 1)).stft_power))
            planes = [(power + self.floor).log() for power in powers] + others
            return torch.cat(planes, dim=1).reshape(eeg.shape[0], eeg.shape[1], *self.shape)
