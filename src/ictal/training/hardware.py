"""Choosing the device, the precision and the processes; sharing work between them."""

import importlib
import inspect
import os
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import torch
from torch import distributed

from ictal.base.errors import IctalError, suggest
from ictal.base.processes import launched_processes
from ictal.config.schema import Config

Item = TypeVar("Item")
Result = TypeVar("Result")


def local_device(config: Config) -> torch.device:
    """This process's GPU, or the CPU."""
    if config.trainer.get("accelerator") == "cpu" or not torch.cuda.is_available():
        return torch.device("cpu")
    rank = int(os.environ.get("LOCAL_RANK", os.environ.get("SLURM_LOCALID", 0)))
    listed = config.trainer.get("devices")
    return torch.device("cuda", listed[rank] if isinstance(listed, list) else rank % torch.cuda.device_count())


def automatic_precision(device: torch.device) -> str:
    """bf16 only where the hardware has it; emulated, it is slower than fp32."""
    if device.type == "cuda":
        return "bf16-mixed" if torch.cuda.get_device_capability(device)[0] >= 8 else "16-mixed"
    with suppress(OSError):
        if {"avx512_bf16", "amx_bf16"} & set(Path("/proc/cpuinfo").read_text().split()):
            return "bf16-mixed"
    return "32-true"


def _instantiate(value: Any) -> Any:
    """`{class_path: ..., init_args: ...}` becomes an object. A config may name Lightning's classes only."""
    if isinstance(value, list):
        return [_instantiate(item) for item in value]
    if not isinstance(value, dict) or "class_path" not in value:
        return value
    module, _, name = str(value["class_path"]).rpartition(".")
    try:
        kind = getattr(importlib.import_module(module), name) if module.startswith("lightning.") else None
        if not inspect.isclass(kind) or not kind.__module__.startswith("lightning."):
            raise TypeError("it is not one of Lightning's classes")
        return kind(**{key: _instantiate(item) for key, item in value.get("init_args", {}).items()})
    except Exception as error:
        raise IctalError(f"trainer: cannot make {value['class_path']} ({error}). Check the config.") from error


def trainer_options(config: Config) -> dict[str, Any]:
    """Arguments for Lightning's Trainer: ours, overridden by the config's `trainer` section."""
    from lightning import Trainer

    known = list(inspect.signature(Trainer).parameters)
    for key in sorted(set(config.trainer) - set(known)):
        raise IctalError(f"unknown key 'trainer.{key}'. {suggest(key, known)}")
    device = local_device(config)
    per_node, nodes = launched_processes()
    ours = {
        "accelerator": device.type,
        "devices": per_node,
        "num_nodes": nodes,
        "precision": automatic_precision(device),
        "max_epochs": config.train.epochs,
        "use_distributed_sampler": False,  # our sampler shards itself, and pads nothing
        "enable_checkpointing": False,
        "enable_model_summary": False,
        "enable_progress_bar": False,
        "num_sanity_val_steps": 0,
    }
    return ours | {key: _instantiate(value) for key, value in config.trainer.items()}


def share_out(work: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """`work` on each item exactly once across all processes; every process gets every result, in order."""
    if not (distributed.is_available() and distributed.is_initialized()):
        return [work(item) for item in items]
    rank, size = distributed.get_rank(), distributed.get_world_size()
    shares: list[Any] = [None] * size
    distributed.all_gather_object(shares, [work(item) for item in items[rank::size]])
    return [shares[at % size][at // size] for at in range(len(items))]
