"""Exports the streaming ONNX file for one device, after checking it against the pipeline on simulated EEG.

The simulated input and the file's outputs for it are shipped too, so that users can test their own client.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ictal.data.montage import ELECTRODE_POSITIONS, available_bipolar_pairs, canonical_channel_name, match_montage
from ictal.data.problems import log_new_problems
from ictal.data.recording import Recording
from ictal.datasets.loading import open_recordings
from ictal.datasets.simulate import SimulatedPatient, simulate_eeg
from ictal.deployment.detector import Detector
from ictal.deployment.onnx_file import OnnxBundle
from ictal.deployment.session import TOLERANCE, open_session
from ictal.deployment.stream.graph import OUTPUTS, stream_graph
from ictal.deployment.stream.preprocessing import ChunkTiming, plan_timing
from ictal.inference.decision import Decision
from ictal.inference.pipeline import Pipeline
from ictal.inference.postprocessing import Detection
from ictal.io.source import Event
from ictal.preprocessing.baseline import MIN_HISTORY_S
from ictal.preprocessing.timeline import WindowCutter
from ictal.preprocessing.windower import Stretch
from ictal.utils.errors import IctalError, join_some
from ictal.utils.files import PathLike
from ictal.utils.terminal import log

_LOWEST_RATE_HZ = 64


def describe_device(sfreq: float | None, channels: Sequence[str] | str | None, like: PathLike | None) -> Recording:
    """Describe the device as a recording without samples: from `sfreq` and `channels`, or from the file `like`."""
    if like is None:
        if sfreq is None or not channels:
            raise IctalError("--stream needs the device. Give --sfreq and --channels, or a recording of it as --like.")
        names = [name.strip() for name in (channels.split(",") if isinstance(channels, str) else channels)]
    else:
        if sfreq is not None or channels:
            raise IctalError("--like takes the rate and the channels from its recording. Drop --sfreq and --channels.")
        recordings = open_recordings(like)
        if len(recordings) > 1:
            raise IctalError(f"{like}: holds {len(recordings)} recordings. Give --like one file.")
        (recording,) = recordings
        sfreq = match_montage(recording, "any").sfreq or recording.sfreqs[0]
        names = [signal.label for signal in recording.signals if signal.sfreq == sfreq]
    return Recording.from_array(np.zeros((len(names), 0)), sfreq, names, name="the device")


def _cutter_for(detector: Detector, device: Recording) -> WindowCutter:
    """Return the `WindowCutter` that derives the model's channels from the device's signals.

    If the device gives too few of those channels, `detector` is switched to the electrode pairs that the device can
    give.
    """
    try:
        return detector.cutter(device)
    except IctalError:
        given_pairs = [
            name for name in device.ch_names if set(canonical_channel_name(name).split("-")) <= set(ELECTRODE_POSITIONS)
        ]
        given_pairs = [name for name in given_pairs if "-" in canonical_channel_name(name)]
        pairs = given_pairs or available_bipolar_pairs(device)
        if not pairs:
            raise IctalError(
                f"--channels: no pair of 10-20 electrodes can be made of {join_some(device.ch_names, 24)}. "
                "Name the device's electrodes or pairs, as in Fp1,F7,T3 or Fp1-F7,F7-T3."
            ) from None
        log.warning(
            "The device has few of the model's channels. It is scored as by detect --channels %s", ",".join(pairs)
        )
        detector.signal = detector.model.signal_with(pairs)
        return detector.cutter(device)


def _simulate_input(cutter: WindowCutter, timing: ChunkTiming, decision: Decision) -> np.ndarray:
    """Simulate `[device's channels, samples]` in µV: background, a seizure with a dropout, and then a flat stretch.

    The background is long enough for a baseline, so that every stage of the graph takes part.
    """
    sfreq = cutter.montage.sfreq
    window_s = cutter.windows.length_s
    onset_s = max(MIN_HISTORY_S + 5, 2 * window_s)
    flat_s = onset_s + max(25, 3 * window_s)
    length_s = flat_s + window_s + (decision.steps_waited + 1) * decision.step_s + 2
    n_samples = math.ceil(length_s * sfreq / timing.chunk_in) * timing.chunk_in
    rng = np.random.default_rng(0)
    rate = round(sfreq)
    electrodes = simulate_eeg(SimulatedPatient.draw(rng), n_samples // rate + 1, [Event(onset_s, flat_s)], rng, rate)
    by_name = dict(zip(ELECTRODE_POSITIONS, electrodes[:, :n_samples], strict=True))

    rows = []
    for index, name in enumerate(cutter.recording.ch_names):
        active, _, reference = canonical_channel_name(name).partition("-")
        substitute = electrodes[index % len(electrodes), :n_samples]
        rows.append(by_name.get(active, substitute) - by_name.get(reference, 0))
    eeg = np.round(np.array(rows, float), 1)
    eeg[:, round((onset_s + 8) * sfreq) : round((onset_s + 8.3) * sfreq)] = np.nan
    eeg[:, round(flat_s * sfreq) :] = 0
    return eeg


def run_stream_file(content: bytes, eeg: np.ndarray) -> np.ndarray:
    """Feed `eeg`, `[channels, samples]`, to a streaming file as a client would, and return `[chunks, len(OUTPUTS)]`.

    Samples that do not fill a last chunk are dropped.
    """
    session = open_session(content)
    (_, n_samples), (state_size,) = (given.shape for given in session.get_inputs())
    state = np.zeros(state_size, np.float32)
    outputs = []
    for first in range(0, eeg.shape[1] - n_samples + 1, n_samples):
        chunk = eeg[:, first : first + n_samples].astype(np.float32)
        *results, state = session.run(None, {"eeg": chunk, "state": state})
        outputs.append(np.concatenate(results))
    return np.array(outputs)


def _run_pipeline(detector: Detector, cutter: WindowCutter, eeg: np.ndarray) -> Detection:
    pipeline = Pipeline(detector.model.piped(detector.decision), cutter, len(cutter.montage.names))
    pipeline.push([Stretch(0.0, cutter.montage), eeg[list(cutter.montage.picks)].astype(np.float32).astype(float)])
    return pipeline.take().detection


def _disagreement(outputs: np.ndarray, expected: Detection, decision: Decision) -> str | None:
    """Describe how the file's `outputs` differ from the pipeline's result, or return None if they agree."""
    scores, ends, alarms = outputs.T
    has_score = ~np.isnan(scores)
    _, expected_ends, expected_scores = np.array(expected.scores).reshape(-1, 3).T
    are_as_many = 0 < len(expected_scores) == has_score.sum()
    if not (are_as_many and np.allclose(ends[has_score], expected_ends, atol=1e-2)):
        return "they score different windows"
    error = np.abs(scores[has_score] - expected_scores).max()
    if not error <= TOLERANCE:
        return f"their scores differ by {error:.2g} (the limit is {TOLERANCE:g})"
    is_raised = alarms > 0 if decision.alarms else np.diff(alarms, prepend=0) > 0
    is_clear_cut = np.abs(expected_scores - decision.threshold).min() > error
    if is_clear_cut and is_raised.sum() != len(expected.started):
        return "they raise different alarms"
    return None


def stream_bundle(window: OnnxBundle, detector: Detector, device: Recording) -> OnnxBundle:
    """Turn `window`, the exported network of `detector`, into a streaming file for `device`, with its card and check.

    Raises an `IctalError` if the file's outputs differ from those of the pipeline.
    """
    cutter = _cutter_for(detector, device)
    log_new_problems([cutter.recording])
    card = window.card.model_copy(update={"input": "stream"})
    if cutter.montage.sfreq < _LOWEST_RATE_HZ:
        raise IctalError(
            f"A rate of {cutter.montage.sfreq:g} Hz holds too little of the EEG's band. "
            f"Set the device to {_LOWEST_RATE_HZ} Hz or more."
        )
    timing = plan_timing(cutter)
    proto = stream_graph(window.proto, cutter, card, timing)

    eeg = _simulate_input(cutter, timing, card.decision)
    outputs = run_stream_file(proto.SerializeToString(), eeg)
    if problem := _disagreement(outputs, _run_pipeline(detector, cutter, eeg), card.decision):
        raise IctalError(
            f"Nothing is written, because the streaming file and ictal's own pipeline disagree: {problem}. "
            "Try another version of onnxruntime, and report this."
        )
    description: dict[str, Any] = {
        "sfreq": cutter.montage.sfreq,
        "channels": device.ch_names,
        "scored_channels": cutter.montage.found,
        "samples": timing.chunk_in,
        "delay_s": timing.delay / cutter.signal.sfreq + card.decision.steps_waited * card.decision.step_s,
    }
    check = {
        "about": "Simulated EEG. Feed it in chunks from a state of zeros; each gives one of each output. null is NaN.",
        "tolerance": TOLERANCE,
        "eeg": eeg,
        **dict(zip(OUTPUTS, outputs.T, strict=True)),
    }
    return replace(window, proto=proto, card=card, stream=description, check=check)
