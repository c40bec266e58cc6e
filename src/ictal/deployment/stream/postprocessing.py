"""The streaming graph's past, baseline, level, smoothing and alarms. A mask of series is `[series, 1]`."""

import math

import numpy as np

from ictal.deployment.stream.tensors import State, Tensor, joined, where
from ictal.detection import decision as level_rules
from ictal.detection.decision import Alarms, Decision, Level, LevelFollower
from ictal.detection.events import GAP_TOLERANCE_S, SCORE_EDGE
from ictal.signal import baseline as baseline_rules
from ictal.signal.baseline import EMPTY, BaselineTracker, Remembering


class GraphPast:
    """One step of a `Past` like `rule`. It has `usual` and `is_known` from before the step, and then takes `add`."""

    def __init__(self, rule: Remembering, n_series: int, width: int, name: str, state: State) -> None:
        self.rule = rule
        self.name = name
        self.state = state
        self.n_series = n_series
        self.width = width
        self.n_kept = rule.n_kept
        self.values = state.read(f"{name} values", n_series, self.width, self.n_kept)  # the newest first
        self.n_missed = state.read(f"{name} missed", n_series, 1)
        is_forgotten = self.n_missed * rule.step_s > rule.patience.absent_s
        self.count = where(is_forgotten, 0, state.read(f"{name} count", n_series, 1))
        self.departed_s = where(is_forgotten, 0, state.read(f"{name} departed", n_series, 1))

        counts = self.count.reshape(n_series, 1, 1)
        lower_half = where(counts > np.arange(self.n_kept), self.values, EMPTY).smallest((self.n_kept + 1) // 2)
        middles = ((counts - 1).at_least(0) / 2).apply("Floor") + np.zeros((1, self.width, 1))
        self.is_known = self.count >= rule.least
        self.usual = where(self.is_known, lower_half.at(middles).reshape(n_series, self.width), 0)

    def add(self, values: Tensor, is_usable: Tensor, is_raised: Tensor, is_lowered: Tensor) -> None:
        """As `Past.add`."""
        step_s = self.rule.step_s
        patience = self.rule.patience
        can_be_judged = is_usable & self.is_known
        stays_out = can_be_judged & is_raised
        departed_s = where(stays_out, self.departed_s + step_s, self.departed_s)
        if patience.lowered_s:
            is_lowered = can_be_judged & is_lowered & ~is_raised
            departed_s = where(is_lowered, departed_s + self.rule.lowered_step_s, departed_s)
            stays_out = stays_out | is_lowered
        is_added = is_usable & ~stays_out
        departed_s = where(is_added, (departed_s - step_s).at_least(0), departed_s)

        is_lasting = departed_s >= patience.raised_s
        shifted = joined([values.reshape(self.n_series, self.width, 1), self.values]).part(0, self.n_kept)
        write = self.state.write
        write(f"{self.name} values", where(is_added.reshape(self.n_series, 1, 1), shifted, self.values))
        write(f"{self.name} count", where(is_lasting, 0, (self.count + is_added.as_float()).at_most(self.n_kept)))
        write(f"{self.name} departed", where(is_lasting, 0, departed_s))
        write(f"{self.name} missed", where(is_usable, 0, self.n_missed + 1))


def _spectra(first_step: Tensor, n_samples: int, rule: BaselineTracker) -> Tensor:
    """`amplitude_spectra`."""
    second = round(rule.sfreq)
    n_seconds = n_samples // second
    if not n_seconds:
        return first_step.part(0, 1) * np.zeros(rule.bins)
    whole = first_step.part(0, n_seconds * second)
    frames = (whole - whole.mean()).reshape(-1, n_seconds, second)
    parts = (frames @ baseline_rules.spectrum_basis(second, rule.bins)).reshape(-1, 2 * n_seconds, rule.bins)
    return ((parts * parts).sum(axis=1) / n_seconds).apply("Sqrt").reshape(-1, rule.bins)


def follow_baseline(
    window: Tensor, is_known: Tensor, shape: tuple[int, int], rule: BaselineTracker, state: State
) -> Tensor:
    """`BaselineTracker.follow`: the `[channels, bins]` from before this screened window, which is then remembered."""
    n_samples = min(shape[1], rule.first_step.stop)
    past = GraphPast(rule.past, shape[0], rule.bins, "baseline", state)
    spectra = _spectra(window.part(0, n_samples), n_samples, rule)
    if not rule.takes_bridged:
        spectra = where(is_known.part(0, n_samples).all(), spectra, 0)

    is_usable = spectra.max() > 0
    can_be_judged = is_usable & past.is_known
    band = baseline_rules.BAND_HZ
    ratios = ((spectra + baseline_rules.TINY_UV) / (past.usual + baseline_rules.TINY_UV)).part(band.start, band.stop)
    is_large = (ratios.mean() > baseline_rules.RAISED_ON_AVERAGE) | (ratios.max() > baseline_rules.RAISED_IN_ONE_BIN)
    n_raised = (can_be_judged & is_large).as_float().sum(axis=0)
    are_all_raised = n_raised * baseline_rules.ALL_RAISED_FROM_ONE_IN >= is_usable.as_float().sum(axis=0)
    past.add(spectra, is_usable, is_large | are_all_raised, ratios.mean() < baseline_rules.LOWERED_ON_AVERAGE)
    return past.usual


def lowered_by_level(logit: Tensor, is_scored: Tensor, level: Level, step_s: float, state: State) -> Tensor:
    """`LevelFollower.lowered`, of `[1, 1]`."""
    past = GraphPast(LevelFollower(level, step_s).past, 1, 1, "level", state)
    as_background = past.usual.at_most(0) if level.memory == "short" else 0 - abs(past.usual)
    excess = where(past.is_known, (as_background - level.usual).at_least(0), 0)
    past.add(logit, is_scored, logit > past.usual + level_rules.DEPARTURE, logit < past.usual - level_rules.DEPARTURE)
    return logit - level.share * excess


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
