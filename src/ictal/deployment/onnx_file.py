"""An ONNX file as it is stored: its metadata, and the JSON files beside it."""

import json
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import onnx

from ictal.models.anonymous_card import anonymised
from ictal.models.card import METADATA_KEY, ModelCard
from ictal.utils.errors import IctalError
from ictal.utils.files import atomic_write, outdated_path, read_json, refuse_existing, to_json_types

_SPREAD_BASELINE = "baseline_of_each"


def _upgrade_graph(graph: onnx.GraphProto) -> None:
    """Make the input `baseline` required. Up to card version 4 it had a default, of two constants and three nodes."""
    if not any(tensor.name == "baseline" for tensor in graph.initializer):
        return
    del graph.node[:3]
    del graph.initializer[-2:]
    for node in graph.node:
        node.input[:] = ["baseline" if name == _SPREAD_BASELINE else name for name in node.input]
    for dimension in graph.input[1].type.tensor_type.shape.dim[:2]:
        dimension.dim_param = dimension.dim_param.removesuffix("_or_1")


def describe_model(card: ModelCard, freqs: list[float]) -> dict[str, str]:
    """Return the file's metadata as JSON by key: the whole card, and the facts that a user without ictal needs."""
    config = card.config
    decision = card.decision
    facts = {
        "format_version": card.format_version,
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


def add_metadata(proto: onnx.ModelProto, metadata: dict[str, str]) -> None:
    """Add entries to the model's metadata, replacing those with the same key."""
    onnx.helper.set_model_props(proto, {entry.key: entry.value for entry in proto.metadata_props} | metadata)


def card_path(target: Path) -> Path:
    """Return the path of the JSON copy of an ONNX file's metadata."""
    return target.with_suffix(".json") if target.suffix.lower() == ".onnx" else target.with_name(f"{target.name}.json")


def check_path(target: Path) -> Path:
    """Return the path of the JSON file that holds a streaming file's test input and outputs."""
    return card_path(target).with_suffix(".check.json")


def _has_key(path: Path, key: str) -> bool:
    try:
        return key in read_json(path)
    except (IctalError, OSError, TypeError):
        return False


def refuse_clashes(target: Path, is_stream: bool, overwrite: bool) -> None:
    """Refuse to replace the ONNX file or the files beside it unasked. Those that an export left behind make way."""
    refuse_existing(target, overwrite)
    refuse_existing(card_path(target), overwrite or _has_key(card_path(target), METADATA_KEY))
    if is_stream:
        refuse_existing(check_path(target), overwrite or _has_key(check_path(target), "end_s"))


@dataclass
class OnnxBundle:
    """An ONNX graph, with all that is written into it and beside it.

    Attributes:
        proto: The graph.
        card: The model card.
        freqs: The frequency of each row of the model's images, in Hz.
        stream: For a streaming file, the rate and the channels of its device.
        check: For a streaming file, a test input with the outputs that it must give.
    """

    proto: onnx.ModelProto
    card: ModelCard
    freqs: list[float]
    stream: dict[str, Any] | None = None
    check: dict[str, Any] | None = None

    def __post_init__(self) -> None:
        _upgrade_graph(self.proto.graph)

    @classmethod
    def of(cls, proto: onnx.ModelProto, where: object) -> "OnnxBundle":
        """Return the bundle of a graph whose metadata holds its card. `where` names the graph in an error."""
        metadata = {entry.key: entry.value for entry in proto.metadata_props}
        return cls(proto, ModelCard.from_json(metadata[METADATA_KEY], where), json.loads(metadata["freqs"]))

    def write(self, target: Path) -> None:
        """Write the ONNX file and its JSON files, with a card that names no patient.

        The ONNX file appears last, so the others are complete by then.
        """
        metadata = describe_model(anonymised(self.card), self.freqs)
        if self.stream:
            metadata["stream"] = json.dumps(self.stream)
        add_metadata(self.proto, metadata)
        facts = {key: json.loads(text) for key, text in metadata.items()}
        contents = {
            target: self.proto.SerializeToString(),
            card_path(target): f"{json.dumps(to_json_types(facts), indent=1, ensure_ascii=False)}\n".encode(),
        }
        if self.check:
            contents[check_path(target)] = json.dumps(to_json_types(self.check), separators=(",", ":")).encode()
        with ExitStack() as unfinished:
            for path, content in contents.items():
                if not target.exists() and path.exists() and path.read_bytes() != content:
                    path.rename(outdated_path(path))  # it describes a model that has been moved, and may be edited
                unfinished.enter_context(atomic_write(path)).write_bytes(content)
