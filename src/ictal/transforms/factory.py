"""The transform that a config names."""

import torch

from ictal.config.schema import TransformConfig
from ictal.transforms.base import Transform, has_cupy_gpu
from ictal.transforms.fourier import SST, STFT
from ictal.transforms.own import OwnTransform
from ictal.transforms.rational_image import RSTFT
from ictal.transforms.wavelet import CWT

_GRID = {"fmin", "fmax", "n_freqs", "n_frames"}
TRANSFORMS: dict[str, tuple[type[Transform], set[str]]] = {  # name -> class, and the settings that it takes
    "sst": (SST, _GRID | {"freq_scale", "taper", "taper_s", "oversampling"}),
    "stft": (STFT, _GRID | {"freq_scale", "taper", "taper_s", "oversampling"}),
    "cwt": (CWT, _GRID),
    "rstft": (RSTFT, _GRID | {"pole", "taper", "taper_s"}),
}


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
