"""One `ictal evaluate`, with the time of each stage. It prints JSON.

python benchmarks/stages.py WORDS OF THE COMMAND...

The stages are those in which a GPU would wait. So what a GPU would do is taken out: each training has one step, and
a window's amplitude stands in for the network's score.
"""

import contextlib
import json
import os
import sys
import time
from collections import defaultdict
from collections.abc import Callable
from functools import wraps

import torch

from ictal.cli import main
from ictal.metrics.thresholds import Validation
from ictal.preprocessing.preprocessor import Preprocessor
from ictal.runs import results
from ictal.training import steps
from ictal.training.network_estimator import FittedNetwork
from ictal.workflows import evaluate

_RESULT_STEPS = ("tabulate_fold", "store_fold", "write_results")
STAGES = {
    "hash and signals": [(Preprocessor, "contents")],
    "screening and baselines": [(Preprocessor, "run")],
    "validation": [(FittedNetwork, "predict")],
    "thresholds": [(Validation, "choose"), (Validation, "curve")],
    "test, with alarm channels": [(FittedNetwork, "test"), (results, "write_alarm_channels")],
    "results and report": [(FittedNetwork, "track"), *((evaluate, name) for name in _RESULT_STEPS)],
}
costs: dict[str, list[float]] = defaultdict(lambda: [0.0, 0.0])  # processor seconds, and those on the wall
running: list[str] = []


def processor_time() -> float:
    """With that of the workers that have ended."""
    return sum(os.times()[:4])


def timed(stage: str, work: Callable) -> Callable:
    @wraps(work)
    def wrapper(*arguments: object, **options: object) -> object:
        processor_s, wall_s = processor_time(), time.perf_counter()
        running.append(stage)
        result = work(*arguments, **options)
        running.pop()
        spent = processor_time() - processor_s, time.perf_counter() - wall_s
        for clock, seconds in enumerate(spent):
            costs[stage][clock] += seconds
            if running:  # a stage within another counts only once
                costs[running[-1]][clock] -= seconds
        return result

    return wrapper


def by_amplitude(model: torch.nn.Module, inputs: list[torch.Tensor]) -> torch.Tensor:
    size_uv = inputs[0][:, :, ::16].std(dim=2).mean(dim=1)
    return torch.stack([torch.zeros_like(size_uv), size_uv / 10 - 5], dim=1).softmax(dim=1)


if __name__ == "__main__":
    steps.probabilities = by_amplitude
    for stage, methods in STAGES.items():
        for owner, name in methods:
            setattr(owner, name, timed(stage, getattr(owner, name)))
    with contextlib.redirect_stdout(sys.stderr):
        status = main([*sys.argv[1:], "--train.epochs=1", "--train.steps_per_epoch=1"])
    costs["the rest"] = [processor_time() - sum(processor_s for processor_s, _ in costs.values()), 0.0]
    print(json.dumps({"stages": costs}))
    sys.exit(status)
