"""From a torch module to an ONNX graph that holds nothing about this machine."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import onnx
import torch
from onnx import helper, numpy_helper
from torch import Tensor, nn

from ictal.base.errors import IctalError
from ictal.transforms.precision import with_readable_old_flags

_OPSET = 18


@contextmanager
def _without_chatter() -> Iterator[None]:
    logger = logging.getLogger("torch.onnx")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)
            warnings.filterwarnings("ignore", ".*axis name.*will not be used")
            yield
    finally:
        logger.setLevel(level)


def _tidy(graph: onnx.GraphProto) -> None:
    for holder in (graph, *graph.node, *graph.input, *graph.output, *graph.initializer):
        del holder.metadata_props[:]  # stack traces, with the paths of this machine
    del graph.value_info[:]
    used = {name for node in graph.node for name in node.input}
    for tensor in list(graph.initializer):
        if tensor.name not in used:
            graph.initializer.remove(tensor)


def _make_baseline_optional(graph: onnx.GraphProto, bins: int) -> None:
    """An input with a default need not be fed. This one's is one row of zeros, which is spread over all windows."""
    for node in graph.node:
        node.input[:] = ["baseline_of_each" if name == "baseline" else name for name in node.input]
    spreading = [
        helper.make_node("Shape", ["eeg"], ["batch_and_channels"], end=2),
        helper.make_node("Concat", ["batch_and_channels", "baseline_bins"], ["baseline_shape"], axis=0),
        helper.make_node("Expand", ["baseline", "baseline_shape"], ["baseline_of_each"]),
    ]
    for at, node in enumerate(spreading):
        graph.node.insert(at, node)
    graph.initializer.append(numpy_helper.from_array(np.array([bins], np.int64), "baseline_bins"))
    graph.initializer.append(numpy_helper.from_array(np.zeros((1, 1, bins), np.float32), "baseline"))
    for dimension in graph.input[1].type.tensor_type.shape.dim[:2]:
        dimension.dim_param += "_or_1"


def trace(module: nn.Module, example: dict[str, Tensor], any_channels: bool) -> onnx.ModelProto:
    """`example` holds the inputs by name. The batch's size is free, and with `any_channels` the second axis too."""
    free = {0: torch.export.Dim("batch")}
    if any_channels:
        free[1] = torch.export.Dim("channels")
    try:
        with _without_chatter(), with_readable_old_flags():
            program: Any = torch.onnx.export(
                module,
                tuple(example.values()),
                input_names=list(example),
                output_names=["probabilities"],
                dynamic_shapes=(free,) * len(example),
                opset_version=_OPSET,
                dynamo=True,
                optimize=False,  # so the weights keep their names for `--init`; the runtime optimises on load
                verbose=False,
            )
    except torch.onnx.OnnxExporterError as error:
        cause = str(error.__cause__ or error).strip().split("\n")[0][:200]
        raise IctalError(
            f"The network has no ONNX form ({cause}). Make its forward pass free of Python branches on values."
        ) from error
    proto = program.model_proto
    _tidy(proto.graph)
    return proto


def convert(module: nn.Module, example: dict[str, Tensor], any_channels: bool) -> onnx.ModelProto:
    """The graph as it is shipped. The arguments are those of `trace`."""
    proto = trace(module, example, any_channels)
    if "baseline" in example:
        _make_baseline_optional(proto.graph, example["baseline"].shape[2])
    return proto
