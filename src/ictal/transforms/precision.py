"""Full single precision, where training would otherwise use less."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import torch


def without_autocast(device: torch.device) -> AbstractContextManager[Any]:
    if device.type == "meta":  # it has shapes only, and no autocast
        return nullcontext()
    return torch.autocast(device.type, enabled=False)


def _has_new_flags() -> bool:
    """From torch 2.9 on. The old flags raise an error once a program has set a new one."""
    return hasattr(torch.backends, "fp32_precision")


@contextmanager
def _flags_set(changes: list[tuple[Any, str, object]]) -> Iterator[None]:
    """Each change is a holder, the name of its flag, and a value."""
    before = [getattr(holder, name) for holder, name, _ in changes]
    try:
        for holder, name, value in changes:
            setattr(holder, name, value)
        yield
    finally:
        for (holder, name, _), value in zip(changes, before, strict=True):
            setattr(holder, name, value)


def without_tf32(device: torch.device) -> AbstractContextManager[Any]:
    """A GPU rounds the inputs of convolutions to ten bits by default, and a program may ask it of products too."""
    if device.type != "cuda" or torch.compiler.is_compiling():  # a compiled step is wrapped from outside
        return nullcontext()
    backends: Any = torch.backends
    if _has_new_flags():
        return _flags_set([(own, "fp32_precision", "ieee") for own in (backends.cudnn.conv, backends.cuda.matmul)])
    return _flags_set([(own, "allow_tf32", False) for own in (backends.cudnn, backends.cuda.matmul)])


def without_cudnn() -> AbstractContextManager[Any]:
    """It refuses the gradient of an LSTM or a GRU in evaluation mode."""
    return _flags_set([(torch.backends.cudnn, "enabled", False)])


def make_matmul_flags_agree() -> None:
    """Lightning reads the old flag as it sets a GPU up, which raises once a program has set only the new one."""
    try:
        torch.get_float32_matmul_precision()
    except RuntimeError:
        matmul: Any = torch.backends.cuda.matmul
        torch.set_float32_matmul_precision("high" if matmul.fp32_precision == "tf32" else "highest")


def with_readable_old_flags() -> AbstractContextManager[Any]:
    """Around torch's exporter, which reads the old flags."""
    cudnn: Any = torch.backends.cudnn
    try:
        bool(cudnn.allow_tf32)
    except RuntimeError:  # they disagree with the new ones
        return _flags_set([(own, "fp32_precision", "tf32") for own in (cudnn.conv, cudnn.rnn)])
    return nullcontext()


@contextmanager
def every_digit(device: torch.device) -> Iterator[None]:
    """As the exported model computes: no autocast, and no TF32."""
    if torch.onnx.is_in_onnx_export():
        yield
        return
    with without_autocast(device), without_tf32(device):
        yield
