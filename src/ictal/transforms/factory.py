"""The transform that a config names: one of ours, or the user's own."""

import numpy as np
import torch
from torch import Tensor

from ictal.core.errors import IctalError
from ictal.core.parts import make_part, require_shape, tried
from ictal.core.schema import TransformConfig
from ictal.transforms.base import Transform, has_cupy_gpu
from ictal.transforms.fourier import SST, STFT
from ictal.transforms.rational_image import RSTFT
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
        self.part = make_part(_KEY, config.name, {"sfreq": sfreq, "n_times": n_times, **grid}, config.options)
        self.freqs = np.linspace(config.fmin, config.fmax, config.n_freqs, endpoint=False)
        if len(getattr(self.part, "freqs", ())) == config.n_freqs:
            self.freqs = np.asarray(self.part.freqs, float)

        contract = f"It must map signals [n, {n_times}] to power [n, {config.n_freqs}, {config.n_frames}], from 0 up."
        signals = 30 * torch.randn(3, n_times, generator=torch.Generator().manual_seed(0))
        power = tried(_KEY, config.name, contract, lambda: self.part(signals))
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
