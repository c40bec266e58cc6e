"""A stored model on somebody's labelled recordings: what testing it and tuning it have in common."""

import math
from dataclasses import dataclass

import numpy as np

from ictal.base.errors import IctalError
from ictal.base.terminal import progress
from ictal.base.threads import in_parallel, one_blas_thread, usable_cores
from ictal.config.loading import Overrides, load_config
from ictal.config.schema import Config, DataConfig
from ictal.corpora.dataset import Data
from ictal.inference.runtime import OnnxModel
from ictal.recordings.problems import announce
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
        windows = load_windows(config, data, to_train=False)
        windows.cutters = [model.cutter(recording, config.signal) for recording in windows.recordings]
        return cls(model, config, windows)

    def score(self) -> np.ndarray:
        """For every window, its calibrated score exactly as `detect` computes it; NaN where it is not usable."""
        positions = self.windows.table["position"].to_numpy()
        parts = self.windows.by_recording(np.arange(len(positions)))
        at_once = max(1, min(usable_cores(), len(parts)))
        threads = math.ceil(usable_cores() / at_once)

        def work(part: tuple[int, np.ndarray]) -> np.ndarray:
            number, rows = part
            scores = []
            for _, own in self.model.scored_batches(self.windows.cutters[number], positions[rows], threads):
                scores.append(own)
                bar.update(len(own))
            return np.concatenate(scores)

        with one_blas_thread(), progress(None, "scoring", total=len(positions), unit="window", delay=2) as bar:
            scores = np.concatenate([np.zeros(0), *in_parallel(work, parts, at_once)])
        announce(self.windows.recordings)
        return scores
