"""Whether an event's first channel is on the seizure's side of the head.

python benchmarks/sides.py MODEL DATA...

Each seizure clip keeps the eight pairs of one side. The other side gets the same patient's seizure-free signal.
"""

import logging
import sys
from collections import Counter
from collections.abc import Iterator

import numpy as np
from stand_in_past import SFREQ, Clip, as_recording, clips_by_patient

import ictal


def side_of(pair: str) -> str:
    """Odd electrodes are on the left."""
    if not pair[-1].isdigit():
        return "midline"
    return "left" if int(pair[-1]) % 2 else "right"


def one_sided(clips: list[Clip]) -> Iterator[tuple[str, ictal.Recording, Clip]]:
    """Each of one patient's seizure clips twice, once for each side; without the midline."""
    for at, clip in enumerate(clips):
        others = clips[:at] + clips[at + 1 :]
        if not clip.seizures or not others:
            continue
        background = np.concatenate([other.seizure_free for other in others], axis=1)
        length = min(clip.eeg.shape[1], background.shape[1], round(clip.seizures[-1][1] * SFREQ))
        if length < 10 * SFREQ:
            continue
        sides = np.array([side_of(pair) for pair in clip.pairs])
        for side in ("left", "right"):
            eeg = np.where((sides == side)[:, None], clip.eeg[:, :length], background[:, :length])
            eeg[sides == "midline"] = 0
            yield side, as_recording(eeg, clip.pairs), clip


def main(model: str, *paths: str) -> None:
    detector = ictal.Detector(model)
    counts = Counter[str]()
    for clips in clips_by_patient(ictal.read(list(paths))).values():
        for side, recording, clip in one_sided(clips):
            counts["recordings"] += 1
            for event in detector.run(recording).events:
                if event.end_s > clip.seizures[0][0]:
                    counts["events"] += 1
                    counts["correct"] += side_of(event.channels[0]) == side
    share = counts["correct"] / counts["events"]
    print(f"{counts['correct']} of {counts['events']} events ({share:.0%}), in {counts['recordings']} recordings")


if __name__ == "__main__":
    if len(sys.argv) < 3:
        sys.exit(__doc__)
    logging.disable(logging.WARNING)
    main(*sys.argv[1:])
