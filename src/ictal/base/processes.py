"""Which of several processes this one is, and how they end together."""

import atexit
import os
import sys
from typing import Any


def is_main_process() -> bool:
    """False in the extra workers that torchrun, srun or Lightning start."""
    ranks = ["RANK", "LOCAL_RANK", "NODE_RANK"] + ["SLURM_PROCID"] * ("RANK" not in os.environ)
    return all(os.environ.get(name, "0") == "0" for name in ranks)


def launched_processes() -> tuple[int, int]:
    """(processes per node, nodes) that torchrun or srun started; (1, 1) without a launcher."""
    if "LOCAL_WORLD_SIZE" in os.environ:
        per_node = int(os.environ["LOCAL_WORLD_SIZE"])
        return per_node, int(os.environ["WORLD_SIZE"]) // per_node
    tasks, nodes = (int(os.environ.get(name, 1)) for name in ("SLURM_STEP_NUM_TASKS", "SLURM_STEP_NUM_NODES"))
    return max(1, tasks // nodes), nodes


def _process_group() -> Any:
    """`torch.distributed`, if training has joined the processes. It never imports torch."""
    distributed = sys.modules.get("torch.distributed")
    return distributed if distributed and distributed.is_available() and distributed.is_initialized() else None


def _close_group() -> None:
    if distributed := _process_group():
        distributed.destroy_process_group()


def wait_for_all() -> None:
    """Return once every process is here. A group left open would abort on exit, and the launcher kill the rest."""
    if distributed := _process_group():
        distributed.barrier()
        atexit.unregister(_close_group)
        atexit.register(_close_group)  # not closed now: a program may train again, and a group cannot be rejoined
