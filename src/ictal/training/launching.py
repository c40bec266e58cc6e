"""Telling Lightning which processes there are.

Left to itself it takes any SLURM job for one that srun started, and insists that each task sees every GPU.
"""

from typing import Any

from lightning.pytorch.plugins.environments import ClusterEnvironment, LightningEnvironment
from lightning.pytorch.strategies import DDPStrategy

from ictal.base.meeting import main_address, main_port
from ictal.base.processes import Launch, find_launch
from ictal.training.hardware import Hardware


class Launched(ClusterEnvironment):
    """Processes that torchrun or srun has already started."""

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
        """The launcher has decided."""

    def set_global_rank(self, rank: int) -> None:
        """The launcher has decided."""


def placement(hardware: Hardware, strategy: object = None) -> dict[str, Any]:
    """The Trainer's arguments for devices and processes. `strategy` is the config's own, if it has one."""
    launch = hardware.launch
    options: dict[str, Any] = {"accelerator": hardware.device.type, "precision": hardware.precision}
    if not launch:
        return options | {"devices": hardware.devices, "plugins": [LightningEnvironment()]}
    options |= {"num_nodes": launch.nodes, "plugins": [Launched(launch)]}
    if strategy not in (None, "auto", "ddp"):
        return options | {"devices": launch.per_node}
    backend = "gloo" if hardware.shares_gpu else None  # NCCL refuses two processes on one GPU
    own = DDPStrategy(parallel_devices=[hardware.device] * launch.per_node, process_group_backend=backend)
    return options | {"devices": 1, "strategy": own}
