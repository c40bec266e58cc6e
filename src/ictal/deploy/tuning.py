"""`ictal tune`: a model's threshold for a budget of false alarms on a site's own recordings."""

from pathlib import Path
from typing import Any

import numpy as np
import onnx

from ictal.base.errors import IctalError, some
from ictal.base.files import PathLike, atomic, plain, refuse_existing
from ictal.base.terminal import counted, format_hours, format_table, format_value, log
from ictal.config.loading import Overrides
from ictal.corpora.dataset import Data
from ictal.decisions.choosing import smoothed, tally_rows
from ictal.decisions.curve import Curve, hours_needed, poisson_interval
from ictal.decisions.tally import Tally
from ictal.deploy.metadata import describe_model
from ictal.deploy.runtime import OnnxModel
from ictal.deploy.site import Site


def _require_hours(hours: float, budget: float, data: Data) -> None:
    if hours < hours_needed(budget):
        allow = f", or allow at least {np.ceil(24 / hours):.0f} a day" if hours else ""
        raise IctalError(
            f"{data if isinstance(data, str | Path) else 'The data'}: has {format_hours(hours)} of usable seizure-free "
            f"EEG, and {budget:g} false alarms a day can only be told on {format_hours(hours_needed(budget))} or "
            f"more. Add recordings{allow}."
        )


def _measure(site: Site, budget: float, data: Data) -> Tally:
    """Flat stretches raise no alarm, so they do not count as quiet hours either."""
    decision, rows = site.model.card.decision, np.arange(len(site.windows.table))
    _require_hours(tally_rows(site.windows, rows, np.zeros(len(rows)), decision).hours, budget, data)
    raw, has_signal = site.score()
    scores = smoothed(site.windows, rows, raw, decision)
    kept = has_signal | (site.windows.labels == 1)
    _require_hours(kept.any() and tally_rows(site.windows, rows[kept], scores[kept], decision).hours, budget, data)
    return tally_rows(site.windows, rows[kept], scores[kept], decision)


def _figures(tally: Tally, threshold: float) -> dict[str, Any]:
    outcome = tally.at(threshold)
    false = outcome.ordinary_alarms
    return {
        "threshold": threshold,
        "false_alarms": false,
        "false_alarms_per_day": false * 24 / tally.hours,
        "false_alarms_interval": poisson_interval(false, tally.hours),
        "found": int(outcome.found.sum()),
        "sensitivity": tally.sensitivity(outcome.found),
    }


def _write(model: OnnxModel, target: Path) -> None:
    proto = onnx.load_from_string(model.content)
    others = {entry.key: entry.value for entry in proto.metadata_props}
    onnx.helper.set_model_props(proto, others | describe_model(model.card, model.freqs))
    with atomic(target) as temporary:
        temporary.write_bytes(proto.SerializeToString())


def tune(
    model: Any,
    data: Data,
    to: PathLike,
    *,
    false_alarms: float,
    trust_code: bool = False,
    overrides: Overrides = None,
    overwrite: bool = False,
) -> dict[str, Any]:
    """Set a detector's threshold for at most `false_alarms` a day on your recordings. The weights stay as they are.

    Args:
        model: `"starter"`, an ONNX file, a run or a checkpoint.
        data: Your labelled recordings. Seizure-free ones are enough; seizures add what the threshold costs.
        to: The ONNX file to write.
        false_alarms: The budget, a day.
        trust_code: Import the network that a run or checkpoint names.
        overrides: `data.` settings by dotted key; `data.seizure_free` vouches for recordings without any label.
        overwrite: Replace `to`.

    Returns:
        `hours`, `seizures` and `people`, and both `before` and `after`: the `threshold`, `false_alarms`,
        `false_alarms_per_day` with its 95 % `false_alarms_interval`, seizures `found`, and `sensitivity`.

    Example:
        >>> result = ictal.tune("model.onnx", "my-eeg", "tuned.onnx", false_alarms=2000)
        >>> result["after"]["false_alarms_per_day"] <= 2000
        True
    """
    target = Path(to)
    refuse_existing(target, overwrite)
    if not 0 < false_alarms < np.inf:
        raise IctalError(f"{false_alarms} false alarms a day is no budget. Give a number above 0.")
    stored = OnnxModel(model, trust_code=trust_code)
    card = stored.card
    if card.config.task.name != "detection":
        raise IctalError(f"{stored.name}: predicts seizures, and its alarms have another rule. Tune a detector.")
    site = Site.read(stored, data, overrides)
    if trained_on := site.seen(card.provenance.patients):
        log.warning(
            "%s was trained on %s. If they are the same people, expect more alarms on others.",
            stored.name,
            some(trained_on),
        )
    tally = _measure(site, false_alarms, data)
    card.curve = Curve.of(tally)
    before, after = (_figures(tally, at) for at in (card.decision.threshold, card.curve.threshold_for(false_alarms)))
    card.decision = card.decision.changed(
        threshold=after["threshold"], chosen_by="ictal tune", false_alarms_per_day=false_alarms
    )
    card.provenance.tuned_on = sorted(set(site.windows.patients))
    _write(stored, target)
    about = {
        "budget": false_alarms,
        "hours": tally.hours,
        "seizures": len(tally.seizures),
        "people": len(card.provenance.tuned_on),
    }
    return plain(about | {"before": before, "after": after, "trained_on": trained_on})


def format_tuning(result: dict[str, Any]) -> str:
    hours, after = format_hours(result["hours"]), result["after"]
    rows = [
        [side, f"{own['threshold']:.4g}", own["false_alarms"], own["false_alarms_per_day"]]
        + [f"{own['found']} of {result['seizures']}"] * bool(result["seizures"])
        for side, own in (("before", result["before"]), ("after", after))
    ]
    header = ["", "threshold", f"false alarms in {hours}", "a day", "seizures found"][: len(rows[0])]
    low, high = map(format_value, after["false_alarms_interval"])
    people = counted(result["people"], "person", "people")
    text = f"Tuned on {people} for at most {result['budget']:g} false alarms a day. "
    text += f"On recordings like these, expect {low} to {high} a day (95 % interval); more hours narrow that."
    if not result["seizures"]:
        text += "\nThese recordings hold no seizure, so what the threshold costs in sensitivity is unknown."
    return f"{format_table(header, rows)}\n\n{text}"
