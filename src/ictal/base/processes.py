"""Which of several processes this one is, and how they end together."""

import atexit
import os
import sys
from typing import Any, NamedTuple


class Launch(NamedTuple):
    """The processes that torchrun or srun started, and this one's place among them."""

    launcher: str
    processes: int
    per_node: int
    rank: int
    local_rank: int
    node_rank: int

    @property
    def nodes(self) -> int:
        return -(-self.processes // self.per_node)


def _number(name: str, default: int = 0) -> int:
    return int(os.environ.get(name) or default)


def find_launch() -> Launch | None:
    """None for a lone process, as under `sbatch` without `srun`, however many tasks the job has room for."""
    if "LOCAL_WORLD_SIZE" in os.environ:
        return Launch("torchrun", *map(_number, ("WORLD_SIZE", "LOCAL_WORLD_SIZE", "RANK", "LOCAL_RANK", "GROUP_RANK")))
    tasks = _number("SLURM_STEP_NUM_TASKS")
    if tasks < 2:
        return None
    per_node = max(-(-tasks // _number("SLURM_STEP_NUM_NODES", 1)), _number("SLURM_LOCALID") + 1)
    return Launch("srun", tasks, per_node, *map(_number, ("SLURM_PROCID", "SLURM_LOCALID", "SLURM_NODEID")))


def is_main_process() -> bool:
    """False in the extra workers that torchrun, srun or Lightning start."""
    launch = find_launch()
    return launch.rank == 0 if launch else not any(map(_number, ("RANK", "LOCAL_RANK", "NODE_RANK")))


def _process_group() -> Any:
    """`torch.distributed`, if training has joined the processes. It never imports torch."""
    distributed = sys.modules.get("torch.distributed")
    return distributed if distributed and distributed.is_available() and distributed.is_initialized() else None


def _close_group() -> None:
    if distributed := _process_group():
        distributed.destroy_process_group()


def from_all(value: Any) -> list[Any]:
    """Every process's `value`, by rank."""
    if not (distributed := _process_group()):
        return [value]
    values = [None] * distributed.get_world_size()
    distributed.all_gather_object(values, value)
    return values


def wait_for_all() -> None:
    """Return once every process is here. A group left open would abort on exit, and the launcher kill the rest."""
    if distributed := _process_group():
        distributed.barrier()
        atexit.unregister(_close_group)
        atexit.register(_close_group)  # not closed now: a program may train again, and a group cannot be rejoined
