"""An ONNX file as it is shipped: what it says about itself, the files beside it, and how it is run."""

import io
import json
from contextlib import redirect_stdout
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import onnx

from ictal.base.errors import IctalError
from ictal.base.files import atomic, plain, read_json, refuse_existing, write_json, write_text
from ictal.decisions.card import CARD_FORMAT, METADATA_KEY, ModelCard

GPU_PROVIDER = "CUDAExecutionProvider"
# TF32 would move scores by more than an export is allowed to differ from torch.
_PROVIDERS = {GPU_PROVIDER: {"use_tf32": "0"}, "CPUExecutionProvider": {}}
_FATAL_ONLY = 4
TOLERANCE = 1e-3  # of an exported file's scores
_SPREAD_BASELINE = "baseline_of_each"


@cache
def _load_cuda_libraries() -> None:
    """Those that pip installed lie where the system does not look for them."""
    import onnxruntime

    with redirect_stdout(io.StringIO()):  # it prints about every library that it does not find
        onnxruntime.preload_dlls()


def open_session(content: bytes) -> Any:
    """With one thread: several batches at a time use the cores better than several threads on one."""
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.log_severity_level = _FATAL_ONLY
    options.intra_op_num_threads = 1
    available = onnxruntime.get_available_providers()
    if GPU_PROVIDER in available:
        _load_cuda_libraries()
    providers = [(name, settings) for name, settings in _PROVIDERS.items() if name in available]
    return onnxruntime.InferenceSession(content, options, providers=providers)


def uses_gpu(session: Any) -> bool:
    return bool(session.get_providers()[0] == GPU_PROVIDER)


def gpu_problem(session: Any) -> str | None:
    """Why a session is on the CPU although this ONNX Runtime is built for a GPU."""
    import onnxruntime

    if GPU_PROVIDER not in onnxruntime.get_available_providers() or uses_gpu(session):
        return None
    return (
        "ONNX Runtime is built for a GPU, but cannot reach one, so it uses the CPU. If there is a GPU, its libraries "
        'are missing: pip install "onnxruntime-gpu[cuda,cudnn]", with "<1.27" after it beside a torch for CUDA 12'
    )


def make_baseline_optional(graph: onnx.GraphProto, bins: int) -> None:
    """An input with a default need not be fed. This one's is one row of zeros, which is spread over all windows."""
    for node in graph.node:
        node.input[:] = [_SPREAD_BASELINE if name == "baseline" else name for name in node.input]
    spreading = [
        onnx.helper.make_node("Shape", ["eeg"], ["batch_and_channels"], end=2),
        onnx.helper.make_node("Concat", ["batch_and_channels", "baseline_bins"], ["baseline_shape"], axis=0),
        onnx.helper.make_node("Expand", ["baseline", "baseline_shape"], [_SPREAD_BASELINE]),
    ]
    for at, node in enumerate(spreading):
        graph.node.insert(at, node)
    graph.initializer.append(onnx.helper.make_tensor("baseline_bins", onnx.TensorProto.INT64, [1], [bins]))
    graph.initializer.append(onnx.helper.make_tensor("baseline", onnx.TensorProto.FLOAT, [1, 1, bins], [0] * bins))
    for dimension in graph.input[1].type.tensor_type.shape.dim[:2]:
        dimension.dim_param += "_or_1"


def require_baseline_input(graph: onnx.GraphProto) -> None:
    """Undo `make_baseline_optional`, if it was done."""
    if not any(tensor.name == "baseline" for tensor in graph.initializer):
        return
    del graph.node[:3]
    del graph.initializer[-2:]
    for node in graph.node:
        node.input[:] = ["baseline" if name == _SPREAD_BASELINE else name for name in node.input]
    for dimension in graph.input[1].type.tensor_type.shape.dim[:2]:
        dimension.dim_param = dimension.dim_param.removesuffix("_or_1")


def describe_model(card: ModelCard, freqs: list[float]) -> dict[str, str]:
    """The whole card, and beside it the facts that someone without ictal needs, each as JSON under its own key."""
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


def add_metadata(proto: onnx.ModelProto, metadata: dict[str, str]) -> None:
    onnx.helper.set_model_props(proto, {entry.key: entry.value for entry in proto.metadata_props} | metadata)


def card_path(target: Path) -> Path:
    return target.with_suffix(".json") if target.suffix.lower() == ".onnx" else target.with_name(f"{target.name}.json")


def check_path(target: Path) -> Path:
    return card_path(target).with_suffix(".check.json")


def _has_key(path: Path, key: str) -> bool:
    try:
        return key in read_json(path)
    except (IctalError, OSError, TypeError):
        return False


def refuse_clashes(target: Path, is_stream: bool, overwrite: bool) -> None:
    """Before any work. A card that an earlier export left behind is no obstacle."""
    refuse_existing(target, overwrite)
    refuse_existing(card_path(target), overwrite or _has_key(card_path(target), METADATA_KEY))
    if is_stream:
        refuse_existing(check_path(target), overwrite or _has_key(check_path(target), "end_s"))


@dataclass
class Shipment:
    """A graph with its card. A streaming one also has the facts of its device, and an input with its outputs."""

    proto: onnx.ModelProto
    card: ModelCard
    freqs: list[float]
    stream: dict[str, Any] | None = None
    check: dict[str, Any] | None = None

    @classmethod
    def of(cls, proto: onnx.ModelProto, where: object) -> "Shipment":
        """Of a graph that has been described before."""
        metadata = {entry.key: entry.value for entry in proto.metadata_props}
        return cls(proto, ModelCard.from_json(metadata[METADATA_KEY], where), json.loads(metadata["freqs"]))

    def write(self, target: Path) -> None:
        """The ONNX file comes last, so that it vouches for the others."""
        metadata = describe_model(self.card, self.freqs)
        if self.stream:
            metadata["stream"] = json.dumps(self.stream)
        add_metadata(self.proto, metadata)
        with atomic(target) as temporary:
            temporary.write_bytes(self.proto.SerializeToString())
            write_json(card_path(target), {key: json.loads(text) for key, text in metadata.items()})
            if self.check:
                write_text(check_path(target), json.dumps(plain(self.check), separators=(",", ":")))
