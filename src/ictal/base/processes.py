"""Which of several processes this one is, and how they end together."""

import atexit
import math
import os
import sys
from typing import Any, NamedTuple

_SALLOCS_STEP = ("4294967290", "-6")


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
        return math.ceil(self.processes / self.per_node)


def _number(name: str, default: int = 0) -> int:
    return int(os.environ.get(name) or default)


def _is_interactive() -> bool:
    """In a shell from `srun --pty` or `salloc`, the other tasks do not run the command.

    An `srun` from such a shell passes its variables on, but its tasks are not typed into a shell.
    """
    if os.environ.get("SLURM_STEP_ID") in _SALLOCS_STEP:
        return True
    return "SLURM_PTY_PORT" in os.environ and _number("SLURM_TASK_PID") != os.getpid()


def find_launch() -> Launch | None:
    """None for a lone process, as under `sbatch` without `srun`, however many tasks the job has room for."""
    if "LOCAL_WORLD_SIZE" in os.environ:
        return Launch(
            launcher="torchrun",
            processes=_number("WORLD_SIZE"),
            per_node=_number("LOCAL_WORLD_SIZE"),
            rank=_number("RANK"),
            local_rank=_number("LOCAL_RANK"),
            node_rank=_number("GROUP_RANK"),
        )
    tasks = _number("SLURM_STEP_NUM_TASKS")
    if tasks < 2 or _is_interactive():
        return None
    local_rank = _number("SLURM_LOCALID")
    evenly = math.ceil(tasks / _number("SLURM_STEP_NUM_NODES", 1))
    return Launch(
        launcher="srun",
        processes=tasks,
        per_node=max(evenly, local_rank + 1),
        rank=_number("SLURM_PROCID"),
        local_rank=local_rank,
        node_rank=_number("SLURM_NODEID"),
    )


def is_main_process() -> bool:
    """False in the extra workers that torchrun, srun or Lightning start."""
    launch = find_launch()
    if launch:
        return launch.rank == 0
    return _number("RANK") == _number("LOCAL_RANK") == _number("NODE_RANK") == 0


def _process_group() -> Any:
    """`torch.distributed`, if training has joined the processes. It never imports torch."""
    distributed = sys.modules.get("torch.distributed")
    if distributed and distributed.is_available() and distributed.is_initialized():
        return distributed
    return None


def _close_group() -> None:
    if distributed := _process_group():
        distributed.destroy_process_group()


def find_place() -> tuple[int, int]:
    """This process's rank among those that `from_all` asks, and how many they are."""
    distributed = _process_group()
    return (distributed.get_rank(), distributed.get_world_size()) if distributed else (0, 1)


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
