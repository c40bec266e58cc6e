"""What dropouts cost the starter, and what the rules for usable signal cost clean recordings.

python benchmarks/faults.py DATA...
"""

import logging
import sys
from collections import Counter
from collections.abc import Callable

import numpy as np
from measuring import table

import ictal
from ictal.metrics import szcore
from ictal.utils.spans import as_spans, overlap_s


def clean(eeg: np.ndarray, sfreq: float, rng: np.random.Generator) -> None:
    pass


def zeros_for_1_s_in_25(eeg: np.ndarray, sfreq: float, rng: np.random.Generator) -> None:
    for start_s in np.arange(rng.uniform(0, 24), eeg.shape[1] / sfreq, 25):
        eeg[:, round(start_s * sfreq) : round((start_s + 1) * sfreq)] = 0


def a_nan_every_7_s(eeg: np.ndarray, sfreq: float, rng: np.random.Generator) -> None:
    eeg[:, rng.integers(7 * sfreq) :: round(7 * sfreq)] = np.nan


def with_fault(recording: ictal.Recording, fault: Callable[..., None], rng: np.random.Generator) -> ictal.Recording:
    sfreq = max(recording.sfreqs)
    picks = [at for at, rate in enumerate(recording.sfreqs) if rate == sfreq]
    eeg = recording.read(picks)
    fault(eeg, sfreq, rng)
    return ictal.Recording.from_array(eeg, sfreq, [recording.ch_names[at] for at in picks])


def rows(path: str, detector: ictal.Detector) -> list[list[str]]:
    recordings, result, found_clean = ictal.read(path), [], {}
    for fault in (clean, zeros_for_1_s_in_25, a_nan_every_7_s):
        rng, counts = np.random.default_rng(0), Counter[str]()
        for recording in recordings:
            detection = detector.run(with_fault(recording, fault, rng))
            seizures, unscored = as_spans(recording.seizures or []), as_spans(detection.unscored)
            matching = szcore.match(seizures, as_spans(detection.events))
            was_found = found_clean.setdefault(recording.name, matching.is_detected)
            counts["seizures"] += len(was_found)
            counts["found"] += matching.is_detected.sum()
            counts["lost"] += (was_found & ~matching.is_detected).sum()
            counts["false"] += len(matching.false_alarms)
            counts["unscored_s"] += np.diff(unscored).sum()
            counts["seizure_s"] += overlap_s(seizures, unscored).sum()
        hours = sum(recording.duration_s for recording in recordings) / 3600
        cells = [path.rstrip("/").rpartition("/")[2], fault.__name__.replace("_", " ")]
        cells += [f"{counts['found']} of {counts['seizures']}", str(counts["lost"]), str(counts["false"])]
        result.append([*cells, f"{counts['unscored_s']:.0f} s of {hours:.1f} h", f"{counts['seizure_s']:.0f} s"])
    return result


if __name__ == "__main__":
    if not sys.argv[1:]:
        sys.exit(__doc__)
    logging.disable(logging.WARNING)
    starter = ictal.Detector()
    header = ("data", "fault", "seizures found", "lost to it", "false alarms", "unscored", "of that in seizures")
    table(header, (row for path in sys.argv[1:] for row in rows(path, starter)))
