"""`decisions.events`, for one window at a time. Every tensor here is `[1, 1]`, or a row of recent values."""

import math

import numpy as np

from ictal.decisions.decision import Alarms, Decision
from ictal.decisions.events import GAP_TOLERANCE_S, SCORE_EDGE
from ictal.deploy.streaming.memory import lowered_by_level
from ictal.deploy.streaming.tensors import State, Tensor, joined, where


def _logit(score: Tensor) -> Tensor:
    inside = score.at_least(SCORE_EDGE).at_most(1 - SCORE_EDGE)
    return (inside / (1 - inside)).apply("Log")


def _probability(logit: Tensor) -> Tensor:
    return 1 / (1 + (0 - logit).apply("Exp"))  # a runtime's own sigmoid may be rough near 0 and 1


def _with_newest(value: Tensor, name: str, length: int, state: State) -> Tensor:
    """The last `length` of such values, the oldest first."""
    recent = joined([state.read(name, 1, length), value]).part(1)
    state.write(name, recent)
    return recent


def smoothed(raw: Tensor, is_scored: Tensor, decision: Decision, state: State) -> tuple[Tensor, Tensor]:
    """`Smoother`: the score of the window `decision.steps_waited` back, and whether that one has any."""
    raw = where(is_scored, raw, 0.5)
    if decision.level:
        raw = _probability(lowered_by_level(_logit(raw), is_scored, decision.level, decision.step_s, state))
    width = decision.smoothing
    is_causal = decision.smoother == "causal"
    values = _with_newest(_logit(raw) if is_causal else raw, "recent scores", width, state)
    scored = _with_newest(is_scored.as_float(), "recent are scored", width, state)

    own = width - 1 - decision.steps_waited
    places = np.arange(width)
    lies_between = (places[:, None] >= np.minimum(places, own)) & (places[:, None] <= np.maximum(places, own))
    counts = ((1 - scored) @ lies_between < 0.5).as_float()  # no unscored window parts it from the one at hand
    mean = (values * counts).sum() / counts.sum().at_least(1)
    return _probability(mean) if is_causal else mean, scored.part(own, own + 1) > 0


def in_seizure(is_flagged: Tensor, is_scored: Tensor, window_s: float, decision: Decision, state: State) -> Tensor:
    """`EventFormer`: whether an event is open, and has lasted long enough to count."""
    step_s = decision.step_s
    age = state.read("event's age", 1, 1)  # in windows; 0 without an event
    n_quiet = where(is_flagged, 0, state.read("windows since flagged", 1, 1) + 1)
    can_be_joined = (n_quiet + 1) * step_s - window_s <= decision.merge_gap_s + GAP_TOLERANCE_S
    is_open = is_flagged | ((age > 0) & is_scored & can_be_joined)
    age = where(is_open, age + 1, 0)
    state.write("event's age", age)
    state.write("windows since flagged", where(is_open, n_quiet, 0))
    return is_open & ((age - 1 - n_quiet) * step_s + window_s >= decision.min_duration_s - GAP_TOLERANCE_S)


def raises_alarm(is_flagged: Tensor, is_scored: Tensor, step_s: float, alarms: Alarms, state: State) -> Tensor:
    """`AlarmRaiser`: whether this window raises one."""
    n_missed = state.read("windows missed", 1, 1)
    is_stale = n_missed >= alarms.windows
    flags = where(is_stale, 0, state.read("recent flags", 1, alarms.windows))
    count = where(is_stale, 0, state.read("recent count", 1, 1))
    flags = where(is_scored, joined([flags, is_flagged.as_float()]).part(1), flags)
    count = (count + is_scored.as_float()).at_most(alarms.windows)
    fires = is_scored & (flags.sum() >= math.ceil(alarms.share * alarms.windows - 1e-9))
    if alarms.rule == "block":
        is_full = count >= alarms.windows
        fires = fires & is_full
        flags, count = where(is_full, 0, flags), where(is_full, 0, count)

    n_silent = (state.read("silent windows", 1, 1) - 1).at_least(0)
    is_raised = fires & (n_silent < 1)
    state.write("silent windows", where(is_raised, math.ceil((alarms.silence_s - GAP_TOLERANCE_S) / step_s), n_silent))
    state.write("windows missed", where(is_scored, 0, n_missed + 1))
    state.write("recent flags", flags)
    state.write("recent count", count)
    return is_raised
