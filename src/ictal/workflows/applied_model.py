"""A stored model on somebody's labelled recordings: what testing it and tuning it have in common."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from ictal.base.errors import IctalError
from ictal.config.loading import Overrides, load_config
from ictal.config.schema import Config, DataConfig
from ictal.corpora.dataset import Data
from ictal.decisions.decision import Decision
from ictal.inference.runtime import OnnxModel
from ictal.pipeline.rows import Tested, scan_rows
from ictal.windows.labelled import Windows, load_windows

_WHOLE_RECORDINGS: Overrides = {"task.sample_s": {}, "task.before_onset_s": None, "windows.train_shifts": 1}


def applied_config(model: OnnxModel, overrides: Overrides) -> Config:
    """The model's own settings, with the user's way of reading labels, and perhaps other channels."""
    own = load_config(model.card.config.model_copy(update={"data": DataConfig()}), _WHOLE_RECORDINGS)
    config = load_config(own, overrides)
    if config.signal.channels != own.signal.channels:
        own = load_config(own, {"signal.channels": model.signal_with(config.signal.channels).channels})
    for section in Config.model_fields.keys() - {"data", "cache"}:
        if getattr(config, section) != getattr(own, section):
            raise IctalError(
                f"{model.name}: is finished, so '{section}' cannot be changed. "
                "Only data settings and signal.channels apply."
            )
    return config


@dataclass
class AppliedModel:
    """A stored model, and the windows that it would score in some labelled recordings."""

    model: OnnxModel
    config: Config
    windows: Windows

    @classmethod
    def read(cls, model: OnnxModel, data: Data, overrides: Overrides) -> "AppliedModel":
        """Cut `data` as `detect` would."""
        config = applied_config(model, overrides)
        cutter_for = partial(model.cutter, signal=config.signal)
        return cls(model, config, load_windows(config, data, to_train=False, cutter_for=cutter_for))

    def scan(self, decision: Decision | None = None, progress_folder: Path | None = None) -> Tested:
        """Every window's calibrated probabilities as `detect` computes them; with a `decision`, its events too."""
        kept = (progress_folder, self.model.key(self.config.signal, decision)) if progress_folder else None
        return scan_rows(self.model.piped(decision), self.windows, np.arange(len(self.windows.table)), kept=kept)
