"""Windows a second of `ictal.train`, and the share of that time in which the GPU computes. It prints JSON.

python benchmarks/training_pace.py DATA BATCH STEPS

It uses public names alone, so it runs with any release. A callback with a clock would make the steps eager, so it
takes the difference between a training of three epochs and a training of one.
"""

import json
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial

import torch

import ictal


def wall_s(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def gpu_s(work: Callable[[], object]) -> float:
    with torch.profiler.profile(activities=[torch.profiler.ProfilerActivity.CUDA]) as profile:
        work()
    return sum(kernel.self_device_time_total for kernel in profile.key_averages()) / 1e6


if __name__ == "__main__":
    folder, batch_size, n_steps = sys.argv[1:]
    with tempfile.TemporaryDirectory() as scratch:
        settings = {"train.batch_size": int(batch_size), "train.steps_per_epoch": int(n_steps)}
        settings |= {"split.validation": 0, "cache.dir": f"{scratch}/cache"}
        train = partial(ictal.train, "detection", folder, f"{scratch}/run", overwrite=True)
        short, long = (partial(train, overrides=settings | {"train.epochs": epochs}) for epochs in (1, 3))
        short()  # fills the cache, and warms up
        seconds = wall_s(long) - wall_s(short)
        measured = {"windows": 2 * int(batch_size) * int(n_steps) / seconds}
        if torch.cuda.is_available():
            measured["busy"] = (gpu_s(long) - gpu_s(short)) / seconds
    print(json.dumps(measured))
