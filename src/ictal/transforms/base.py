"""What the transforms share: the image grid, the choice of engine, and framing."""

import logging
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from importlib.util import find_spec

import numpy as np
import torch
from torch import Tensor, nn

from ictal.core.errors import IctalError
from ictal.core.terminal import log
from ictal.transforms.precision import every_digit

_CPU_CHUNK_FRAMES = 2048
_GPU_CHUNK_FRAMES = 2**18
GPU_CHUNK_VALUES = 2**27


@cache
def has_cupy_gpu() -> bool:
    """Whether ssqueezepy can run on a GPU here. A CuPy that does not fit the driver fails only when it is used."""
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
    """ssqueezepy logs to the root logger, and gives that a handler, which would print our messages twice."""

    def is_not_ssqueezepys(record: logging.LogRecord) -> bool:
        return "ssqueezepy" not in record.pathname

    root = logging.getLogger()
    placeholder = logging.NullHandler()  # `basicConfig` leaves a logger alone that has a handler
    root.addHandler(placeholder)
    root.addFilter(is_not_ssqueezepys)
    try:
        yield
    finally:
        root.removeFilter(is_not_ssqueezepys)
        root.removeHandler(placeholder)


@contextmanager
def ssqueezepy_device(device: torch.device) -> Iterator[None]:
    """ssqueezepy reads a process-wide switch and uses the current CUDA device; set both for one call."""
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
        if torch.get_num_threads() != threads:  # numba shares torch's OpenMP, and sets its own count there
            torch.set_num_threads(threads)
        if switch_before is None:
            del os.environ["SSQ_GPU"]
        else:
            os.environ["SSQ_GPU"] = switch_before


def reflect(indices: np.ndarray, n_times: int) -> np.ndarray:
    """Sample numbers beyond either end, mirrored back inside."""
    folded = indices % (2 * n_times - 2)
    return np.minimum(folded, 2 * n_times - 2 - folded)


class Transform(nn.Module):
    """Power in squared input units: a tone of amplitude A peaks at about A².

    `freqs` (Hz, rising) and `times` (s) label the rows and columns.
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
        self.centres = np.arange(n_frames) * n_times // n_frames
        self.times = self.centres / sfreq

    def constant(self, name: str, values: np.ndarray) -> None:
        """A tensor that moves with the module but is not stored: the settings give it again."""
        dtype = torch.int64 if values.dtype.kind == "i" else torch.float32
        self.register_buffer(name, torch.tensor(np.ascontiguousarray(values), dtype=dtype), persistent=False)

    def forward(self, signal: Tensor) -> Tensor:
        """`[..., n_times]` to power `[..., n_freqs, n_frames]`, in float32 on the input's device."""
        signal = torch.as_tensor(signal)
        if signal.shape[-1] != self.n_times:
            raise IctalError(f"This transform takes {self.n_times} samples, not {signal.shape[-1]}. Set n_times.")
        flat = signal.reshape(-1, self.n_times).float()
        if torch.onnx.is_in_onnx_export():
            power = self.torch_power(flat)
        else:
            with every_digit(signal.device):
                power = self.power(flat) if len(flat) else flat.new_zeros(0)
        return power.reshape(*signal.shape[:-1], len(self.freqs), len(self.times))

    def power(self, flat: Tensor) -> Tensor:
        """In chunks that fit the processor's cache, or the GPU's memory."""
        size = max(1, (_GPU_CHUNK_FRAMES if flat.is_cuda else _CPU_CHUNK_FRAMES) // len(self.times))
        if self.engine == "torch":
            return torch.cat([self.torch_power(chunk) for chunk in flat.split(size)])
        with ssqueezepy_device(flat.device):
            chunks = flat.detach().split(self.ssqueezepy_batch if flat.is_cuda else max(size, 16))
            return torch.cat([self.ssqueezepy_power(chunk) for chunk in chunks])

    @property
    def ssqueezepy_batch(self) -> int:
        """Signals per call on a GPU: as many as keep each of ssqueezepy's complex arrays within bounds."""
        return max(1, GPU_CHUNK_VALUES // (2 * len(self.freqs) * self.n_times))

    def torch_power(self, flat: Tensor) -> Tensor:
        """`[n, n_times]` to `[n, n_freqs, n_frames]`, by operations that export to ONNX."""
        raise NotImplementedError

    def ssqueezepy_power(self, flat: Tensor) -> Tensor:
        """The same by ssqueezepy."""
        raise IctalError(f"ssqueezepy has no {type(self).__name__}. Use transform.engine torch.")
