"""What an ONNX file says about itself."""

import json

from ictal.decisions.card import CARD_FORMAT, METADATA_KEY, ModelCard


def describe_model(card: ModelCard, freqs: list[float]) -> dict[str, str]:
    """The whole card, and beside it the facts that someone without ictal needs, each under its own key."""
    config = card.config
    decision = card.decision
    facts = {
        "format_version": CARD_FORMAT,
        "sfreq": config.signal.sfreq,
        "n_times": config.n_times,
        "window_s": config.windows.length_s,
        "montage": card.channels,
        "missing_channels": card.missing_channels,
        "filters": config.signal.model_dump(include={"notch", "notch_width", "bandpass"}),
        "freqs": freqs,
        "baseline_bins": config.baseline_bins,
        "classes": card.classes,
        "threshold": decision.threshold,
        "postprocessing": decision.model_dump(exclude={"slope", "intercept", "threshold"}),
        "provenance": card.provenance.model_dump(),
    }
    return {METADATA_KEY: card.to_json()} | {key: json.dumps(value) for key, value in facts.items()}
