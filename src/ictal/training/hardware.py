"""Choosing the device, the precision and the processes."""

import os
import shutil
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import torch

from ictal.base.errors import IctalError
from ictal.base.processes import Launch, find_launch
from ictal.config.schema import Config

_OWN_GPU_VARIABLES = ("SLURM_GPUS_PER_TASK", "SLURM_TRES_PER_TASK", "SLURM_GPU_BIND", "SLURM_TRES_BIND")


@dataclass(frozen=True)
class Hardware:
    device: torch.device  # this process's own
    precision: str
    launch: Launch | None
    devices: list[int] | int  # what Lightning is to start processes for, where no launcher has
    shares_gpu: bool = False
    note: str | None = None  # why a device that is there is not used

    @property
    def processes(self) -> int:
        if self.launch:
            return self.launch.processes
        return self.devices if isinstance(self.devices, int) else len(self.devices)

    def describe(self) -> str:
        names = {"cpu": "CPU", "mps": "Apple GPU (MPS)"}
        name = names.get(self.device.type) or f"{torch.cuda.get_device_name(self.device)} ({self.device})"
        started = f", started by {self.launch.launcher} on {self.launch.nodes} node(s)" if self.launch else ""
        count = f"{self.processes} process{'es' * (self.processes > 1)}"
        return f"{name}, {self.precision}, {count}{started}{', sharing a GPU' * self.shares_gpu}"


def automatic_precision(device: torch.device) -> str:
    """bf16 only where the hardware has it; emulated, it is slower than fp32."""
    if device.type == "cuda":
        return "bf16-mixed" if torch.cuda.get_device_capability(device)[0] >= 8 else "16-mixed"
    with suppress(OSError):
        if device.type == "cpu" and {"avx512_bf16", "amx_bf16"} & set(Path("/proc/cpuinfo").read_text().split()):
            return "bf16-mixed"
    return "32-true"


@cache
def _mps_problem() -> str | None:
    """Older releases of macOS and torch lack operations that the transforms and the augmentation need."""
    try:
        signal = torch.ones(2, 16, device="mps")
        torch.fft.irfft(torch.fft.rfft(signal) * torch.polar(signal[:, :9], signal[:, :9]))
        signal.scatter_add(1, signal.long(), signal).index_copy(0, signal[:, 0].long(), signal).cpu()
    except (RuntimeError, TypeError, AssertionError) as error:
        return str(error).strip().split("\n")[0][:120]
    return None


def _accelerator(config: Config, several: bool) -> tuple[str, str | None]:
    """The kind of device, and why it is not a better one."""
    asked = str(config.trainer.get("accelerator", "auto"))
    if asked == "cpu":
        return "cpu", None
    if asked != "mps" and torch.cuda.is_available():
        return "cuda", None
    note = None
    if asked != "cuda" and torch.backends.mps.is_available():
        problem = "it serves one process only" if several else _mps_problem()
        if not problem:
            return "mps", None
        note = f"Apple's GPU is not used: {problem}."
    elif shutil.which("nvidia-smi"):
        build = f"is built for CUDA {torch.version.cuda}" if torch.version.cuda else "is a CPU build"
        note = f"nvidia-smi is here, but torch sees no GPU. This torch {build}; install the one that fits the driver."
    if asked != "auto":
        raise IctalError(f"trainer.accelerator: there is no usable '{asked}' here. {note or 'Leave it out.'}")
    return "cpu", note


def _asked_devices(config: Config) -> list[int] | int | None:
    """`trainer.devices` as a list of GPUs or a count, in which -1 is all."""
    asked = config.trainer.get("devices")
    try:
        if isinstance(asked, str) and "," in asked:
            asked = [part for part in asked.split(",") if part.strip()]
        if isinstance(asked, list | tuple):
            return [int(number) for number in asked]
        return None if asked is None else -1 if asked == "auto" else int(asked)
    except (TypeError, ValueError):
        raise IctalError(f"trainer.devices is {asked!r}. Give a count, or GPU numbers as in 2,3.") from None


def _gpus(asked: list[int] | int | None, launch: Launch | None) -> list[int]:
    """Those of this node that the job uses. Under a launcher, a count is the launcher's business."""
    visible = torch.cuda.device_count()
    count = visible if launch or asked == -1 else asked or 1
    numbers = asked if isinstance(asked, list) else list(range(count))  # type: ignore[arg-type]
    if not numbers or not 0 <= min(numbers) <= max(numbers) < visible:
        raise IctalError(f"trainer.devices is {asked}, but this job sees {visible} GPU(s). Ask for fewer.")
    return numbers


def choose_hardware(config: Config) -> Hardware:
    launch, asked = find_launch(), _asked_devices(config)
    kind, note = _accelerator(config, several=bool(launch) or asked not in (None, 1, -1, [0]))
    devices: list[int] | int
    if kind == "cuda":
        devices = _gpus(asked, launch)
        local_rank = launch.local_rank if launch else int(os.environ.get("LOCAL_RANK", 0))
        device = torch.device("cuda", devices[local_rank % len(devices)])
        has_own = any(
            "gpu" in f"{name}={os.environ[name]}".lower() for name in _OWN_GPU_VARIABLES if name in os.environ
        )
        shares_gpu = bool(launch and launch.per_node > len(devices) and not has_own)
    elif isinstance(asked, list) and asked != [0]:
        raise IctalError(f"trainer.devices names the GPUs {asked}, but torch sees none. {note or 'Leave it out.'}")
    else:
        device, devices, shares_gpu = torch.device(kind), max(1, asked) if isinstance(asked, int) else 1, False
    precision = str(config.trainer.get("precision") or automatic_precision(device))
    return Hardware(device, precision, launch, devices, shares_gpu, note)
