"""Seizure detection and prediction from EEG. Research software, not a medical device.

The names in `__init__.pyi`, and those of `ictal.transforms`, are the public API; everything else is private.
"""

from typing import Any

import lazy_loader

from ictal.utils.errors import require_torch

# Each is imported on first use: `ictal --help` and `ictal detect` must not wait for torch.
_import, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> Any:
    if name in ("Classifier", "DataModule", "check"):
        require_torch(f"ictal.{name}")
    return _import(name)
