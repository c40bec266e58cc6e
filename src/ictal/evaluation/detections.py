"""How many seizures a detector finds, at how many false alarms, and where it goes wrong."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ictal.decisions.curve import poisson_interval
from ictal.decisions.decision import Decision
from ictal.decisions.szcore import Counts, count_events, rates, ratio, total
from ictal.decisions.tally import Stretch, Tally
from ictal.evaluation.tested import Tested
from ictal.formats.source import Event


class Mistake(NamedTuple):
    kind: str  # "false alarm" or "miss"
    recording: str
    start_s: float
    end_s: float
    peak: float
    peak_s: float  # the middle of the window with that score


def szcore_counts(tested: Tested, fold: int, stretch: Stretch) -> Counts:
    first, last = stretch.span
    true = [Event(a - first, b - first) for a, b in stretch.seizures]
    found = [Event(e.start_s - first, e.end_s - first) for e in tested.detections(fold, stretch)]
    counts = count_events(true, found, last - first)
    if stretch.about.recorded_s < stretch.about.duration_s:
        counts["seconds"] = min(counts["seconds"], len(stretch.starts) * tested.decisions[fold].step_s)
    return counts


def szcore_figures(counts: Counts) -> dict[str, float]:
    figures = rates(counts)
    return {
        "event_sensitivity": figures["sensitivity"],
        "event_precision": figures["precision"],
        "event_f1": figures["f1"],
        "false_alarms_per_day": figures["fpRate"],
        "onset_delay_s": ratio(counts["delay_s"], counts["hit"]),
    }


def _counts(stretch: Stretch, decision: Decision) -> Counts:
    tally = Tally([stretch], decision)
    outcome = tally.at(decision.threshold)
    return {
        "seizures": len(outcome.found),
        "found": int(outcome.found.sum()),
        "found_during": int(outcome.found_during.sum()),
        "false_alarms": outcome.false_alarms,
        "ordinary_alarms": outcome.ordinary_alarms,
        "hours": float(tally.hours),
        "postictal_false_alarms": int(outcome.is_postictal.sum()),
        "postictal_hours": float(tally.postictal_hours),
    }


def _figures(by_patient: dict[str, Counter[str]]) -> dict[str, Any]:
    counts: Any = total(by_patient.values())
    shares = [own["found"] / own["seizures"] for own in by_patient.values() if own["seizures"]]
    return counts | {
        "people": len(by_patient),
        "people_with_seizures": len(shares),
        "sensitivity": float(np.mean(shares)) if shares else None,
        "false_alarms_per_day": counts["false_alarms"] * 24 / counts["hours"] if counts["hours"] else None,
        "false_alarms_interval": poisson_interval(counts["false_alarms"], counts["hours"]) if counts["hours"] else None,
    }


def detection_figures(stretches: Sequence[tuple[Stretch, Decision]]) -> dict[str, Any]:
    """In all, for each source and for each patient. False alarms in post-ictal time are counted apart."""
    everyone: dict[str, Counter[str]] = defaultdict(Counter)
    sources: dict[str, dict[str, Counter[str]]] = defaultdict(lambda: defaultdict(Counter))
    for stretch, decision in stretches:
        counts = _counts(stretch, decision)
        everyone[stretch.about.patient].update(counts)
        sources[stretch.about.source][stretch.about.patient].update(counts)
    per_source = {name: _figures(own) for name, own in sources.items()}
    return _figures(everyone) | {"per_source": per_source, "per_patient": {k: dict(v) for k, v in everyone.items()}}


def _mistakes(stretch: Stretch, decision: Decision) -> Iterator[Mistake]:
    tally = Tally([stretch], decision)
    outcome, middles = tally.at(decision.threshold), (stretch.starts + stretch.ends) / 2
    for kind, spans in (("false alarm", outcome.false), ("miss", tally.seizures[~outcome.found])):
        for start, end in spans.tolist():
            own = np.flatnonzero((stretch.ends > start) & (stretch.starts < end))
            top = own[stretch.scores[own].argmax()] if len(own) else None
            peak, moment = (0.0, start) if top is None else (float(stretch.scores[top]), float(middles[top]))
            yield Mistake(kind, stretch.about.name, start, end, peak, moment)


def worst_mistakes(stretches: Sequence[Stretch], decision: Decision, most: int) -> list[Mistake]:
    """The false alarms with the highest scores and the misses with the lowest, each from another patient first."""
    found = [(s.about.patient, mistake) for s in stretches for mistake in _mistakes(s, decision)]
    worst = []
    for kind, sign in (("false alarm", -1), ("miss", 1)):
        ranked: list[tuple[int, int, Mistake]] = []
        turns = Counter[str]()
        for patient, mistake in sorted(
            (pair for pair in found if pair[1].kind == kind), key=lambda p: sign * p[1].peak
        ):
            turns[patient] += 1
            ranked.append((turns[patient], len(ranked), mistake))
        worst += [mistake for *_, mistake in sorted(ranked)[:most]]
    return worst
