"""Feature extraction: each window is decomposed, each component is measured, and the result is cached by recording.

A feature's column is named `<component>/<measure>`, such as `imf1/energy` or `raw/hjorth_mobility`.
"""

import inspect
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, cast, get_type_hints

import numpy as np

from ictal.config.schema import FeaturesConfig
from ictal.data.problems import log_new_problems
from ictal.features import measures
from ictal.features.components import Component, Components, Wave, safe_divide
from ictal.features.decompositions import DECOMPOSITIONS
from ictal.features.rational import gabor_envelope, pattern_mode, run_widths
from ictal.preprocessing.cache import Cache, Job
from ictal.preprocessing.stores import WindowStore, recording_positions, windows_key
from ictal.preprocessing.timeline import WindowCutter, usable_channels
from ictal.preprocessing.window_grid import window_samples
from ictal.preprocessing.windows import Windows
from ictal.utils.errors import IctalError, suggest_name

MEASURES: dict[str, Callable[..., Any]] = {
    name: function
    for name, function in inspect.getmembers(measures, inspect.isfunction)
    if function.__module__ == measures.__name__ and not name.startswith("_")
}
IMF_CRITERIA = "imf_criteria"
LGBP_WIDTH = "lgbp_width"  # this measure needs a whole recording, so `Extractor.extract_recording` computes it
_ACCEPTED_TYPES = {name: get_type_hints(function)["component"] for name, function in MEASURES.items()}
_BATCH_SAMPLES = 2**18
_FLOAT32_MAX = float(np.finfo(np.float32).max)


def measure(spec: str, component: Component) -> dict[str, np.ndarray]:
    """Apply a measure, such as `"variance"` or `"higuchi:8"`, and return `[windows, channels]` by column name."""
    name, *options = spec.split(":")
    if name not in MEASURES:
        raise IctalError(f"features.measures: there is no '{name}'. {suggest_name(name, [*MEASURES, LGBP_WIDTH])}")
    if not isinstance(component, _ACCEPTED_TYPES[name]):
        fitting = ", ".join(other for other, kind in _ACCEPTED_TYPES.items() if isinstance(component, kind))
        raise IctalError(f"features.measures: '{name}' does not fit this decomposition. These do: {fitting}.")
    result = MEASURES[name](component, *map(float, options))
    if isinstance(result, dict):
        return {f"{spec}_{key}": value for key, value in result.items()}
    return {spec: result}


class FeatureExtractor:
    """Computes features `[windows, channels, 1 + n_columns]` from EEG `[windows, channels, samples]` in µV.

    The first value of a channel is 1 if the channel is usable. An unusable channel is all zeros.

    Args:
        config: The decomposition, its options and the measures.
        sfreq: The sampling rate in Hz.
        shape: A window's channels and samples.
        fitted: Options of the decomposition that were fitted to the training windows.

    Attributes:
        columns: The names of the `n_columns` features.
        joins_channels: Whether the method merges the channels, so that the result has only one.
    """

    def __init__(self, config: FeaturesConfig, sfreq: float, shape: tuple[int, int], fitted: dict[str, Any]) -> None:
        if config.decomposition not in DECOMPOSITIONS:
            hint = suggest_name(config.decomposition, DECOMPOSITIONS)
            raise IctalError(f"features.decomposition: there is no '{config.decomposition}'. {hint}")
        self.config = config
        self.sfreq = sfreq
        self.options = config.options | fitted
        known = list(inspect.signature(DECOMPOSITIONS[config.decomposition]).parameters)[1:]
        unknown = sorted(set(self.options) - set(known))
        if unknown:
            hint = suggest_name(unknown[0], known) if known else "It takes none."
            raise IctalError(f"features.options: {config.decomposition} has no option '{unknown[0]}'. {hint}")
        self.measures = [name for name in config.measures if name != LGBP_WIDTH]
        if config.select_imfs:
            self.measures.append(IMF_CRITERIA)
        try:  # a random window reveals bad settings before any real work, and gives the column names
            components, usable = self._decompose(np.random.default_rng(0).standard_normal((1, *shape)))
            self.columns = list(self._measure(components))
        except (ValueError, TypeError, IndexError, ZeroDivisionError) as error:
            cause = " ".join(str(error).split())[:200]
            raise IctalError(f"features: cannot be computed as set ({cause}). Check the options.") from error
        self.joins_channels = usable.shape[1] != shape[0]
        if LGBP_WIDTH in config.measures:
            are_waves = all(isinstance(component, Wave) for component in components.values())
            if not are_waves or config.decomposition == "dwt":
                raise IctalError(f"features.measures: {LGBP_WIDTH} needs components as long as the window.")
            self.columns += [f"{name}/{LGBP_WIDTH}" for name in components]

    def _decompose(self, windows: np.ndarray) -> tuple[Components, np.ndarray]:
        """Return the components that the config selects, and the mask of usable channels, `[windows, channels]`."""
        values = windows.astype(np.float64)
        usable = usable_channels(windows)
        if self.config.mean_channel:
            values = safe_divide(values.sum(axis=1, keepdims=True), usable.sum(axis=1)[:, None, None])
        if self.config.scale == "unit_range":
            values = safe_divide(values - values.min(axis=-1, keepdims=True), np.ptp(values, axis=-1, keepdims=True))
        components = DECOMPOSITIONS[self.config.decomposition](Wave(values, self.sfreq), **self.options)
        unknown = sorted(set(self.config.components) - set(components))
        if unknown:
            raise IctalError(f"features.components: there is no '{unknown[0]}'. {suggest_name(unknown[0], components)}")
        if self.config.mean_channel or self.config.decomposition in ("multi_dmd", "texture"):
            usable = usable.max(axis=1, keepdims=True)
        return {name: components[name] for name in self.config.components or components}, usable

    def _measure(self, components: Components) -> dict[str, np.ndarray]:
        """Apply every measure to every component, and return `[windows, channels]` by column name."""
        columns = {}
        for component_name, component in components.items():
            for spec in self.measures:
                for name, values in measure(spec, component).items():
                    columns[f"{component_name}/{name}"] = values
        return columns

    def _stack(self, components: Components, usable: np.ndarray) -> np.ndarray:
        stacked = np.stack([usable, *self._measure(components).values()], axis=-1) * usable[..., None]
        return np.nan_to_num(stacked).clip(-_FLOAT32_MAX, _FLOAT32_MAX)

    def __call__(self, windows: np.ndarray) -> np.ndarray:
        """Return the features of `windows`, except for the LGBP width, which needs a whole recording."""
        return self._stack(*self._decompose(windows))

    def extract_recording(self, cutter: WindowCutter, positions: np.ndarray) -> Iterator[np.ndarray]:
        """Yield, in batches, the features of the windows of one recording at the ascending `positions`."""
        batch_size = max(1, _BATCH_SAMPLES // (len(cutter.montage.names) * cutter.n_times))
        batches = cutter.batches(positions, batch_size)
        if LGBP_WIDTH not in self.config.measures:
            yield from map(self, batches)
            return
        # The pattern's threshold is the mean over the recording, so envelopes are kept on disk for a second pass.
        with tempfile.TemporaryFile() as spool:
            other_features = []
            envelope_sums = np.zeros(1)
            for batch in batches:
                components, usable = self._decompose(batch)
                envelopes = np.stack([gabor_envelope(cast(Wave, wave)) for wave in components.values()], axis=2)
                np.save(spool, envelopes)
                other_features.append(self._stack(components, usable))
                envelope_sums = envelope_sums + envelopes.mean(axis=-1).sum(axis=0)
            spool.seek(0)
            measured = np.concatenate(other_features)
            threshold = safe_divide(envelope_sums, measured[..., :1].sum(axis=0))
            modes = np.concatenate([pattern_mode(np.load(spool), threshold) for _ in other_features])
        follows = np.diff(positions, prepend=0) <= window_samples(cutter.signal, cutter.windows)[1]
        follows &= ~np.isin(positions, np.cumsum(cutter.segment_lengths))
        yield np.concatenate([measured, run_widths(modes, follows) * measured[..., :1]], axis=-1)


def extract(extractor: FeatureExtractor, windows: Windows, cache: Cache, rows: np.ndarray | None = None) -> WindowStore:
    """Compute on all cores the features that the cache lacks, and return a store that reads them.

    With `rows`, only the recordings that contain those rows of `windows.table` are included.
    """
    settings = extractor.config.model_dump(include={"decomposition", "components", "scale", "mean_channel"})
    settings |= {"options": extractor.options, "columns": extractor.columns}
    recording_of_row = windows.table["recording"].to_numpy()
    if rows is not None:
        recording_of_row = recording_of_row[rows]
    wanted = set(np.unique(recording_of_row).tolist())
    jobs: dict[int, Job] = {}
    cache.contents(windows.recordings)
    for recording, positions in recording_positions(windows).items():
        if recording in wanted:
            cutter = windows.cutters[recording]
            n_chans = 1 if extractor.joins_channels else len(cutter.montage.names)
            shape = (len(positions), n_chans, 1 + len(extractor.columns))
            piece = cache.piece("features", cutter, [settings, windows_key(cache, cutter, positions)], shape, "f4")
            jobs[recording] = piece, partial(extractor.extract_recording, cutter, positions)
    cache.build(jobs.values(), "features", in_processes=False)
    log_new_problems(windows.recordings)
    return WindowStore.by_recording(windows, {recording: piece for recording, (piece, _) in jobs.items()})
