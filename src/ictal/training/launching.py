"""Telling Lightning which processes there are.

Left to itself it takes any SLURM job for one that srun started, and insists that each task sees every GPU.
"""

import os
from typing import Any

from lightning.pytorch.plugins.environments import ClusterEnvironment, LightningEnvironment, SLURMEnvironment
from lightning.pytorch.strategies import DDPStrategy

from ictal.base.processes import Launch, find_launch
from ictal.training.hardware import Hardware

_FIRST_PORT, _PORTS = 15_000, 10_000


class Launched(ClusterEnvironment):
    """Processes that torchrun or srun has already started."""

    def __init__(self, launch: Launch) -> None:
        self.launch = launch

    @property
    def creates_processes_externally(self) -> bool:
        return True

    @property
    def main_address(self) -> str:
        nodes = os.environ.get("SLURM_STEP_NODELIST") or os.environ.get("SLURM_NODELIST", "")
        first = SLURMEnvironment.resolve_root_node_address(nodes) if self.launch.nodes > 1 else "127.0.0.1"
        return os.environ.get("MASTER_ADDR") or first

    @property
    def main_port(self) -> int:
        job, step = (int(os.environ.get(name) or 0) for name in ("SLURM_JOB_ID", "SLURM_STEP_ID"))
        return int(os.environ.get("MASTER_PORT") or _FIRST_PORT + (job + 997 * step) % _PORTS)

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
        """The launcher has decided."""

    def set_global_rank(self, rank: int) -> None:
        """The launcher has decided."""


def placement(hardware: Hardware, strategy: object = None) -> dict[str, Any]:
    """The Trainer's arguments for devices and processes. `strategy` is the config's own, if it has one."""
    launch, options = hardware.launch, {"accelerator": hardware.device.type, "precision": hardware.precision}
    if not launch:
        return options | {"devices": hardware.devices, "plugins": [LightningEnvironment()]}
    options |= {"num_nodes": launch.nodes, "plugins": [Launched(launch)]}  # type: ignore[dict-item]
    if strategy not in (None, "auto", "ddp"):
        return options | {"devices": launch.per_node}
    backend = "gloo" if hardware.shares_gpu else None  # NCCL refuses two processes on one GPU
    own = DDPStrategy(parallel_devices=[hardware.device] * launch.per_node, process_group_backend=backend)
    return options | {"devices": 1, "strategy": own}
