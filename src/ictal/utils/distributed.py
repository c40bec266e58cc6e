"""Distributed jobs under torchrun or SLURM: which process this is, waiting for the others, and failing together."""

import atexit
import json
import logging
import math
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from functools import cache
from itertools import count
from typing import Any, NamedTuple

from ictal.utils.errors import IctalError, require_torch

_SALLOCS_STEP = ("4294967290", "-6")
_TOLD_AFTER_S = 10.0
_PATIENCE = timedelta(minutes=5)
_PATIENCE_ONCE_MET = timedelta(days=1)  # they all exist, and one may have more to do
_FIRST_PORT = 15_000
_PORTS = 10_000
_meetings = count()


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


def _env_int(name: str, default: int = 0) -> int:
    return int(os.environ.get(name) or default)


def _is_interactive() -> bool:
    """Say whether this is a shell from `srun --pty` or `salloc`, whose other tasks do not run the command.

    An `srun` from such a shell passes its variables on, but its tasks are not typed into a shell.
    """
    if os.environ.get("SLURM_STEP_ID") in _SALLOCS_STEP:
        return True
    return "SLURM_PTY_PORT" in os.environ and _env_int("SLURM_TASK_PID") != os.getpid()


def find_launch() -> Launch | None:
    """Read the launcher's variables. Return None for a lone process, as under `sbatch` without `srun`."""
    if "LOCAL_WORLD_SIZE" in os.environ:
        return Launch(
            launcher="torchrun",
            processes=_env_int("WORLD_SIZE"),
            per_node=_env_int("LOCAL_WORLD_SIZE"),
            rank=_env_int("RANK"),
            local_rank=_env_int("LOCAL_RANK"),
            node_rank=_env_int("GROUP_RANK"),
        )
    tasks = _env_int("SLURM_STEP_NUM_TASKS")
    if tasks < 2 or _is_interactive():
        return None
    local_rank = _env_int("SLURM_LOCALID")
    evenly = math.ceil(tasks / _env_int("SLURM_STEP_NUM_NODES", 1))
    return Launch(
        launcher="srun",
        processes=tasks,
        per_node=max(evenly, local_rank + 1),
        rank=_env_int("SLURM_PROCID"),
        local_rank=local_rank,
        node_rank=_env_int("SLURM_NODEID"),
    )


def is_main_process() -> bool:
    """Say whether this is the process of rank 0, and not another that torchrun, srun or Lightning has started."""
    launch = find_launch()
    if launch:
        return launch.rank == 0
    return _env_int("RANK") == _env_int("LOCAL_RANK") == _env_int("NODE_RANK") == 0


def _process_group() -> Any:
    """Return `torch.distributed` if training has joined the processes, else None. This never imports torch."""
    distributed = sys.modules.get("torch.distributed")
    if distributed and distributed.is_available() and distributed.is_initialized():
        return distributed
    return None


def _close_group() -> None:
    if distributed := _process_group():
        distributed.destroy_process_group()


def rank_and_world_size() -> tuple[int, int]:
    """Return this process's rank among those that `from_all` asks, and how many they are."""
    distributed = _process_group()
    return (distributed.get_rank(), distributed.get_world_size()) if distributed else (0, 1)


def from_all(value: Any) -> list[Any]:
    """Gather every process's `value`, in the order of their ranks."""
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


def main_address(launch: Launch) -> str:
    """Return the address of the node that has the main process."""
    if os.environ.get("MASTER_ADDR"):
        return os.environ["MASTER_ADDR"]
    if launch.nodes == 1:
        return "127.0.0.1"
    from lightning.pytorch.plugins.environments import SLURMEnvironment

    nodes = os.environ.get("SLURM_STEP_NODELIST") or os.environ.get("SLURM_NODELIST", "")
    return SLURMEnvironment.resolve_root_node_address(nodes)


def main_port() -> int:
    """Return the port at which the processes meet. Jobs and steps that share a node get different ports."""
    job = int(os.environ.get("SLURM_JOB_ID") or 0)
    step = int(os.environ.get("SLURM_STEP_ID") or 0)
    return int(os.environ.get("MASTER_PORT") or _FIRST_PORT + (job + 997 * step) % _PORTS)


@cache
def _store(launch: Launch) -> Any:
    """Open torch's key-value store. It stays open, and training's process group shares its server."""
    require_torch("Working in several processes")
    from torch.distributed import rendezvous

    os.environ["MASTER_ADDR"] = main_address(launch)
    os.environ["MASTER_PORT"] = str(main_port())
    store, _, _ = next(rendezvous("env://", launch.rank, launch.processes, timeout=_PATIENCE))
    return store


def _exchange(launch: Launch, message: dict[str, str]) -> list[dict[str, str]]:
    """Send a `message` to all processes, and return every process's, in the order of their ranks."""
    others = f"the other processes that {launch.launcher} started ({launch.processes} in all)"
    reminder = threading.Timer(
        _TOLD_AFTER_S, logging.getLogger("ictal").error, [f"Process {launch.rank} is waiting for {others}."]
    )
    reminder.daemon = True
    reminder.start()
    meeting = f"ictal/{os.environ.get('TORCHELASTIC_RESTART_COUNT', 0)}/{next(_meetings)}"
    ranks = range(launch.processes)
    try:
        store = _store(launch)
        store.set(f"{meeting}/message/{launch.rank}", json.dumps(message))
        store.wait([f"{meeting}/message/{rank}" for rank in ranks], _PATIENCE_ONCE_MET)
        messages = [json.loads(store.get(f"{meeting}/message/{rank}")) for rank in ranks]
        if launch.rank == 0:  # it may hold the server, so it leaves last
            store.wait([f"{meeting}/heard/{rank}" for rank in ranks[1:]])
        else:
            store.set(f"{meeting}/heard/{launch.rank}", "")
    except RuntimeError as error:  # torch's errors of the network and of time
        raise IctalError(
            f"Process {launch.rank} could not meet {others} at {main_address(launch)}:{main_port()}. Each must run "
            "the same command. To work alone, start one task."
        ) from error
    finally:
        reminder.cancel()
    return messages


@contextmanager
def all_or_none(job: str) -> Iterator[None]:
    """Wrap work that may be refused. If one process refuses, or their `job`s differ, every process stops."""
    launch = find_launch()
    if not launch or launch.processes == 1:
        yield
        return
    try:
        yield
    except Exception as error:
        _exchange(launch, {"job": job, "refusal": str(error)})
        raise
    messages = _exchange(launch, {"job": job, "refusal": ""})
    for rank, message in enumerate(messages):
        if message["refusal"]:
            raise IctalError(f"Process {rank} has stopped, so this one does too: {message['refusal']}")
    if len({message["job"] for message in messages}) > 1:
        raise IctalError(
            f"The {launch.processes} processes that {launch.launcher} started train one model together, but they were "
            "given different folds, settings or --out. To run a fold in each, use a job array, or an srun of one task "
            "for each."
        )
