"""`ictal prepare`: the preprocessing stage alone."""

from pathlib import Path

from ictal.config.loading import ConfigLike, Overrides, load_config
from ictal.datasets.loading import DataInput
from ictal.preprocessing.cache import Cache
from ictal.preprocessing.preprocessor import Preprocessor
from ictal.preprocessing.windows import load_windows
from ictal.utils.errors import require_torch
from ictal.utils.files import PathLike
from ictal.utils.terminal import log


def prepare(
    config: ConfigLike,
    data: DataInput,
    *,
    features_to: PathLike | None = None,
    overrides: Overrides = None,
    overwrite: bool = False,
) -> Path:
    """Run the preprocessing stage alone. `evaluate` and `train` do this themselves when they need to.

    Args:
        config: A shipped config's name, a YAML path, a mapping, or what `load_config` returned.
        data: A path, a `Recording`, or a list of either.
        features_to: For a feature method, also write its features to this CSV file.
        overrides: Config values by dotted key.
        overwrite: Replace `features_to`.

    Returns:
        The cache's folder, which now holds the config's signals, images or features.

    Example:
        >>> ictal.prepare("detection", "my-eeg").name
        'v2'
    """
    without_sets = {"split.name": "auto", "split.validation_patients": [], "split.refit": False}
    settings = load_config(load_config(config, overrides), without_sets)  # the cache serves any split
    windows = load_windows(settings, data)
    cache = Cache(settings.cache)
    if features_to or settings.features:
        from ictal.features.table import prepare_features, write_feature_table

        if features_to:
            write_feature_table(Path(features_to), settings, windows, cache, overwrite)
        prepare_features(settings, windows, cache)
        return cache.root
    preprocessor = Preprocessor(settings, windows, cache)
    device = "cpu"
    log.info("Cache: %s", cache.describe_need(preprocessor.n_bytes, preprocessor.kind))
    if preprocessor.kind == "images":
        require_torch("Making images")
        from ictal.training.devices import choose_hardware

        device = str(choose_hardware(settings).device)
    preprocessor.run(device)
    return cache.root
