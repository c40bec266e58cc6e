"""Two things that would take most of the suite's time, and are done less often. Our own code still runs in full."""

import io
from functools import cache
from pathlib import Path

import onnx
from filelock import FileLock
from onnx import numpy_helper
from PIL import Image

from ictal.utils.files import hash_values


def _architecture(module):
    """All that shapes a module's graph: its layers and their settings, but no weight."""
    layers = []
    for name, layer in module.named_modules():
        settings = {key: repr(value) for key, value in vars(layer).items() if not key.startswith("_")}
        layers.append([name, type(layer).__module__, type(layer).__qualname__, settings])
    shapes = {name: list(tensor.shape) for name, tensor in _tensors(module).items()}
    return [layers, shapes]


def _tensors(module):
    return dict(module.named_parameters()) | dict(module.named_buffers())


def sharing_traces(trace, folder):
    """`trace`, but torch traces each architecture once, and its graph is then given each module's own weights.

    Every export still checks its file against torch, so a graph that does not fit fails loudly.
    """

    def shared(module, example, any_channels):
        inputs = {name: list(tensor.shape) for name, tensor in example.items()}
        stored = Path(folder) / f"{hash_values(_architecture(module), inputs, any_channels)}.onnx"
        with FileLock(stored.with_suffix(".lock")):
            if not stored.exists():
                onnx.save(trace(module, example, any_channels), stored)
        proto = onnx.load(stored)
        tensors = _tensors(module)
        for initializer in proto.graph.initializer:
            if initializer.name in tensors:
                values = tensors[initializer.name].detach().contiguous().numpy()
                initializer.CopyFrom(numpy_helper.from_array(values, initializer.name))
        return proto

    return shared


@cache
def _blank_png():
    buffer = io.BytesIO()
    Image.new("L", (1, 1)).save(buffer, format="png")
    return buffer.getvalue()


def skip_rendering(patch):
    """A page's figures are still put together, but matplotlib does not turn them into pixels."""
    patch("ictal.reporting.figures.plot.as_png", lambda *_: _blank_png())


def choose_precision(patch, precision):
    """As if this machine were one on which ictal picks `precision`."""
    from ictal.training import devices

    automatic = devices.automatic_precision
    patch(
        "ictal.training.devices.automatic_precision",
        lambda device: precision if device.type == "cpu" else automatic(device),
    )
