"""From a torch module to an ONNX graph that holds nothing about this machine."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import onnx
import torch
from torch import Tensor, nn

from ictal.base.errors import IctalError
from ictal.models.onnx_weights import clean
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
                optimize=False,  # `clean` does that, and keeps the weights readable for `--init`
                verbose=False,
            )
    except torch.onnx.OnnxExporterError as error:
        cause = str(error.__cause__ or error).strip().split("\n")[0][:200]
        raise IctalError(
            f"The network or its transform has no ONNX form ({cause}). Make it free of Python branches on values."
        ) from error
    return program.model_proto


def convert(module: nn.Module, example: dict[str, Tensor], any_channels: bool) -> onnx.ModelProto:
    """The graph as it is shipped. The arguments are those of `trace`."""
    proto = clean(trace(module, example, any_channels), set(module.state_dict()))
    _tidy(proto.graph)
    return proto
