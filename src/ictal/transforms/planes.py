"""The transform that a config names: one of ours, or the user's own."""

import math

import numpy as np
import torch
from torch import Tensor, nn

from ictal.core.errors import IctalError
from ictal.core.plugins import build_plugin, require_shape, try_plugin
from ictal.core.schema import Config, TransformConfig
from ictal.transforms.base import Transform, has_cupy_gpu
from ictal.transforms.coupling import coupling_plane
from ictal.transforms.fourier import SST, STFT, row_weights
from ictal.transforms.precision import every_digit
from ictal.transforms.rational import RSTFT
from ictal.transforms.wavelet import CWT

_KEY = "transform.name"
_GRID = {"fmin", "fmax", "n_freqs", "n_frames"}
TRANSFORMS: dict[str, tuple[type[Transform], set[str]]] = {  # name -> class, and the settings that it takes
    "sst": (SST, _GRID | {"freq_scale", "taper", "taper_s", "oversampling"}),
    "stft": (STFT, _GRID | {"freq_scale", "taper", "taper_s", "oversampling"}),
    "cwt": (CWT, _GRID),
    "rstft": (RSTFT, _GRID | {"pole", "taper", "taper_s"}),
}


class OwnTransform(Transform):
    """What `transform.name` names. Its rows are evenly spaced, unless it has `freqs` of its own."""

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

    def torch_power(self, flat: Tensor) -> Tensor:
        has_signal = flat.abs().amax(dim=1) > 0  # a flat channel must stay flat, as that is how it is left out
        return torch.where(has_signal[:, None, None], self.part(flat).float(), 0.0)


def choose_engine(config: TransformConfig, device: torch.device) -> str:
    """For the images of the preprocessing stage. A training step and a test always use torch."""
    if config.engine != "auto":
        return config.engine
    return "ssqueezepy" if device.type == "cuda" and config.name != "rstft" and has_cupy_gpu() else "torch"


def make_transform(config: TransformConfig, sfreq: float, n_times: int, engine: str = "torch") -> Transform:
    if config.is_own:
        return OwnTransform(config, sfreq, n_times)
    kind, settings = TRANSFORMS[config.name]
    return kind(sfreq, n_times, engine=engine, **config.model_dump(include=settings))


_COUPLING_SPAN_S = 5
_ABOVE_FLOOR = 0.01  # more than half precision's rounding of the cached floor
_CPU_BATCH_PIXELS = 2**18
_GPU_BATCH_PIXELS = 2**23
FLAT_UV = 1e-2


def windows_per_batch(config: Config, n_chans: int, device: torch.device) -> int:
    """For scoring and preparing: as many as make images that suit a processor's cache, or a GPU's memory."""
    pixels = _CPU_BATCH_PIXELS if device.type == "cpu" else _GPU_BATCH_PIXELS
    return max(1, pixels // (n_chans * config.transform.n_freqs * config.transform.n_frames))


def _count_spans(n_frames: int, window_s: float) -> int:
    """How many equal stretches of at least 5 s the frames divide into."""
    most = max(1, min(int(window_s / _COUPLING_SPAN_S), n_frames // 4))
    return max(count for count in range(1, most + 1) if n_frames % count == 0)


class Planes(nn.Module):
    """`[batch, channels, samples]` microvolts to images `[batch, channels, planes, freqs, frames]`.

    The planes are those of `TransformConfig.planes`: log power, then the coupling and the two of the baseline, if
    the config asks for them.
    """

    def __init__(self, config: Config, engine: str = "torch") -> None:
        super().__init__()
        self.settings = config.transform
        self.floor = config.image.floor
        self.n_times = config.n_times
        settings = config.transform

        def make(**changes: object) -> Transform:
            return make_transform(settings.model_copy(update=changes), config.signal.sfreq, self.n_times, engine)

        self.main = make()
        self.needs_stft = settings.with_stft or settings.with_coupling or settings.with_baseline
        self.beside = make(name="stft") if self.needs_stft and not isinstance(self.main, STFT) else None
        self.short = make(name="stft", taper_s=settings.short_taper_s) if settings.short_taper_s else None
        self.freqs = self.main.freqs
        self.shape = settings.shape
        self.n_power = len(settings.planes) - settings.with_coupling - 2 * settings.with_baseline
        self.n_spans = _count_spans(settings.n_frames, config.windows.length_s)
        if config.baseline_bins:
            weights = row_weights(np.arange(config.baseline_bins), (self.beside or self.main).freqs)
            self.register_buffer("baseline_rows", torch.tensor(weights, dtype=torch.float32), persistent=False)

    def usable(self, images: Tensor) -> Tensor:
        """`[batch, channels]`: 1 where a channel has any signal, else 0."""
        peaks = images[:, :, int(self.settings.with_stft)].flatten(2).amax(dim=2)
        return (peaks > math.log(self.floor) + _ABOVE_FLOOR).float()

    def _against_baseline(self, power: Tensor, baseline: Tensor | None) -> list[Tensor]:
        """The STFT's `[batch, channels, freqs, frames]` as a log ratio to the baseline, and where there is one."""
        if baseline is None:
            return [torch.zeros_like(power).flatten(0, 1)] * 2
        usual = (baseline * baseline) @ self.get_buffer("baseline_rows")
        has_baseline = (baseline.amax(dim=2) > 0).float()[..., None, None]
        change = ((power + self.floor) / (usual[..., None] + self.floor)).log() * has_baseline
        return [change.flatten(0, 1), (torch.ones_like(power) * has_baseline).flatten(0, 1)]

    def _from_shared_frames(self, centred: Tensor, baseline: Tensor | None) -> tuple[list[Tensor], list[Tensor]]:
        """Planes of power, and the others. The SST, the STFT, the coupling and the change share one pass."""
        flat = centred.flatten(0, 1)
        fourier = self.beside or self.main
        assert isinstance(fourier, STFT)
        spectra = fourier.spectra(flat)
        plain = fourier.to_rows(spectra.plain)
        powers = [self.main(flat) if self.beside else fourier.to_rows(spectra.power)]
        others = []
        if self.settings.with_stft:
            powers.append(plain)
        if self.settings.with_coupling:
            usable = (centred.abs().amax(dim=2) > FLAT_UV).float()
            by_span = fourier.to_rows(coupling_plane(spectra, usable, self.n_spans).flatten(0, 1))
            others.append(by_span[..., None].expand(-1, -1, -1, self.shape[2] // self.n_spans).flatten(2))
        if self.settings.with_baseline:
            others += self._against_baseline(plain.unflatten(0, centred.shape[:2]), baseline)
        return powers, others

    def forward(self, eeg: Tensor, baseline: Tensor | None = None) -> Tensor:
        """`baseline` is `[batch, channels, bins]`, as `signal.baseline` describes it."""
        if eeg.ndim != 3 or eeg.shape[2] != self.n_times:
            raise IctalError(f"The windows have shape {list(eeg.shape)}. Give [batch, channels, {self.n_times}].")
        with every_digit(eeg.device):
            centred = eeg - eeg.mean(dim=-1, keepdim=True)
            # One NaN spoils its channel's mean, so the whole channel turns flat and is left out.
            centred = torch.where(centred.isnan(), 0.0, centred)
            if self.needs_stft:
                powers, others = self._from_shared_frames(centred, baseline)
            else:
                powers = [self.main(centred.flatten(0, 1))]
                others = []
            if isinstance(self.short, STFT):
                powers.append(self.short.to_rows(self.short.spectra(centred.flatten(0, 1)).plain))
            planes = [(power + self.floor).log() for power in powers] + others
            return torch.cat(planes, dim=1).reshape(eeg.shape[0], eeg.shape[1], *self.shape)
