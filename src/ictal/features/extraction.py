"""From windows to named features, computed once per recording and cached."""

import inspect
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, get_type_hints

import numpy as np

from ictal.core.errors import IctalError, suggest
from ictal.core.parallel import in_threads
from ictal.core.schema import FeaturesConfig
from ictal.data.problems import announce
from ictal.features import measures, texture
from ictal.features.components import Part, Parts, Wave, share
from ictal.features.decompositions import DECOMPOSITIONS
from ictal.features.rational import gabor_envelope, pattern_mode, run_widths
from ictal.features.selection import CRITERIA, imf_criteria
from ictal.signal.cache import Cache, Job
from ictal.signal.cutting import Cutter, usable_channels
from ictal.signal.grid import window_samples
from ictal.signal.labelled import Windows
from ictal.signal.window_store import WindowStore, recording_positions, windows_key

# A measure is any public function of these modules, so adding one is writing one.
MEASURES: dict[str, Callable[..., Any]] = {
    name: function
    for module in (measures,)
    for name, function in inspect.getmembers(module, inspect.isfunction)
    if function.__module__ == module.__name__ and not name.startswith("_")
} | {"glcm": texture.glcm, "haralick": texture.haralick, "imf_criteria": imf_criteria}
LGBP_WIDTH = "lgbp_width"  # spans a whole recording, so the extractor computes it
_TAKES = {name: get_type_hints(function)["part"] for name, function in MEASURES.items()}
_BATCH_SAMPLES = 2**18
_LARGEST = float(np.finfo(np.float32).max)


def measure(spec: str, part: Part) -> dict[str, np.ndarray]:
    """Column name -> `[windows, channels]`."""
    name, *options = spec.split(":")
    if name not in MEASURES:
        raise IctalError(f"features.measures: there is no '{name}'. {suggest(name, [*MEASURES, LGBP_WIDTH])}")
    if not isinstance(part, _TAKES[name]):
        fitting = ", ".join(other for other, kind in _TAKES.items() if isinstance(part, kind))
        raise IctalError(f"features.measures: '{name}' does not fit this decomposition. These do: {fitting}.")
    result = MEASURES[name](part, *map(float, options))
    if isinstance(result, dict):
        return {f"{spec}_{key}": value for key, value in result.items()}
    return {spec: result}


class Extractor:
    """`[windows, channels, samples]` to `[windows, channels or 1, 1 + columns]`.

    The first value says whether the channel was usable.
    """

    def __init__(self, config: FeaturesConfig, sfreq: float, shape: tuple[int, int], fitted: dict[str, Any]) -> None:
        if config.decomposition not in DECOMPOSITIONS:
            hint = suggest(config.decomposition, DECOMPOSITIONS)
            raise IctalError(f"features.decomposition: there is no '{config.decomposition}'. {hint}")
        self.config = config
        self.sfreq = sfreq
        self.options = config.options | fitted
        known = list(inspect.signature(DECOMPOSITIONS[config.decomposition]).parameters)[1:]
        unknown = sorted(set(self.options) - set(known))
        if unknown:
            hint = suggest(unknown[0], known) if known else "It takes none."
            raise IctalError(f"features.options: {config.decomposition} has no option '{unknown[0]}'. {hint}")
        self.measures = [name for name in config.measures if name != LGBP_WIDTH]
        if config.select_imfs:
            self.measures.append(CRITERIA)
        try:  # a trial window finds bad settings before any work, and gives the names
            parts, usable = self._decompose(np.random.default_rng(0).standard_normal((1, *shape)))
            self.columns = list(self._measure(parts))
        except (ValueError, TypeError, IndexError, ZeroDivisionError) as error:
            cause = " ".join(str(error).split())[:200]
            raise IctalError(f"features: cannot be computed as set ({cause}). Check the options.") from error
        self.joins_channels = usable.shape[1] != shape[0]
        if LGBP_WIDTH in config.measures:
            if not all(isinstance(part, Wave) for part in parts.values()) or config.decomposition == "dwt":
                raise IctalError(f"features.measures: {LGBP_WIDTH} needs components as long as the window.")
            self.columns += [f"{name}/{LGBP_WIDTH}" for name in parts]

    def _decompose(self, windows: np.ndarray) -> tuple[Parts, np.ndarray]:
        """The chosen components, and which channels of each window are usable."""
        values = windows.astype(np.float64)
        usable = usable_channels(windows)
        if self.config.mean_channel:
            values = share(values.sum(axis=1, keepdims=True), usable.sum(axis=1)[:, None, None])
        if self.config.scale == "unit_range":
            values = share(values - values.min(axis=-1, keepdims=True), np.ptp(values, axis=-1, keepdims=True))
        parts = DECOMPOSITIONS[self.config.decomposition](Wave(values, self.sfreq), **self.options)
        unknown = sorted(set(self.config.components) - set(parts))
        if unknown:
            raise IctalError(f"features.components: there is no '{unknown[0]}'. {suggest(unknown[0], parts)}")
        if self.config.mean_channel or self.config.decomposition in ("multi_dmd", "texture"):
            usable = usable.max(axis=1, keepdims=True)
        return {name: parts[name] for name in self.config.components or parts}, usable

    def _measure(self, parts: Parts) -> dict[str, np.ndarray]:
        """By column name, `[windows, channels]`."""
        columns = {}
        for component, part in parts.items():
            for spec in self.measures:
                for name, values in measure(spec, part).items():
                    columns[f"{component}/{name}"] = values
        return columns

    def _stack(self, parts: Parts, usable: np.ndarray) -> np.ndarray:
        stacked = np.stack([usable, *self._measure(parts).values()], axis=-1) * usable[..., None]
        return np.nan_to_num(stacked).clip(-_LARGEST, _LARGEST)

    def __call__(self, windows: np.ndarray) -> np.ndarray:
        return self._stack(*self._decompose(windows))

    def of_recording(self, cutter: Cutter, positions: np.ndarray) -> Iterator[np.ndarray]:
        """The features of the windows at rising `positions`, in batches."""
        size = max(1, _BATCH_SAMPLES // (len(cutter.montage.names) * cutter.n_times))
        batches = cutter.batches(positions, size)
        if LGBP_WIDTH not in self.config.measures:
            yield from map(self, batches)
            return
        # The pattern's threshold is the whole recording's mean, so envelopes wait on disk for a second pass.
        with tempfile.TemporaryFile() as spool:
            others = []
            sums = np.zeros(1)
            for batch in batches:
                parts, usable = self._decompose(batch)
                envelopes = np.stack([gabor_envelope(p) for p in parts.values() if isinstance(p, Wave)], axis=2)
                np.save(spool, envelopes)
                others.append(self._stack(parts, usable))
                sums = sums + envelopes.mean(axis=-1).sum(axis=0)
            spool.seek(0)
            measured = np.concatenate(others)
            threshold = share(sums, measured[..., :1].sum(axis=0))
            modes = np.concatenate([pattern_mode(np.load(spool), threshold) for _ in others])
        follows = np.diff(positions, prepend=0) <= window_samples(cutter.signal, cutter.windows)[1]
        follows &= ~np.isin(positions, np.cumsum(cutter.segment_lengths))
        yield np.concatenate([measured, run_widths(modes, follows) * measured[..., :1]], axis=-1)


def extract(extractor: Extractor, windows: Windows, cache: Cache, rows: np.ndarray | None = None) -> WindowStore:
    """Cache the features of every recording, or of those that hold `rows`, on all cores."""
    settings = extractor.config.model_dump(include={"decomposition", "components", "scale", "mean_channel"})
    settings |= {"options": extractor.options, "columns": extractor.columns}
    recording_of_row = windows.table["recording"].to_numpy()
    if rows is not None:
        recording_of_row = recording_of_row[rows]
    wanted = set(np.unique(recording_of_row).tolist())
    jobs: dict[int, Job] = {}
    cache.contents(windows.recordings)
    for number, positions in recording_positions(windows).items():
        if number in wanted:
            cutter = windows.cutters[number]
            n_chans = 1 if extractor.joins_channels else len(cutter.montage.names)
            shape = (len(positions), n_chans, 1 + len(extractor.columns))
            piece = cache.piece("features", cutter, [settings, windows_key(cache, cutter, positions)], shape, "f4")
            jobs[number] = piece, partial(extractor.of_recording, cutter, positions)
    cache.build(list(jobs.values()), "features", in_threads)
    announce(windows.recordings)
    return WindowStore(windows, {number: piece for number, (piece, _) in jobs.items()})
