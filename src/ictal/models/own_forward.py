"""The model of a `Classifier` whose subclass has a `forward` of its own."""

from torch import Tensor, nn

from ictal.config.schema import Config
from ictal.models.classifier import WindowClassifier

_SIGNAL_DIMENSIONS = 3


class ThroughForward(WindowClassifier):
    """Whatever is trained, scored or exported goes through `module`'s own call, with the batch's inputs."""

    def __init__(self, module: nn.Module, config: Config, n_classes: int) -> None:
        super().__init__(config, n_classes)
        self.module = module
        self.to(next(module.parameters()).device)
        self.training = module.training

    @property
    def inner(self) -> WindowClassifier:
        """The model that the config describes."""
        model = self.module.get_submodule("model")
        assert isinstance(model, WindowClassifier)
        return model

    def measure(self, eeg: Tensor, baseline: Tensor | None = None) -> list[Tensor]:
        return [eeg] if baseline is None else [eeg, baseline]

    def usable(self, measured: Tensor) -> Tensor:
        if measured.ndim == _SIGNAL_DIMENSIONS:
            return (measured.amax(dim=2) > measured.amin(dim=2)).float()
        return self.inner.usable(measured)

    def logits(self, measured: Tensor, usable: Tensor, *others: Tensor) -> Tensor:
        if measured.ndim == _SIGNAL_DIMENSIONS:
            measured = measured * usable[..., None]
        return self.module(measured, *others).float()
