"""How much each training window counts."""

from collections import defaultdict

import numpy as np

from ictal.core.schema import Config
from ictal.data.spans import within
from ictal.signal.labelled import Windows

_POSTICTAL_SHARE = 0.5
_FULL_SHARE_S = 40.0


def nested_shares(*levels: np.ndarray) -> np.ndarray:
    """Weights that sum to 1. The first level's groups share alike, then the next level's within each, and so on."""
    weights = np.ones(len(levels[0]))
    groups = np.zeros(len(levels[0]), np.int64)
    for level in levels:
        members = np.unique(level, return_inverse=True)[1]
        pairs = groups * (members.max() + 1) + members  # a number for each group and member of it
        _, firsts, finer = np.unique(pairs, return_index=True, return_inverse=True)
        n_members = np.bincount(groups[firsts])
        weights /= n_members[groups]
        groups = finer
    return weights / np.bincount(groups)[groups]


def _is_postictal(windows: Windows, rows: np.ndarray) -> np.ndarray:
    """For each of the sorted `rows`: whether it may lie in the two minutes after a seizure."""
    middles = (windows.table["start_s"] + windows.table["end_s"]).to_numpy() / 2
    parts = []
    for number, own in windows.by_recording(rows):
        parts.append(within(middles[own], windows.postictal[windows.facts[number].name].possible))
    return np.concatenate(parts)


def _by_length_of_seizures(
    weights: np.ndarray, windows: Windows, recordings: np.ndarray, labels: np.ndarray
) -> np.ndarray:
    """A patient with only a few seconds of seizure counts for less, or those would be learnt by heart."""
    seizure_s: dict[str, float] = defaultdict(float)
    for number in np.unique(recordings):
        facts = windows.facts[number]
        seizure_s[facts.patient] += sum(end_s - start_s for start_s, end_s in facts.seizures or [])
    shares = np.array([min(1.0, seizure_s[facts.patient] / _FULL_SHARE_S) for facts in windows.facts])
    is_seizure = (labels == 1) & (shares[recordings] > 0)
    if not is_seizure.any():
        return weights
    scaled = weights[is_seizure] * shares[recordings[is_seizure]]
    weights[is_seizure] = scaled * weights[is_seizure].sum() / scaled.sum()
    return weights


def _by_source(windows: Windows, rows: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Classes count alike. The first is split into post-ictal and ordinary EEG, and the ordinary by source.

    Within each part people count alike, and a person's recordings too, so that short seizures have their say.
    """
    recordings = windows.table["recording"].to_numpy()[rows]
    people = np.unique([facts.patient for facts in windows.facts], return_inverse=True)[1][recordings]
    sources = np.unique([facts.source for facts in windows.facts], return_inverse=True)[1][recordings]
    postictal = (labels == 0) & _is_postictal(windows, rows)
    ordinary = (labels == 0) & ~postictal
    source_if_ordinary = np.where(ordinary, sources, 0)
    recording_if_seizure = np.where(labels > 0, recordings, 0)
    weights = nested_shares(labels, postictal, source_if_ordinary, people, recording_if_seizure)
    weights = _by_length_of_seizures(weights, windows, recordings, labels)
    if postictal.any() and ordinary.any():
        # An even split would show a whole corpus's few post-ictal minutes over and over.
        share = min(_POSTICTAL_SHARE, np.sqrt(postictal.sum() / ordinary.sum()))
        weights[postictal] *= 2 * share
        weights[ordinary] *= 2 * (1 - share)
    return weights


def _with_own_background(weights: np.ndarray, windows: Windows, rows: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """At least half of the background comes from the people whose seizures are learnt.

    Among hours of other people's EEG, a network would otherwise learn to flag the patient, and not their seizures.
    """
    people = windows.patient_of(rows).astype(str)
    is_patient = np.isin(people, np.unique(people[labels > 0]))
    is_own = (labels == 0) & is_patient
    is_others = (labels == 0) & ~is_patient
    own_share = weights[is_own].sum()
    others_share = weights[is_others].sum()
    if 0 < own_share < others_share:
        half = (own_share + others_share) / 2
        weights[is_own] *= half / own_share
        weights[is_others] *= half / others_share
    return weights


def training_weights(
    config: Config, windows: Windows, rows: np.ndarray, labels: np.ndarray, is_fine_tuning: bool = False
) -> np.ndarray | None:
    """For the sorted `rows`, by `train.balance`. None means all alike."""
    balance = config.train.balance
    if balance == "sources":
        weights = _by_source(windows, rows, labels)
        if is_fine_tuning:
            weights = _with_own_background(weights, windows, rows, labels)
        return weights
    if balance == "patients":
        return nested_shares(labels, windows.patient_of(rows).astype(str))
    return nested_shares(labels) if balance == "classes" else None


def training_labels(windows: Windows, rows: np.ndarray, shuffled: bool, seed: int) -> np.ndarray:
    """Of `rows`; `shuffled` for a control that must end at chance."""
    labels = windows.labels[rows].astype(np.int64)
    return np.random.default_rng(seed).permutation(labels) if shuffled else labels
