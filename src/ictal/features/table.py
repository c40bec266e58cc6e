"""Cached features as a matrix with named columns, pooled over channels or not."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from ictal.core.errors import IctalError
from ictal.core.files import refuse_existing
from ictal.core.schema import Config, FeaturesConfig
from ictal.core.spreadsheet import write_csv
from ictal.features.components import Wave, share
from ictal.features.extraction import Extractor, extract
from ictal.features.selection import CRITERIA, select_components
from ictal.features.texture import fit_channel_texture
from ictal.signal.cache import Cache
from ictal.signal.labelled import Windows
from ictal.signal.window_store import WindowStore

_FITTING_WINDOWS = 400
_BLOCK_ROWS = 1024


@dataclass(frozen=True)
class FeatureTable:
    """The columns of the cache that a fold uses."""

    store: WindowStore
    channels: tuple[str, ...]
    columns: dict[str, int]  # name -> place in the store
    pool: str
    fitted: dict[str, object]  # what was learnt from the training windows

    def by_channel(self, rows: np.ndarray, picks: Sequence[int] | None = None) -> tuple[np.ndarray, np.ndarray]:
        """`[rows, channels, columns]`, an unusable channel holding the others' mean; and which are usable."""
        stored = self.store[rows]
        if picks is not None:
            stored = stored[:, list(picks)]
        values = stored[..., list(self.columns.values())].astype(np.float64)
        usable = stored[..., :1] > 0
        mean = share(values.sum(axis=1, keepdims=True), usable.sum(axis=1, keepdims=True))
        return np.where(usable, values, mean), usable

    def has_signal(self, rows: np.ndarray) -> np.ndarray:
        """Whether each row has a usable channel."""
        result = np.zeros(len(rows), bool)
        for first in range(0, len(rows), _BLOCK_ROWS):
            block = slice(first, first + _BLOCK_ROWS)
            result[block] = self.store[rows[block]][..., 0].any(axis=1)
        return result

    def __getitem__(self, rows: np.ndarray) -> np.ndarray:
        return self.by_channel(rows)[0].astype(np.float32)

    def names(self) -> list[str]:
        """Of the columns of `matrix`."""
        prefixes = {"none": self.channels, "mean": ["mean"], "stats": ["mean", "max", "std"]}[self.pool]
        if len(self.channels) == 1:
            return list(self.columns)
        return [f"{prefix}/{column}" for prefix in prefixes for column in self.columns]

    def matrix(self, rows: np.ndarray, picks: Sequence[int] | None = None) -> np.ndarray:
        """`[rows, names]`, from all channels or from `picks`."""
        blocks = []
        for block in np.array_split(rows, len(rows) // _BLOCK_ROWS + 1):
            values, usable = self.by_channel(block, picks)
            if self.pool == "none" or values.shape[1] == 1:
                blocks.append(values.reshape(len(block), -1))
            elif self.pool == "mean":
                blocks.append(values.mean(axis=1))
            else:
                spread = np.sqrt(share(values.var(axis=1) * values.shape[1], usable.sum(axis=1)))
                blocks.append(np.concatenate([values.mean(axis=1), values.max(axis=1), spread], axis=1))
        return np.concatenate(blocks)


def _fit_texture(windows: Windows, sample: np.ndarray, sfreq: float) -> dict[str, object]:
    """The texture's row order and white level, from a `sample` of training rows."""
    positions = windows.table["position"].to_numpy()
    batches: list[np.ndarray] = []
    for number, rows in windows.by_recording(sample):
        batches += windows.cutters[number].batches(positions[rows])
    return fit_channel_texture(Wave(np.concatenate(batches), sfreq))


def feature_table(
    config: Config,
    features: FeaturesConfig,
    windows: Windows,
    cache: Cache,
    train: np.ndarray | None = None,
    needed: np.ndarray | None = None,
) -> FeatureTable:
    """The features of the `needed` rows (default: all). Whatever must be fitted sees only `train`."""
    fitted: dict[str, object] = {}
    sample = np.zeros(0, int)
    if train is not None:
        sample = np.sort(np.random.default_rng(0).permutation(train)[:_FITTING_WINDOWS])
    if features.decomposition == "texture" and len(sample):
        fitted = _fit_texture(windows, sample, config.signal.sfreq)
    shape = (len(windows.channels), windows.cutters[0].n_times)
    extractor = Extractor(features, config.signal.sfreq, shape, fitted)
    store = extract(extractor, windows, cache, needed)
    places = {name: at for at, name in enumerate(extractor.columns, 1)}
    criteria = {name: at for name, at in places.items() if f"/{CRITERIA}" in name}
    columns = {name: at for name, at in places.items() if name not in criteria}
    if features.select_imfs and len(sample):
        stored = store[sample]
        votes = stored[stored[..., 0] > 0][:, list(criteria.values())]
        chosen = select_components(votes, list(criteria), features.select_imfs)
        columns = {name: at for name, at in columns.items() if name.split("/")[0] in chosen}
        fitted = {"components": chosen}
    channels = ("all",) if extractor.joins_channels else windows.channels
    return FeatureTable(store, channels, columns, features.pool, fitted)


def prepare_features(config: Config, windows: Windows, cache: Cache) -> None:
    """Fill the cache with what does not depend on a fold."""
    if config.features and config.features.decomposition != "texture":  # its row order is fitted in each fold
        feature_table(config, config.features, windows, cache)


def write_feature_table(path: Path, config: Config, windows: Windows, cache: Cache, overwrite: bool) -> None:
    """A row per usable window. Nothing is fitted, so every IMF is there and texture rows are in montage order."""
    if config.features is None:
        raise IctalError("This config makes images, not features. Use one with a 'features' section.")
    refuse_existing(path, overwrite)
    table = feature_table(config, config.features, windows, cache)

    rows = np.flatnonzero(windows.table["scored"])

    def of_recording(number: int, rows: np.ndarray) -> pd.DataFrame:
        description = windows.describe(rows)
        return pd.concat(
            [description, pd.DataFrame(table.matrix(rows).astype(np.float32), columns=table.names())], axis=1
        )

    with_signal = rows[table.has_signal(rows)]
    write_csv(path, (of_recording(number, own) for number, own in windows.by_recording(with_signal)))
