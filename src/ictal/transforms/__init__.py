"""Time-frequency transforms: torch modules from signals `[..., n_times]` to power `[..., n_freqs, n_frames]`."""

from ictal.transforms.fourier import SST, STFT
from ictal.transforms.rational import RSTFT
from ictal.transforms.wavelet import CWT

__all__ = ["CWT", "RSTFT", "SST", "STFT"]
