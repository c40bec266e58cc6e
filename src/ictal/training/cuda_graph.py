"""A training step's forward and backward passes, replayed as a CUDA graph: one launch in place of thousands.

A graph repeats the kernels that it has recorded, and nothing else. Python's own branches and random numbers would be
frozen, so only ictal's own networks and augmentation are captured.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import functional_call

from ictal.config.schema import Config
from ictal.utils.terminal import log

_EAGER_WARNING = "Training goes on without a CUDA graph, and so more slowly: %s."
_MAX_ERROR = 0.05  # of the losses and of the gradient; a GPU adds in no fixed order, and may use bf16
Step = Callable[..., Tensor]  # from a batch's tensors to each window's loss


def why_not_captured(config: Config) -> str | None:
    """Name the key that brings code from elsewhere into the step, or return None if there is none."""
    for key, name in config.plugins():
        if key not in ("train.optimizer", "train.scheduler", "train.callbacks"):  # those run outside the step
            return f"{key} is {name}"
    return None if config.model.name in ("modified_resnet50", "cnn1d") else f"model.name is {config.model.name}"


class _WithWeights(nn.Module):
    """Makes a step a module, so that it can be called with stand-ins for the model's weights."""

    def __init__(self, model: nn.Module, step: Step) -> None:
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


class GraphedStep:
    """Gives what `step` would. It captures a graph at the first batch, and calls `step` wherever that is not safe."""

    def __init__(self, model: nn.Module, step: Step) -> None:
        self.model = model
        self.step = step
        self.layers = list(model.modules())
        self.graphed: Step | None = None
        self.captured_with: list[object] | None = None

    def _circumstances(self, batch: tuple[Tensor, ...]) -> list[object]:
        """Return all that a graph takes for fixed. A callback may freeze, prune or hook a layer at any time."""
        state: list[object] = [tensor.shape for tensor in batch]
        for layer in self.layers:
            n_hooks = len(layer._forward_pre_hooks) + len(layer._forward_hooks) + len(layer._backward_hooks)
            state += layer.training, n_hooks, *layer._modules.values()
            state += [
                (weight.data_ptr(), weight.requires_grad) for weight in layer._parameters.values() if weight is not None
            ]
        return state

    def _capture(self, batch: tuple[Tensor, ...]) -> Step:
        """Capture the step. The graph reads the weights through stand-ins, so DDP's hooks on them stay outside it."""
        whole = _WithWeights(self.model, self.step)
        weights = {name: weight for name, weight in whole.named_parameters() if weight.requires_grad}

        def with_weights(*tensors: Tensor) -> Tensor:
            return functional_call(whole, dict(zip(weights, tensors[len(batch) :], strict=True)), tensors[: len(batch)])

        samples = [tensor.clone() for tensor in batch] + [
            weight.detach().requires_grad_() for weight in weights.values()
        ]
        with torch.autocast("cuda", enabled=torch.is_autocast_enabled("cuda"), cache_enabled=False):
            graphed: Any = torch.cuda.make_graphed_callables(with_weights, tuple(samples))
        return lambda *tensors: graphed(*tensors, *weights.values()).clone()  # the next replay writes over its output

    def _losses_and_gradient(self, step: Step, batch: tuple[Tensor, ...]) -> tuple[Tensor, Tensor]:
        with _without_side_effects(self.model, batch[0].device):
            losses = step(*batch)
            gradients = torch.autograd.grad(
                losses.mean(), [weight for weight in self.model.parameters() if weight.requires_grad]
            )
        return losses.detach(), torch.cat([gradient.flatten() for gradient in gradients])

    def _checked(self, batch: tuple[Tensor, ...]) -> Step:
        """Return a graph that agrees with the eager step on another batch than it was captured with, or raise."""
        if any(layer._forward_pre_hooks or layer._forward_hooks or layer._backward_hooks for layer in self.layers):
            raise RuntimeError("a layer has a hook")
        if any(isinstance(layer, nn.SyncBatchNorm) for layer in self.layers):
            raise RuntimeError("batch normalisation waits for other processes")
        with _without_side_effects(self.model, batch[0].device), _surviving_failure(batch[0].device):
            graphed = self._capture(batch)
        other = tuple(tensor.roll(1, dims=0) for tensor in batch)
        eager = self._losses_and_gradient(self.step, other)
        replayed = self._losses_and_gradient(graphed, other)
        for name, expected, found in zip(("losses", "gradients"), eager, replayed, strict=True):
            if not (found - expected).norm() <= _MAX_ERROR * expected.norm():
                raise RuntimeError(f"its {name} differ from the eager step's")
        return graphed

    def __call__(self, *batch: Tensor) -> Tensor:
        if batch[0].device.type != "cuda" or not torch.is_grad_enabled():
            return self.step(*batch)
        if self.captured_with is None:
            self.captured_with = self._circumstances(batch)
            try:
                self.graphed = self._checked(batch)
            except Exception as error:  # CUDA and torch raise many types
                log.warning(_EAGER_WARNING, str(error).strip().split("\n")[0].rstrip("."))
        elif self.graphed and self._circumstances(batch) != self.captured_with:
            self.graphed = None
            log.warning(_EAGER_WARNING, "the network or the batch's shape has changed")
        return (self.graphed or self.step)(*batch)


def enable_cuda_graph(module: Any, accumulates: bool = False) -> None:
    """Have a `Classifier` replay its step from now on, where that is safe. Each loss then needs its backward pass."""
    reason = "gradients are accumulated" if accumulates else why_not_captured(module.config)
    if not reason and not module.config.train.compile:
        module.graphed_losses = GraphedStep(module.model, module.window_losses)
    elif reason and module.device.type == "cuda":
        log.info("Steps are not replayed as a CUDA graph, as %s", reason)
