"""A stored model on somebody's labelled recordings: what testing it and tuning it have in common."""

from dataclasses import dataclass

import numpy as np

from ictal.base.errors import IctalError
from ictal.base.terminal import progress
from ictal.base.threads import in_parallel, one_blas_thread, usable_cores
from ictal.config.loading import Overrides, load_config
from ictal.config.schema import Config, DataConfig
from ictal.corpora.dataset import Data
from ictal.deploy.runtime import OnnxModel
from ictal.recordings.montage import channel_names
from ictal.windows.labelled import Windows, load_windows

_WHOLE_RECORDINGS: Overrides = {"task.sample_s": {}, "task.before_onset_s": None, "windows.train_shifts": 1}


def site_config(model: OnnxModel, overrides: Overrides) -> Config:
    """The model's own settings, with the user's way of reading labels, and perhaps only some of its channels."""
    own = load_config(model.card.config.model_copy(update={"data": DataConfig()}), _WHOLE_RECORDINGS)
    config = load_config(own, overrides)
    if config.signal.channels != own.signal.channels:
        if not set(channel_names(config.signal.channels) or ["any"]) <= set(model.card.channels):
            raise IctalError(f"{model.name}: signal.channels must be among its own: {', '.join(model.card.channels)}.")
        own = load_config(own, {"signal.channels": config.signal.channels})
    for section in Config.model_fields.keys() - {"data", "cache"}:
        if getattr(config, section) != getattr(own, section):
            raise IctalError(
                f"{model.name}: is finished, so '{section}' cannot be changed. "
                "Only data settings and signal.channels apply."
            )
    return config


@dataclass
class Site:
    model: OnnxModel
    config: Config
    windows: Windows

    @classmethod
    def read(cls, model: OnnxModel, data: Data, overrides: Overrides) -> "Site":
        config = site_config(model, overrides)
        windows = load_windows(config, data, to_train=False)
        windows.cutters = [model.cutter(recording, config.signal) for recording in windows.recordings]
        return cls(model, config, windows)

    def score(self) -> tuple[np.ndarray, np.ndarray]:
        """For every window, its calibrated score exactly as `detect` computes it, and whether it had signal."""
        positions = self.windows.table["position"].to_numpy()
        parts, cores = self.windows.by_recording(np.arange(len(positions))), usable_cores()
        at_once = max(1, min(cores, len(parts)))

        def work(part: tuple[int, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
            cutter, threads = self.windows.cutters[part[0]], -(-cores // at_once)
            return self.model.score_recording(cutter, positions[part[1]], threads, bar.update)

        with one_blas_thread(), progress(None, "scoring", total=len(positions), unit="window", delay=2) as bar:
            scores, has_signal = map(np.concatenate, zip(*in_parallel(work, parts, at_once), strict=True))
        return scores, has_signal
