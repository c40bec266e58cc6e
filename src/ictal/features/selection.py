"""Hybrid IMF selection (Karabiber Cura 2021): four rankings vote, on training windows only."""

import numpy as np
from scipy.special import stdtr

from ictal.features.components import TINY, Wave, normalised, share
from ictal.features.measures import energy

CRITERIA = "imf_criteria"


def imf_criteria(part: Wave) -> dict[str, np.ndarray]:
    """How well a component stands for its window, four ways. Larger is better in each."""
    if part.original is None:
        raise ValueError("IMF selection needs the emd, eemd, memd or hvd decomposition")
    own = part.values - part.values.mean(axis=-1, keepdims=True)
    whole = part.original.values - part.original.values.mean(axis=-1, keepdims=True)
    own_spectrum = normalised(part.spectrum.power)
    whole_spectrum = normalised(part.original.spectrum.power)
    log_ratio = np.log((whole_spectrum + TINY) / (own_spectrum + TINY))
    n_times = own.shape[-1]
    t = share(part.values.mean(axis=-1), own.std(axis=-1, ddof=1) / np.sqrt(n_times))
    return {
        "energy": energy(part),
        "correlation": share((own * whole).mean(axis=-1), own.std(axis=-1) * whole.std(axis=-1)),
        "closeness": -(whole_spectrum * log_ratio).sum(axis=-1),  # Kullback-Leibler distance
        "p_value": 2 * stdtr(n_times - 1, -np.abs(t)) * (energy(part) > 0),  # of a zero mean
    }


def select_components(criteria: np.ndarray, columns: list[str], count: int) -> list[str]:
    """The `count` components most often ranked first in `criteria[observations, columns]`."""
    components = list(dict.fromkeys(column.split("/")[0] for column in columns))
    firsts = criteria.reshape(len(criteria), len(components), -1).argmax(axis=1)
    votes = np.bincount(firsts.ravel(), minlength=len(components))
    return [components[at] for at in np.argsort(-votes, kind="stable")[:count]]
