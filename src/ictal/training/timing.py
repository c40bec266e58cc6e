"""How long a step takes on this machine: for the plan, for `ictal check` and for the benchmarks."""

import time
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ictal.training import steps
from ictal.training.batches import Batch, inputs_and_labels
from ictal.training.classifier import Classifier
from ictal.training.cuda_graph import GraphedStep, why_not_captured
from ictal.training.devices import Hardware, reporting_full_gpu

_HALF_TYPES = {"bf16-mixed": torch.bfloat16, "16-mixed": torch.float16}
_NOISE_UV = 30.0


class Pace(NamedTuple):
    """The seconds for a training step and for scoring one window, with the batch already on the device."""

    step_s: float
    scored_window_s: float


def now(device: torch.device) -> float:
    """Return the time in seconds, once the device has done all that it was asked."""
    if device.type == "cuda":
        torch.cuda.synchronize(device)
    elif device.type == "mps":
        torch.mps.synchronize()
    return time.perf_counter()


def mean_seconds(work: Callable[[], object], device: torch.device, for_s: float, warm_ups: int = 1) -> float:
    """Time one call of `work`, as the mean of as many as fit into `for_s` seconds, and of at least one."""
    for _ in range(warm_ups):
        work()
    started = now(device)
    count = 0
    while not count or time.perf_counter() - started < for_s:
        work()
        count += 1
    return (now(device) - started) / count


def stepper(network: torch.nn.Module, loss: Callable[[], Tensor], hardware: Hardware) -> Callable[[], Tensor]:
    """Return a function that takes one optimiser step and gives its loss. Its learning rate is 0."""
    device = hardware.device
    half_type = _HALF_TYPES.get(hardware.precision)
    optimizer = torch.optim.AdamW(network.to(device).parameters(), lr=0.0, fused=device.type != "mps")

    def step() -> Tensor:
        with torch.autocast(device.type, half_type, enabled=half_type is not None):
            value = loss()
        optimizer.zero_grad()
        value.backward()
        optimizer.step()
        return value.detach()

    return step


def noise_batch(module: Classifier, batch_size: int, n_chans: int) -> Batch:
    """Return a training batch of signals that holds only noise."""
    config = module.config
    eeg = _NOISE_UV * torch.randn(batch_size, n_chans, config.n_times)
    labels = torch.arange(batch_size) % len(module.card.classes)
    baselines = torch.ones(batch_size, n_chans, config.baseline_bins) if config.baseline_bins else None
    return Batch([eeg, labels], baselines)


def _losses(module: Classifier, *tensors: Tensor) -> Tensor:
    *inputs, labels = tensors
    return steps.training_losses(module.model, module.config, inputs, labels)


@reporting_full_gpu()
def measure_pace(module: Classifier, batch: Batch, hardware: Hardware, for_s: float) -> Pace:
    """Time a module without compiling it. Its running statistics change, so it must not be trained afterwards."""
    device = hardware.device
    batch = batch.to(device)
    inputs, labels = inputs_and_labels(batch)
    uncompiled = partial(_losses, module)
    with GraphedStep(module.model, uncompiled) as graphed:
        losses = uncompiled if why_not_captured(module.config) else graphed
        step_s = mean_seconds(stepper(module, lambda: losses(*inputs, labels).mean(), hardware), device, for_s)
    module.eval()
    with torch.no_grad():
        warm_ups = 0 if device.type == "cpu" else 1
        batch_s = mean_seconds(partial(steps.probabilities, module.model, inputs), device, 0, warm_ups)
    return Pace(step_s, batch_s / len(labels))
