"""Context managers that enforce full float32 precision, where torch would otherwise compute with less.

Transforms and test scores must equal those of the exported ONNX model, so they run without autocast and without TF32.
torch has two sets of TF32 flags: the old `allow_tf32`, and from version 2.9 the new `fp32_precision`. Reading an old
flag raises an error once a program has set a new one to a value that disagrees with it.
"""

from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from typing import Any

import torch


def without_autocast(device: torch.device) -> AbstractContextManager[Any]:
    """Return a context in which mixed-precision autocast is off on `device`."""
    if device.type == "meta":  # meta tensors have shapes only, and torch has no autocast for them
        return nullcontext()
    return torch.autocast(device.type, enabled=False)


@contextmanager
def _flag_set(name: str, value: object, *backends: Any) -> Iterator[None]:
    """Set the flag `name` of each of the `backends` to `value` inside the block."""
    with ExitStack() as restore:
        for backend in backends:
            restore.callback(setattr, backend, name, getattr(backend, name))
            setattr(backend, name, value)
        yield


def without_tf32(device: torch.device) -> AbstractContextManager[Any]:
    """Return a context in which a CUDA `device` does not round the inputs of convolutions and matrix products to TF32.

    TF32 keeps ten bits of the mantissa. It is on by default for convolutions, and a program may turn it on for
    products.
    """
    if device.type != "cuda" or torch.compiler.is_compiling():  # the caller of a compiled step sets the flags
        return nullcontext()
    backends: Any = torch.backends
    if hasattr(backends, "fp32_precision"):
        return _flag_set("fp32_precision", "ieee", backends.cudnn.conv, backends.cuda.matmul)
    return _flag_set("allow_tf32", False, backends.cudnn, backends.cuda.matmul)


def without_cudnn() -> AbstractContextManager[Any]:
    """Return a context without cuDNN, which refuses to differentiate an LSTM or a GRU in evaluation mode."""
    return _flag_set("enabled", False, torch.backends.cudnn)


def make_matmul_flags_agree() -> None:
    """Set the old TF32 flag of matrix products to match the new one, as Lightning reads it when it sets up a GPU."""
    try:
        torch.get_float32_matmul_precision()
    except RuntimeError:
        matmul: Any = torch.backends.cuda.matmul
        torch.set_float32_matmul_precision("high" if matmul.fp32_precision == "tf32" else "highest")


def readable_legacy_tf32_flags() -> AbstractContextManager[Any]:
    """Return a context in which cuDNN's old TF32 flag can be read, as torch's ONNX exporter does."""
    cudnn: Any = torch.backends.cudnn
    try:
        bool(cudnn.allow_tf32)
    except RuntimeError:  # the old flags disagree with the new ones
        return _flag_set("fp32_precision", "tf32", cudnn.conv, cudnn.rnn)
    return nullcontext()


@contextmanager
def full_float32(device: torch.device) -> Iterator[None]:
    """Compute in full float32 inside the block, as the exported model does: without autocast and without TF32."""
    if torch.onnx.is_in_onnx_export():
        yield
        return
    with without_autocast(device), without_tf32(device):
        yield
