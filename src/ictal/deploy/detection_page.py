"""`ictal detect --report`: the score timeline, and each event's EEG beside its image."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from ictal.deploy.detector import Detection, Detector, peak_scores
from ictal.recordings.recording import Recording
from ictal.reporting import pictures
from ictal.reporting.page import write_page
from ictal.windows.cutting import usable_channels

_SHOWN_S = 20
_MOST_PICTURES = 200


def _event_pictures(detector: Detector, recording: Recording, onsets: dict[int, float]) -> Iterator[tuple[str, str]]:
    """Each shows the windows around one onset, side by side. One pass over the file reads them all."""
    cutter, model = detector._cutter(recording), detector._model
    positions, starts, _ = cutter.grid()
    length_s = cutter.n_times / cutter.signal.sfreq
    shown = {}
    for number, onset in onsets.items():
        at = min(int(np.searchsorted(starts, onset)), len(starts) - 1)
        shifts = np.arange(-1, max(1, round(_SHOWN_S / length_s) - 1))
        segment = np.searchsorted(np.cumsum(cutter.segment_lengths), positions[at], side="right")
        first, stop = np.cumsum([0, *cutter.segment_lengths])[segment : segment + 2]
        own = positions[at] + shifts * cutter.n_times
        own = own[(own >= first) & (own + cutter.n_times <= stop)]
        shown[number] = own, starts[at] + (own[0] - positions[at]) / cutter.signal.sfreq
    wanted = np.unique(np.concatenate([own for own, _ in shown.values()]))
    windows = np.concatenate(list(cutter.batches(wanted)))
    for number, (own, start_s) in shown.items():
        eeg = windows[np.searchsorted(wanted, own)]
        image = np.concatenate(model.log_power(eeg).max(axis=1), axis=-1)
        kept = np.flatnonzero(usable_channels(eeg).any(axis=0)).tolist() or [0]
        names, span = [cutter.montage.names[at] for at in kept], (start_s, start_s + len(own) * length_s)
        figure = pictures.event(np.concatenate(eeg[:, kept], axis=-1), names, image, model.freqs, span, onsets[number])
        yield f"Event {number + 1}, from {onsets[number]:g} s", figure


def write_detection_page(path: Path, detector: Detector, found: Sequence[tuple[Recording, Detection]]) -> None:
    peaks = [peak_scores(detection) for _, detection in found]
    ranked = sorted(((-peak, file, at) for file, own in enumerate(peaks) for at, peak in enumerate(own)))
    recordings = []
    for file, (recording, detection) in enumerate(found):
        scores = np.array(detection.scores).reshape(-1, 3)
        onsets = {
            at: detection.events[at].start_s for at in sorted(at for _, f, at in ranked[:_MOST_PICTURES] if f == file)
        }
        middles, spans = scores[:, :2].mean(axis=1), detection.events
        recordings.append(
            {
                "name": recording.name,
                "problems": recording.problems,
                "timeline": pictures.timeline(
                    middles, scores[:, 2], detector.threshold, [], spans, recording.duration_s
                ),
                "events": [[at + 1, *event[:2], peaks[file][at]] for at, event in enumerate(detection.events)],
                "pictures": _event_pictures(detector, recording, onsets) if onsets else [],
            }
        )
    card, hours = detector._model.card, sum(recording.recorded_s for recording, _ in found) / 3600
    headline = f"{'Alarms' if card.decision.alarms else 'Possible seizures'}: {len(ranked)} in {hours:.2f} h"
    headline += f", at a threshold of {detector.threshold:g}."
    headline += f" The {_MOST_PICTURES} with the highest scores are drawn." * (len(ranked) > _MOST_PICTURES)
    notice = "This model was trained on simulated EEG." if card.provenance["simulated"] else detector._model.notice
    write_page(path, "detection.html", title="Detections", headline=headline, notice=notice, recordings=recordings)
