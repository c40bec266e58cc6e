"""The base class of the time-frequency transforms, and the switch between their two engines.

Every transform is written in torch, with real arithmetic only, so that it has gradients and exports to ONNX. The SST,
STFT and CWT can also be computed by ssqueezepy, which runs on a GPU through CuPy and is the reference in the tests.
"""

import logging
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from importlib.util import find_spec

import numpy as np
import torch
from torch import Tensor, nn

from ictal.transforms.precision import full_float32
from ictal.utils.errors import IctalError
from ictal.utils.terminal import log

# Signals are transformed in chunks that fit the CPU's cache, or the GPU's memory.
_CPU_CHUNK_FRAMES = 2048
_GPU_CHUNK_FRAMES = 2**18
GPU_CHUNK_VALUES = 2**27  # the size limit of one of ssqueezepy's complex arrays


@cache
def has_cupy_gpu() -> bool:
    """Return whether ssqueezepy can run on a GPU on this machine.

    A CuPy build that does not match the driver imports well and fails only when it is used, so a small sum is tried.
    """
    if not torch.cuda.is_available() or find_spec("cupy") is None:
        return False
    try:
        import cupy

        return bool((cupy.ones(2) * 2).sum() == 4)
    except Exception as error:  # CuPy raises many types
        cause = str(error).strip().split("\n")[0]
        log.warning("CuPy is installed but does not work (%s), so torch computes the transforms.", cause)
        return False


@contextmanager
def _without_root_logging() -> Iterator[None]:
    """Keep ssqueezepy from logging to the root logger, and from adding a handler that would repeat ictal's messages."""

    def is_not_from_ssqueezepy(record: logging.LogRecord) -> bool:
        return "ssqueezepy" not in record.pathname

    root = logging.getLogger()
    placeholder = logging.NullHandler()  # `basicConfig` leaves a logger alone that has a handler
    root.addHandler(placeholder)
    root.addFilter(is_not_from_ssqueezepy)
    try:
        yield
    finally:
        root.removeFilter(is_not_from_ssqueezepy)
        root.removeHandler(placeholder)


@contextmanager
def ssqueezepy_device(device: torch.device) -> Iterator[None]:
    """Make ssqueezepy compute on `device` inside the block, or on the CPU if CuPy is not usable.

    ssqueezepy reads the environment variable `SSQ_GPU` and uses the current CUDA device. Both are restored afterwards.
    """
    on_gpu = device.type == "cuda" and has_cupy_gpu()
    switch_before = os.environ.get("SSQ_GPU")
    threads = torch.get_num_threads()
    os.environ["SSQ_GPU"] = str(int(on_gpu))
    try:
        with _without_root_logging(), ExitStack() as devices:
            if on_gpu:
                import cupy

                devices.enter_context(torch.cuda.device(device))
                devices.enter_context(cupy.cuda.Device(torch.cuda.current_device()))
            yield
    finally:
        if torch.get_num_threads() != threads:  # numba changes the count in the OpenMP runtime that torch shares
            torch.set_num_threads(threads)
        if switch_before is None:
            del os.environ["SSQ_GPU"]
        else:
            os.environ["SSQ_GPU"] = switch_before


def reflect(indices: np.ndarray, n_times: int) -> np.ndarray:
    """Map sample indices outside `range(n_times)` back inside, by mirroring the signal at its first and last sample."""
    folded = indices % (2 * n_times - 2)
    return np.minimum(folded, 2 * n_times - 2 - folded)


class Transform(nn.Module):
    """Base class of the modules that map signals `[..., n_times]` to power `[..., n_freqs, n_frames]`.

    Power is in squared input units: a sinusoid of amplitude A peaks at about A². A subclass sets `freqs` and implements
    `torch_power`, and `ssqueezepy_power` if ssqueezepy has the transform.

    Attributes:
        freqs: The frequency of each row in Hz, in ascending order.
        times: The time of each column in seconds.
    """

    freqs: np.ndarray

    def __init__(
        self, sfreq: float, n_times: int, fmin: float, fmax: float, n_freqs: int, n_frames: int, engine: str
    ) -> None:
        super().__init__()
        if not 0 <= fmin < fmax <= sfreq / 2:
            raise IctalError(f"The band {fmin:g}-{fmax:g} Hz must rise and end at or below {sfreq / 2:g} Hz.")
        if n_times < 8 or min(n_freqs, n_frames) < 2:
            raise IctalError("A transform needs at least 8 samples, 2 frequencies and 2 frames.")
        if engine not in ("torch", "ssqueezepy"):
            raise IctalError(f"There is no engine '{engine}'. Use torch or ssqueezepy.")
        self.sfreq = sfreq
        self.n_times = n_times
        self.engine = engine
        self.centres = np.arange(n_frames) * n_times // n_frames  # the sample index of each frame
        self.times = self.centres / sfreq

    def register_constant(self, name: str, values: np.ndarray) -> None:
        """Register `values` as a float32 or int64 buffer, which follows the device but is not in `state_dict`."""
        dtype = torch.int64 if values.dtype.kind == "i" else torch.float32
        self.register_buffer(name, torch.tensor(np.ascontiguousarray(values), dtype=dtype), persistent=False)

    def forward(self, signal: Tensor) -> Tensor:
        """Transform `[..., n_times]` to power `[..., n_freqs, n_frames]`, in float32 on the input's device."""
        signal = torch.as_tensor(signal)
        if signal.shape[-1] != self.n_times:
            raise IctalError(f"This transform takes {self.n_times} samples, not {signal.shape[-1]}. Set n_times.")
        flattened = signal.reshape(-1, self.n_times).float()
        if torch.onnx.is_in_onnx_export():
            power = self.torch_power(flattened)
        else:
            with full_float32(signal.device):
                power = self.power(flattened) if len(flattened) else flattened.new_zeros(0)
        return power.reshape(*signal.shape[:-1], len(self.freqs), len(self.times))

    def power(self, signals: Tensor) -> Tensor:
        """Transform `[n, n_times]` to power `[n, n_freqs, n_frames]` with the chosen engine, one chunk at a time."""
        chunk_size = max(1, (_GPU_CHUNK_FRAMES if signals.is_cuda else _CPU_CHUNK_FRAMES) // len(self.times))
        if self.engine == "torch":
            return torch.cat([self.torch_power(chunk) for chunk in signals.split(chunk_size)])
        with ssqueezepy_device(signals.device):
            chunks = signals.detach().split(self.ssqueezepy_batch if signals.is_cuda else max(chunk_size, 16))
            return torch.cat([self.ssqueezepy_power(chunk) for chunk in chunks])

    @property
    def ssqueezepy_batch(self) -> int:
        """The number of signals per call to ssqueezepy on a GPU that keeps its arrays within `GPU_CHUNK_VALUES`."""
        return max(1, GPU_CHUNK_VALUES // (2 * len(self.freqs) * self.n_times))

    def torch_power(self, signals: Tensor) -> Tensor:
        """Transform `[n, n_times]` to power `[n, n_freqs, n_frames]` with operations that export to ONNX."""
        raise NotImplementedError

    def ssqueezepy_power(self, signals: Tensor) -> Tensor:
        """Transform `[n, n_times]` to power `[n, n_freqs, n_frames]` with ssqueezepy, scaled like `torch_power`."""
        raise IctalError(f"ssqueezepy has no {type(self).__name__}. Use transform.engine torch.")
