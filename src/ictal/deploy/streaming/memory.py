"""`windows.past` with its two uses, the baseline and the recent level. A mask of series is `[series, 1]`."""

import numpy as np

from ictal.decisions import level as level_rules
from ictal.decisions.level import Level, LevelFollower
from ictal.deploy.streaming.tensors import State, Tensor, joined, where
from ictal.windows import baseline as baseline_rules
from ictal.windows.baseline import Baseline
from ictal.windows.past import EMPTY, Remembering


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


def _spectra(first_step: Tensor, n_samples: int, rule: Baseline) -> Tensor:
    """`amplitude_spectra`."""
    second = round(rule.sfreq)
    n_seconds = n_samples // second
    if not n_seconds:
        return first_step.part(0, 1) * np.zeros(rule.bins)
    whole = first_step.part(0, n_seconds * second)
    frames = (whole - whole.mean()).reshape(-1, n_seconds, second)
    parts = (frames @ baseline_rules.spectrum_basis(second, rule.bins)).reshape(-1, 2 * n_seconds, rule.bins)
    return ((parts * parts).sum(axis=1) / n_seconds).apply("Sqrt").reshape(-1, rule.bins)


def follow_baseline(window: Tensor, is_known: Tensor, shape: tuple[int, int], rule: Baseline, state: State) -> Tensor:
    """`Baseline.follow`: the `[channels, bins]` from before this screened window, which is then remembered."""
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
