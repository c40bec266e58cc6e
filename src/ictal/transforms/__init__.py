"""Time-frequency transforms: torch modules from `[..., n_times]` to power `[..., n_freqs, n_frames]`."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ictal.transforms.fourier import SST, STFT
    from ictal.transforms.rational_image import RSTFT
    from ictal.transforms.wavelet import CWT

__all__ = ["CWT", "RSTFT", "SST", "STFT"]
_MODULES = {"SST": "fourier", "STFT": "fourier", "CWT": "wavelet", "RSTFT": "rational_image"}


def __getattr__(name: str) -> Any:
    """Imported on first use, so that the NumPy parts of this package do not load torch."""
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
