"""Choosing the device, the precision and the processes, and telling Lightning of them.

Left to itself Lightning takes any SLURM job for one that srun started, and insists that each task sees every GPU.
"""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch.plugins.environments import ClusterEnvironment, LightningEnvironment
from lightning.pytorch.strategies import DDPStrategy
from torch.nn import functional

from ictal.config.schema import Config
from ictal.utils.distributed import Launch, find_launch, main_address, main_port
from ictal.utils.errors import IctalError
from ictal.utils.terminal import format_count

_OWN_GPU_VARIABLES = ("SLURM_GPUS_PER_TASK", "SLURM_TRES_PER_TASK", "SLURM_GPU_BIND", "SLURM_TRES_BIND")


@dataclass(frozen=True)
class Hardware:
    """Where this process trains, and how many others do."""

    device: torch.device  # this process's own
    precision: str
    launch: Launch | None
    devices: list[int] | int  # what Lightning is to start processes for, where no launcher has
    shares_gpu: bool = False
    note: str | None = None  # why a device that is there is not used, or may fail

    @property
    def processes(self) -> int:
        if self.launch:
            return self.launch.processes
        return self.devices if isinstance(self.devices, int) else len(self.devices)

    def describe(self) -> str:
        """Name the device, the precision and the processes, for the plan."""
        if self.device.type == "cuda":
            name = f"{torch.cuda.get_device_name(self.device)} ({self.device})"
        else:
            name = "CPU" if self.device.type == "cpu" else "Apple GPU (MPS)"
        parts = [name, self.precision, format_count(self.processes, "process", "processes")]
        if self.launch:
            parts.append(f"started by {self.launch.launcher} on {self.launch.nodes} node(s)")
        if self.shares_gpu:
            parts.append("sharing a GPU")
        return ", ".join(parts)


def require_usable_precision(precision: object) -> None:
    """Refuse weights that are not in single precision, which the transform and the exported model need."""
    if str(precision) not in ("32", "32-true", "16", "16-mixed", "bf16", "bf16-mixed"):
        raise IctalError(
            f"trainer.precision is {precision}, but the transform and the exported model need weights in single "
            "precision. Use 32-true, bf16-mixed or 16-mixed."
        )


@contextmanager
def reporting_full_gpu() -> Iterator[None]:
    """Turn a training step's lack of GPU memory into one clear error."""
    try:
        yield
    except torch.OutOfMemoryError as error:
        raise IctalError("The GPU ran out of memory. Lower train.batch_size, with a new --out.") from error


def automatic_precision(device: torch.device) -> str:
    """Choose Lightning's precision for a device: bf16 only where the hardware has it, as emulating it is slow."""
    if device.type == "cuda":
        return "bf16-mixed" if torch.cuda.get_device_capability(device)[0] >= 8 else "16-mixed"
    with suppress(OSError):
        if device.type == "cpu" and {"avx512_bf16", "amx_bf16"} & set(Path("/proc/cpuinfo").read_text().split()):
            return "bf16-mixed"
    return "32-true"


def _probe_gradient(device: str) -> torch.Tensor:
    """Compute the gradient of a small convolution's weights through a BatchNorm, on `device`."""
    numbers = torch.arange(4 * 3 * 8 * 8).sin()
    images = numbers.reshape(4, 3, 8, 8).to(device)
    weights = numbers[:81].reshape(3, 3, 3, 3).to(device).requires_grad_()
    with torch.enable_grad():
        codes = functional.batch_norm(functional.conv2d(images, weights, padding=1), None, None, training=True)
        return torch.autograd.grad((codes.relu() * images).mean(), weights)[0].cpu()


@cache
def _mps_problem() -> str | None:
    """Say what Apple's GPU gets wrong, if anything. Older releases of macOS and torch lack operations that we need."""
    try:
        signal = torch.ones(2, 16, device="mps")
        torch.fft.irfft(torch.fft.rfft(signal) * torch.polar(signal[:, :9], signal[:, :9]))
        signal.scatter_add(1, signal.long(), signal).index_copy(0, signal[:, 0].long(), signal).cpu()
        if not torch.allclose(_probe_gradient("mps"), _probe_gradient("cpu"), atol=1e-3):
            return "its gradients differ from the CPU's"
    except (RuntimeError, TypeError, AssertionError) as error:
        return str(error).strip().split("\n")[0][:120]
    return None


def _accelerator(config: Config, several: bool) -> tuple[str, str | None]:
    """Choose the kind of device, and say why it is not a better one."""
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
    """Read `trainer.devices` as a list of GPUs or a count, in which -1 means all."""
    asked = config.trainer.get("devices")
    if asked is None:
        return None
    if asked == "auto":
        return -1
    if isinstance(asked, str) and "," in asked:
        asked = [part for part in asked.split(",") if part.strip()]
    try:
        if isinstance(asked, list | tuple):
            return [int(number) for number in asked]
        return int(asked)
    except (TypeError, ValueError):
        raise IctalError(f"trainer.devices is {asked!r}. Give a count, or GPU numbers as in 2,3.") from None


def _gpus(asked: list[int] | int | None, launch: Launch | None) -> list[int]:
    """Return the GPUs of this node that the job uses. Under a launcher, a count is the launcher's business."""
    visible = torch.cuda.device_count()
    if isinstance(asked, list):
        numbers = asked
    elif launch or asked == -1:
        numbers = list(range(visible))
    else:
        numbers = list(range(asked or 1))
    if not numbers or not 0 <= min(numbers) <= max(numbers) < visible:
        raise IctalError(f"trainer.devices is {asked}, but this job sees {visible} GPU(s). Ask for fewer.")
    return numbers


def _has_own_gpu() -> bool:
    """Say whether SLURM has given each task a GPU that the others cannot see."""
    settings = [f"{name}={os.environ[name]}" for name in _OWN_GPU_VARIABLES if name in os.environ]
    return any("gpu" in setting.lower() for setting in settings)


def _few_cores_note() -> str | None:
    """Warn of a single core, which is what SLURM gives a task unless it is asked for more."""
    if hasattr(os, "sched_getaffinity") and len(os.sched_getaffinity(0)) < 2:
        return "This process has one CPU core, so the GPU will wait for its batches. Ask srun for --cpus-per-task 8."
    return None


def _on_gpus(config: Config, launch: Launch | None) -> Hardware:
    """Give each process of a node the next of the job's GPUs."""
    gpus = _gpus(_asked_devices(config), launch)
    local_rank = launch.local_rank if launch else int(os.environ.get("LOCAL_RANK", 0))
    device = torch.device("cuda", gpus[local_rank % len(gpus)])
    precision = str(config.trainer.get("precision") or automatic_precision(device))
    if not launch or launch.per_node <= len(gpus):
        return Hardware(device, precision, launch, gpus, note=_few_cores_note())
    if not _has_own_gpu():
        return Hardware(device, precision, launch, gpus, shares_gpu=True)
    note = (
        "Each task sees only its own GPU, as with --gpus-per-task. NCCL may then fail with 'invalid device ordinal'. "
        f"Ask srun for --gpus-per-node {launch.per_node} instead."
    )
    return Hardware(device, precision, launch, gpus, note=note)


def choose_hardware(config: Config) -> Hardware:
    """Choose by what is there, by how this process was started, and by the config's `trainer` section."""
    require_usable_precision(config.trainer.get("precision") or 32)
    launch = find_launch()
    asked = _asked_devices(config)
    kind, note = _accelerator(config, several=bool(launch) or asked not in (None, 1, -1, [0]))
    if kind == "cuda":
        return _on_gpus(config, launch)
    if isinstance(asked, list) and asked != [0]:
        raise IctalError(f"trainer.devices names the GPUs {asked}, but torch sees none. {note or 'Leave it out.'}")
    device = torch.device(kind)
    precision = str(config.trainer.get("precision") or automatic_precision(device))
    processes = max(1, asked) if isinstance(asked, int) else 1
    return Hardware(device, precision, launch, processes, note=note)


class LauncherEnvironment(ClusterEnvironment):
    """Tells Lightning of the processes that torchrun or srun has already started."""

    def __init__(self, launch: Launch) -> None:
        self.launch = launch

    @property
    def creates_processes_externally(self) -> bool:
        return True

    @property
    def main_address(self) -> str:
        return main_address(self.launch)

    @property
    def main_port(self) -> int:
        return main_port()

    @staticmethod
    def detect() -> bool:
        return find_launch() is not None

    def world_size(self) -> int:
        return self.launch.processes

    def global_rank(self) -> int:
        return self.launch.rank

    def local_rank(self) -> int:
        return self.launch.local_rank

    def node_rank(self) -> int:
        return self.launch.node_rank

    def set_world_size(self, size: int) -> None:
        """Ignore Lightning's count of processes, as the launcher has set it."""

    def set_global_rank(self, rank: int) -> None:
        """Ignore the rank that Lightning works out, as the launcher has set it."""


def placement(hardware: Hardware, strategy: object = None) -> dict[str, Any]:
    """Return the Trainer's arguments for devices and processes. `strategy` is the config's, if it has one."""
    launch = hardware.launch
    options: dict[str, Any] = {"accelerator": hardware.device.type, "precision": hardware.precision}
    if not launch:
        return options | {"devices": hardware.devices, "plugins": [LightningEnvironment()]}
    options |= {"num_nodes": launch.nodes, "plugins": [LauncherEnvironment(launch)]}
    if strategy not in (None, "auto", "ddp"):  # Lightning gives each process the one at its local rank
        gpus = hardware.devices if isinstance(hardware.devices, list) else []
        return options | {"devices": gpus[: launch.per_node] if len(gpus) >= launch.per_node else launch.per_node}
    backend = "gloo" if hardware.shares_gpu else None  # NCCL refuses two processes on one GPU
    ddp = DDPStrategy(parallel_devices=[hardware.device] * launch.per_node, process_group_backend=backend)
    return options | {"devices": 1, "strategy": ddp}
