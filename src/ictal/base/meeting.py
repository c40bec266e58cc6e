"""How the processes of one launch agree before they work together, so that none is left waiting."""

import json
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from functools import cache
from itertools import count
from typing import Any

from ictal.base.errors import IctalError, require_torch
from ictal.base.processes import Launch, find_launch
from ictal.base.terminal import log

_TOLD_AFTER_S = 10.0
_PATIENCE = timedelta(minutes=5)
_PATIENCE_ONCE_MET = timedelta(days=1)  # they all exist, and one may have more to do
_FIRST_PORT = 15_000
_PORTS = 10_000
_meetings = count()


def main_address(launch: Launch) -> str:
    """Of the node that has the first process."""
    if os.environ.get("MASTER_ADDR"):
        return os.environ["MASTER_ADDR"]
    if launch.nodes == 1:
        return "127.0.0.1"
    from lightning.pytorch.plugins.environments import SLURMEnvironment

    nodes = os.environ.get("SLURM_STEP_NODELIST") or os.environ.get("SLURM_NODELIST", "")
    return SLURMEnvironment.resolve_root_node_address(nodes)


def main_port() -> int:
    """Jobs and steps that share a node get different ones."""
    job = int(os.environ.get("SLURM_JOB_ID") or 0)
    step = int(os.environ.get("SLURM_STEP_ID") or 0)
    return int(os.environ.get("MASTER_PORT") or _FIRST_PORT + (job + 997 * step) % _PORTS)


@cache
def _store(launch: Launch) -> Any:
    """torch's own meeting place. It stays open, and training's process group shares its server."""
    require_torch("Working in several processes")
    from torch.distributed import rendezvous

    os.environ["MASTER_ADDR"] = main_address(launch)
    os.environ["MASTER_PORT"] = str(main_port())
    store, _, _ = next(rendezvous("env://", launch.rank, launch.processes, timeout=_PATIENCE))
    return store


def _exchange(launch: Launch, word: dict[str, str]) -> list[dict[str, str]]:
    """Every process's `word`, by rank."""
    others = f"the other processes that {launch.launcher} started ({launch.processes} in all)"
    reminder = threading.Timer(_TOLD_AFTER_S, log.error, [f"Process {launch.rank} is waiting for {others}."])
    reminder.daemon = True
    reminder.start()
    meeting = f"ictal/{os.environ.get('TORCHELASTIC_RESTART_COUNT', 0)}/{next(_meetings)}"
    ranks = range(launch.processes)
    try:
        store = _store(launch)
        store.set(f"{meeting}/word/{launch.rank}", json.dumps(word))
        store.wait([f"{meeting}/word/{rank}" for rank in ranks], _PATIENCE_ONCE_MET)
        words = [json.loads(store.get(f"{meeting}/word/{rank}")) for rank in ranks]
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
    return words


@contextmanager
def all_or_none(job: str) -> Iterator[None]:
    """Around work that may be refused. If one process refuses, or their `job`s differ, every process stops."""
    launch = find_launch()
    if not launch or launch.processes == 1:
        yield
        return
    try:
        yield
    except Exception as error:
        _exchange(launch, {"job": job, "refusal": str(error)})
        raise
    words = _exchange(launch, {"job": job, "refusal": ""})
    for rank, word in enumerate(words):
        if word["refusal"]:
            raise IctalError(f"Process {rank} has stopped, so this one does too: {word['refusal']}")
    if len({word["job"] for word in words}) > 1:
        raise IctalError(
            f"The {launch.processes} processes that {launch.launcher} started train one model together, but they were "
            "given different folds, settings or --out. To run a fold in each, use a job array, or an srun of one task "
            "for each."
        )
