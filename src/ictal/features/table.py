"""The feature matrix that a classifier is given: cached features, selected for one fold and pooled over channels.

Whatever is fitted here, which is the choice of IMFs and the texture's options, is fitted to training windows only.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from ictal.config.schema import Config, FeaturesConfig
from ictal.features.components import Wave, safe_divide
from ictal.features.extraction import IMF_CRITERIA, FeatureExtractor, extract
from ictal.features.texture import fit_channel_texture
from ictal.preprocessing.cache import Cache
from ictal.preprocessing.stores import WindowStore
from ictal.preprocessing.windows import Windows
from ictal.utils.errors import IctalError
from ictal.utils.files import refuse_existing
from ictal.utils.spreadsheet import write_csv

_FITTING_WINDOWS = 400
_BLOCK_ROWS = 1024


def _in_blocks(rows: np.ndarray) -> list[np.ndarray]:
    """Split `rows`, so that the features of all channels are never in memory for all of them at once."""
    return np.array_split(rows, len(rows) // _BLOCK_ROWS + 1)


@dataclass(frozen=True)
class FeatureTable:
    """A view of the cached features with the columns that one fold uses. `rows` index the table of windows."""

    store: WindowStore
    channels: tuple[str, ...]
    columns: dict[str, int]  # each column's index in the store, by name
    pool: str  # `features.pool`
    fitted: dict[str, object]  # what was fitted to the training windows, for the model card

    def by_channel(self, rows: np.ndarray, picks: Sequence[int] | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Return the features `[rows, channels, columns]`, and the mask of usable channels, `[rows, channels, 1]`.

        An unusable channel is filled with the mean of the usable ones. `picks` selects channels by index.
        """
        stored = self.store[rows]
        if picks is not None:
            stored = stored[:, list(picks)]
        values = stored[..., list(self.columns.values())].astype(np.float64)
        usable = stored[..., :1] > 0
        mean = safe_divide(values.sum(axis=1, keepdims=True), usable.sum(axis=1, keepdims=True))
        return np.where(usable, values, mean), usable

    def has_signal(self, rows: np.ndarray) -> np.ndarray:
        """Return whether each of the `rows` has a usable channel, `[rows]`."""
        return np.concatenate([self.store[block][..., 0].any(axis=1) for block in _in_blocks(rows)])

    def __getitem__(self, rows: np.ndarray) -> np.ndarray:
        """Return the features of `rows` for a network, as float32 `[rows, channels, columns]`."""
        return self.by_channel(rows)[0].astype(np.float32)

    def names(self) -> list[str]:
        """Return the names of the columns of `matrix`, such as `max/raw/variance` or `F7-T7/raw/variance`."""
        if len(self.channels) == 1:
            return list(self.columns)
        prefixes = {"none": self.channels, "mean": ["mean"], "stats": ["mean", "max", "std"]}[self.pool]
        return [f"{prefix}/{column}" for prefix in prefixes for column in self.columns]

    def matrix(self, rows: np.ndarray, picks: Sequence[int] | None = None) -> np.ndarray:
        """Return the features `[rows, len(names())]`, pooled over all channels or over the channels `picks`.

        `pool` is `"none"` to keep each channel's features, `"mean"` for their mean, and `"stats"` for their mean,
        maximum and standard deviation. Only usable channels count.
        """
        blocks = []
        for block in _in_blocks(rows):
            values, usable = self.by_channel(block, picks)
            if self.pool == "none" or values.shape[1] == 1:
                blocks.append(values.reshape(len(block), -1))
            elif self.pool == "mean":
                blocks.append(values.mean(axis=1))
            else:
                std = np.sqrt(safe_divide(values.var(axis=1) * values.shape[1], usable.sum(axis=1)))
                blocks.append(np.concatenate([values.mean(axis=1), values.max(axis=1), std], axis=1))
        return np.concatenate(blocks)


def _fit_texture(windows: Windows, sample: np.ndarray, sfreq: float) -> dict[str, object]:
    """Fit the texture's row order and white level to a `sample` of training rows."""
    positions = windows.table["position"].to_numpy()
    batches: list[np.ndarray] = []
    for recording, rows in windows.by_recording(sample):
        batches += windows.cutters[recording].batches(positions[rows])
    return fit_channel_texture(Wave(np.concatenate(batches), sfreq))


def select_components(criteria: np.ndarray, columns: list[str], count: int) -> list[str]:
    """Return the names of the `count` components that rank first most often (Karabiber Cura 2021).

    `criteria` is `[observations, columns]`, with the `imf_criteria` of each component in turn. Each criterion of each
    observation gives one vote.
    """
    components = list(dict.fromkeys(column.split("/")[0] for column in columns))
    winners = criteria.reshape(len(criteria), len(components), -1).argmax(axis=1)
    votes = np.bincount(winners.ravel(), minlength=len(components))
    return [components[index] for index in np.argsort(-votes, kind="stable")[:count]]


def feature_table(
    config: Config,
    features: FeaturesConfig,
    windows: Windows,
    cache: Cache,
    train: np.ndarray | None = None,
    needed: np.ndarray | None = None,
) -> FeatureTable:
    """Return the features of the `needed` rows (by default all), and compute those that the cache lacks.

    IMF selection and the texture's options are fitted to up to 400 of the `train` rows. Without `train` nothing is
    fitted.
    """
    fitted: dict[str, object] = {}
    sample = np.zeros(0, int)
    if train is not None:
        sample = np.sort(np.random.default_rng(0).permutation(train)[:_FITTING_WINDOWS])
    if features.decomposition == "texture" and len(sample):
        fitted = _fit_texture(windows, sample, config.signal.sfreq)
    shape = (len(windows.channels), windows.cutters[0].n_times)
    extractor = FeatureExtractor(features, config.signal.sfreq, shape, fitted)
    store = extract(extractor, windows, cache, needed)
    indices = {name: index for index, name in enumerate(extractor.columns, 1)}
    criteria = {name: index for name, index in indices.items() if f"/{IMF_CRITERIA}" in name}
    columns = {name: index for name, index in indices.items() if name not in criteria}
    if features.select_imfs and len(sample):
        stored = store[sample]
        observations = stored[stored[..., 0] > 0][:, list(criteria.values())]
        chosen = select_components(observations, list(criteria), features.select_imfs)
        columns = {name: index for name, index in columns.items() if name.split("/")[0] in chosen}
        fitted = {"components": chosen}
    channels = ("all",) if extractor.joins_channels else windows.channels
    return FeatureTable(store, channels, columns, features.pool, fitted)


def prepare_features(config: Config, windows: Windows, cache: Cache) -> None:
    """Fill the cache with the features of all windows, unless the features depend on the fold."""
    if config.features and config.features.decomposition != "texture":  # the texture depends on the fold
        feature_table(config, config.features, windows, cache)


def write_feature_table(path: Path, config: Config, windows: Windows, cache: Cache, overwrite: bool) -> None:
    """Write a CSV file with the description and the features of each usable window.

    Nothing is fitted, so every IMF is included and the texture's rows are in the montage's order.
    """
    if config.features is None:
        raise IctalError("This config makes images, not features. Use one with a 'features' section.")
    refuse_existing(path, overwrite)
    table = feature_table(config, config.features, windows, cache)
    scored = np.flatnonzero(windows.table["scored"])

    def describe_with_features(rows: np.ndarray) -> pd.DataFrame:
        features = pd.DataFrame(table.matrix(rows).astype(np.float32), columns=table.names())
        return pd.concat([windows.describe(rows), features], axis=1)

    by_recording = windows.by_recording(scored[table.has_signal(scored)])
    write_csv(path, (describe_with_features(rows) for _, rows in by_recording))
