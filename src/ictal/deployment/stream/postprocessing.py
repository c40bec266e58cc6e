"""Postprocessing in the streaming graph: from a window's score to a smoothed score, and to events or alarms.

The functions mirror the classes of `ictal.inference` that they name. Scores and masks are `[1, 1]`.
"""

import math

import numpy as np

from ictal.deployment.stream.preprocessing import GraphRunningMedians
from ictal.deployment.stream.tensors import GraphTensor, StateVector, concatenate, where
from ictal.inference.decision import DEPARTURE, AdaptiveOffset, AlarmRule, Decision, OffsetTracker
from ictal.inference.events import GAP_TOLERANCE_S, SCORE_EDGE


def _subtract_offset(
    logit: GraphTensor, is_scored: GraphTensor, level: AdaptiveOffset, step_s: float, state: StateVector
) -> GraphTensor:
    """Subtract the adaptive score offset from a window's `logit`, as `OffsetTracker.lowered` does."""
    medians = GraphRunningMedians(OffsetTracker(level, step_s).past, 1, 1, "level", state)
    as_background = medians.usual.at_most(0) if level.memory == "short" else 0 - abs(medians.usual)
    excess = where(medians.is_known, (as_background - level.usual).at_least(0), 0)
    medians.add(logit, is_scored, logit > medians.usual + DEPARTURE, logit < medians.usual - DEPARTURE)
    return logit - level.share * excess


def _logit(score: GraphTensor) -> GraphTensor:
    inside = score.at_least(SCORE_EDGE).at_most(1 - SCORE_EDGE)
    return (inside / (1 - inside)).apply("Log")


def _probability(logit: GraphTensor) -> GraphTensor:
    return 1 / (1 + (0 - logit).apply("Exp"))  # a runtime's Sigmoid may be imprecise near 0 and 1


def smoothed(
    raw: GraphTensor, is_scored: GraphTensor, decision: Decision, state: StateVector
) -> tuple[GraphTensor, GraphTensor]:
    """Apply the adaptive score offset and the smoothing of `Smoother` to the newest window's `raw` score.

    Returns:
        The smoothed score of the window `decision.steps_waited` steps back, and whether that window was scored.
    """
    raw = where(is_scored, raw, 0.5)
    if decision.level:
        raw = _probability(_subtract_offset(_logit(raw), is_scored, decision.level, decision.step_s, state))
    width = decision.smoothing
    is_causal = decision.smoother == "causal"
    values = state.extend("recent scores", _logit(raw) if is_causal else raw, 1, width).slice(1)
    scored = state.extend("recent are scored", is_scored.as_float(), 1, width).slice(1)

    current = width - 1 - decision.steps_waited
    windows = np.arange(width)
    lies_between = (windows[:, None] >= windows.clip(max=current)) & (windows[:, None] <= windows.clip(min=current))
    is_averaged = ((1 - scored) @ lies_between < 0.5).as_float()  # smoothing stops at an unscored window
    mean = (values * is_averaged).sum() / is_averaged.sum().at_least(1)
    return _probability(mean) if is_causal else mean, scored.slice(current, current + 1) > 0


def in_seizure(
    is_flagged: GraphTensor, is_scored: GraphTensor, window_s: float, decision: Decision, state: StateVector
) -> GraphTensor:
    """Return whether a seizure event is open and has lasted its minimum duration, by the rules of `EventFormer`.

    `is_flagged` says whether the window's score reaches the threshold.
    """
    step_s = decision.step_s
    age = state.read("event's age", 1, 1)  # in windows; 0 without an event
    n_quiet = where(is_flagged, 0, state.read("windows since flagged", 1, 1) + 1)
    can_be_joined = (n_quiet + 1) * step_s - window_s <= decision.merge_gap_s + GAP_TOLERANCE_S
    is_open = is_flagged | ((age > 0) & is_scored & can_be_joined)
    age = where(is_open, age + 1, 0)
    state.write("event's age", age)
    state.write("windows since flagged", where(is_open, n_quiet, 0))
    return is_open & ((age - 1 - n_quiet) * step_s + window_s >= decision.min_duration_s - GAP_TOLERANCE_S)


def raises_alarm(
    is_flagged: GraphTensor, is_scored: GraphTensor, step_s: float, alarms: AlarmRule, state: StateVector
) -> GraphTensor:
    """Return whether this window raises a predictor's alarm, by the rules of `AlarmRaiser`."""
    n_missed = state.read("windows missed", 1, 1)
    is_stale = n_missed >= alarms.windows
    flags = where(is_stale, 0, state.read("recent flags", 1, alarms.windows))
    count = where(is_stale, 0, state.read("recent count", 1, 1))
    flags = where(is_scored, concatenate([flags, is_flagged.as_float()]).slice(1), flags)
    count = (count + is_scored.as_float()).at_most(alarms.windows)
    is_triggered = is_scored & (flags.sum() >= math.ceil(alarms.share * alarms.windows - 1e-9))
    if alarms.rule == "block":
        is_full = count >= alarms.windows
        is_triggered = is_triggered & is_full
        flags, count = where(is_full, 0, flags), where(is_full, 0, count)

    n_silent = (state.read("silent windows", 1, 1) - 1).at_least(0)
    is_raised = is_triggered & (n_silent < 1)
    state.write("silent windows", where(is_raised, math.ceil((alarms.silence_s - GAP_TOLERANCE_S) / step_s), n_silent))
    state.write("windows missed", where(is_scored, 0, n_missed + 1))
    state.write("recent flags", flags)
    state.write("recent count", count)
    return is_raised
