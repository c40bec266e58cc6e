"""A training step's forward and backward passes, replayed as a CUDA graph: one launch in place of thousands.

A graph repeats the kernels that it has recorded on the memory that it has recorded, and nothing else. Python's branches
and random numbers are frozen in it, and a callback that replaces a buffer or accumulates gradients ruins it in silence.
Nobody can list all that other code may do, so a step is replayed only where the whole loop is ictal's.
"""

import gc
import inspect
import os
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.func import functional_call

from ictal.config.schema import Config
from ictal.utils.terminal import log

# Before torch had this argument, a capture failed if a loader's thread pinned memory meanwhile.
CAPTURES_BESIDE_THREADS = "capture_error_mode" in inspect.signature(torch.cuda.make_graphed_callables).parameters
# A GPU adds in no fixed order. In bf16, an image's last bits then move the gradient by some percent, or in a deep
# network by far more. So a graph may be off by these shares, and by a multiple of what two eager steps differ by.
_MAX_ERRORS = {"losses": 0.05, "gradients": 0.25}
_MAX_SPREADS = 3
# Not cnn1d, whose BatchNorm reads a counter from the device.
_CAPTURED_NETWORKS = ("modified_resnet50", "resnet50", "alexnet", "vgg16", "squeezenet")
# The Trainer's arguments that leave the step, the batch's shape and the network's memory alone.
_HARMLESS_TRAINER_KEYS = {
    *("accelerator", "devices", "num_nodes", "precision", "benchmark", "deterministic"),
    *("max_epochs", "max_steps", "max_time", "limit_train_batches", "limit_val_batches", "check_val_every_n_epoch"),
    *("logger", "log_every_n_steps", "gradient_clip_val", "gradient_clip_algorithm"),
}
LossStep = Callable[..., Tensor]  # from a batch's tensors to each window's loss

# A worker that collected its parent's graphs would call CUDA, which a fork must not.
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=gc.freeze)


def why_not_captured(config: Config) -> str | None:
    """Name the setting because of which the steps of `evaluate` and `train` are eager; None if they are replayed."""
    if plugins := config.plugins():
        key, name = plugins[0]
        return f"{key} is {name}"
    for key, value in config.trainer.items():
        if key not in _HARMLESS_TRAINER_KEYS and (key, value) != ("strategy", "ddp"):
            return f"trainer.{key} is set"
    return None if config.model.name in _CAPTURED_NETWORKS else f"model.name is {config.model.name}"


class _WithWeights(nn.Module):
    """Makes a step a module, so that it can be called with stand-ins for the model's weights."""

    def __init__(self, model: nn.Module, step: LossStep) -> None:
        super().__init__()
        self.model = model
        self.step = step

    def forward(self, *batch: Tensor) -> Tensor:
        return self.step(*batch)


@contextmanager
def _without_side_effects(model: nn.Module, device: torch.device) -> Iterator[None]:
    """Wrap trial steps: batch normalisation and the random numbers go on as if there had been none."""
    before = [buffer.clone() for buffer in model.buffers()]
    try:
        with torch.random.fork_rng([device]):
            yield
    finally:
        for buffer, values in zip(model.buffers(), before, strict=True):
            buffer.copy_(values)


@contextmanager
def _surviving_failure(device: torch.device) -> Iterator[None]:
    """Wrap a capture. One that fails would leave its stream current, and the random numbers waiting for its end."""
    generator = torch.cuda.default_generators[device.index]
    spare = generator.clone_state()
    try:
        with torch.cuda.stream(torch.cuda.current_stream(device)):
            yield
    except Exception:
        generator.graphsafe_set_state(spare)
        raise


@contextmanager
def _without_collecting() -> Iterator[None]:
    """Wrap a capture, which would fail if Python destroyed any other graph meanwhile."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


class GraphedStep:
    """Gives what `step` would, by a graph that it captures at the first batch on a GPU. Batches must keep their shape.

    Each loss needs its backward pass before the next call. Use it in a `with` block, whose end destroys the graph.

    Attributes:
        graphed: The captured step, if there is one.
        failure: Why the capture has failed, if it has. `step` is then called as it is.
    """

    def __init__(self, model: nn.Module, step: LossStep) -> None:
        self.model = model
        self.step = step
        self.graphed: LossStep | None = None
        self.failure: str | None = None

    def _capture(self, batch: tuple[Tensor, ...]) -> LossStep:
        """Capture the step. The graph reads the weights through stand-ins, so DDP's hooks on them stay outside it."""
        whole = _WithWeights(self.model, self.step)
        weights = {name: weight for name, weight in whole.named_parameters() if weight.requires_grad}

        def with_weights(*tensors: Tensor) -> Tensor:
            return functional_call(whole, dict(zip(weights, tensors[len(batch) :], strict=True)), tensors[: len(batch)])

        samples = [tensor.clone() for tensor in batch] + [
            weight.detach().requires_grad_() for weight in weights.values()
        ]
        options: dict[str, Any] = {"capture_error_mode": "thread_local"} if CAPTURES_BESIDE_THREADS else {}
        with torch.autocast("cuda", enabled=torch.is_autocast_enabled("cuda"), cache_enabled=False):
            graphed: Any = torch.cuda.make_graphed_callables(with_weights, tuple(samples), **options)
        return lambda *tensors: graphed(*tensors, *weights.values()).clone()  # the next replay writes over its output

    def _losses_and_gradient(self, step: LossStep, batch: tuple[Tensor, ...]) -> tuple[Tensor, Tensor]:
        with _without_side_effects(self.model, batch[0].device):
            losses = step(*batch)
            gradients = torch.autograd.grad(
                losses.mean(), [weight for weight in self.model.parameters() if weight.requires_grad]
            )
        return losses.detach(), torch.cat([gradient.flatten() for gradient in gradients])

    def _checked(self, batch: tuple[Tensor, ...]) -> LossStep:
        """Return a graph that agrees with the eager step on another batch than it was captured with, or raise."""
        device = batch[0].device
        other = tuple(tensor.roll(1, dims=0) for tensor in batch)
        # The eager steps come first: beside the graph's memory, they would need as much again.
        eager = self._losses_and_gradient(self.step, other)
        repeated = self._losses_and_gradient(self.step, other)
        with _without_side_effects(self.model, device), _surviving_failure(device), _without_collecting():
            graphed = self._capture(batch)
        replayed = self._losses_and_gradient(graphed, other)
        for name, expected, again, found in zip(_MAX_ERRORS, eager, repeated, replayed, strict=True):
            allowed = _MAX_ERRORS[name] * expected.norm() + _MAX_SPREADS * (again - expected).norm()
            if not (found - expected).norm() <= allowed:
                raise RuntimeError(f"its {name} differ from the eager step's")
        return graphed

    def __call__(self, *batch: Tensor) -> Tensor:
        if batch[0].is_cuda and not self.graphed and not self.failure:
            try:
                self.graphed = self._checked(batch)
            except Exception as error:  # CUDA and torch raise many types
                self.failure = str(error).strip().split("\n")[0].rstrip(".") or type(error).__name__
            if self.failure:
                gc.collect()  # the eager steps need the rejected graph's memory
                log.warning("Training continues without a CUDA graph, and so more slowly: %s.", self.failure)
        return (self.graphed or self.step)(*batch)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, frames: object) -> None:
        """Destroy the graph now, or its reference cycle would keep its memory until Python next collects."""
        if not self.graphed:
            return
        self.graphed = None
        while error:  # the variables of a step that was cut short hold the graph, and a notebook keeps them
            traceback.clear_frames(error.__traceback__)
            error = error.__context__
        gc.collect()


@contextmanager
def replaying_steps(module: Any) -> Iterator[GraphedStep | None]:
    """Have a `Classifier` replay its steps during the block, unless its config brings other code or compiles them."""
    if module.config.train.compile or why_not_captured(module.config):
        yield None
        return
    with GraphedStep(module, module.window_losses) as graphed_step:
        module.graphed_losses = graphed_step
        try:
            yield graphed_step
        finally:
            module.graphed_losses = None
