"""Class balancing: how much each training window counts."""

from collections import defaultdict

import numpy as np

from ictal.config.schema import Config
from ictal.preprocessing.windows import Windows
from ictal.utils.spans import in_any_span

_POSTICTAL_SHARE = 0.5
_FULL_SHARE_S = 40.0


def nested_shares(*levels: np.ndarray) -> np.ndarray:
    """Return weights that sum to 1, from each window's group at several `levels`, such as its class and its patient.

    The first level's groups get equal shares, then the next level's groups within each of them, and so on.
    """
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
    """Say for each of the sorted `rows` whether it may lie in the two minutes after a seizure."""
    middles = (windows.table["start_s"] + windows.table["end_s"]).to_numpy() / 2
    parts = []
    for number, recording_rows in windows.by_recording(rows):
        parts.append(in_any_span(middles[recording_rows], windows.postictal[windows.facts[number].name].possible))
    return np.concatenate(parts)


def _discount_short_seizures(
    weights: np.ndarray, windows: Windows, recordings: np.ndarray, labels: np.ndarray
) -> np.ndarray:
    """Lower the weight of patients with only a few seconds of seizure, which would be learnt by heart."""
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


def _balance_sources(windows: Windows, rows: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Weigh classes equally. Background is split into post-ictal and inter-ictal EEG, and the latter by data source.

    Within each part patients count equally, as do a patient's recordings of seizures, so that short seizures count.
    """
    recordings = windows.table["recording"].to_numpy()[rows]
    patients = np.unique([facts.patient for facts in windows.facts], return_inverse=True)[1][recordings]
    sources = np.unique([facts.source for facts in windows.facts], return_inverse=True)[1][recordings]
    postictal = (labels == 0) & _is_postictal(windows, rows)
    interictal = (labels == 0) & ~postictal
    source_if_interictal = np.where(interictal, sources, 0)
    recording_if_seizure = np.where(labels > 0, recordings, 0)
    weights = nested_shares(labels, postictal, source_if_interictal, patients, recording_if_seizure)
    weights = _discount_short_seizures(weights, windows, recordings, labels)
    if postictal.any() and interictal.any():
        # An even split would show a whole corpus's few post-ictal minutes over and over.
        share = min(_POSTICTAL_SHARE, np.sqrt(postictal.sum() / interictal.sum()))
        weights[postictal] *= 2 * share
        weights[interictal] *= 2 * (1 - share)
    return weights


def _favour_seizure_patients(weights: np.ndarray, windows: Windows, rows: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Give at least half of the background's weight to the patients whose seizures are learnt.

    Among hours of other subjects' EEG, a network would otherwise learn to flag the patient, and not their seizures.
    """
    patients = windows.patient_of(rows).astype(str)
    has_seizures = np.isin(patients, np.unique(patients[labels > 0]))
    of_seizure_patients = (labels == 0) & has_seizures
    of_others = (labels == 0) & ~has_seizures
    patients_share = weights[of_seizure_patients].sum()
    others_share = weights[of_others].sum()
    if 0 < patients_share < others_share:
        half = (patients_share + others_share) / 2
        weights[of_seizure_patients] *= half / patients_share
        weights[of_others] *= half / others_share
    return weights


def training_weights(
    config: Config, windows: Windows, rows: np.ndarray, labels: np.ndarray, is_fine_tuning: bool = False
) -> np.ndarray | None:
    """Return the weight of each of the sorted `rows` under `train.balance`. None means equal weights."""
    balance = config.train.balance
    if balance == "sources":
        weights = _balance_sources(windows, rows, labels)
        if is_fine_tuning:
            weights = _favour_seizure_patients(weights, windows, rows, labels)
        return weights
    if balance == "patients":
        return nested_shares(labels, windows.patient_of(rows).astype(str))
    return nested_shares(labels) if balance == "classes" else None


def training_labels(windows: Windows, rows: np.ndarray, shuffled: bool, seed: int) -> np.ndarray:
    """Return the labels of `rows`; `shuffled` for a control that must end at chance."""
    labels = windows.labels[rows].astype(np.int64)
    return np.random.default_rng(seed).permutation(labels) if shuffled else labels
