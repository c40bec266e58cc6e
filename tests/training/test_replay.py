"""The capture of a step as a CUDA graph, with CUDA mocked at torch's edge."""

import lightning
import pytest
import torch
from helpers import TINY
from torch.nn.utils import prune

import ictal
from ictal.training import cuda_graph as replay


class FakeGraphs:
    """Stands for `make_graphed_callables`: it warms up, and then works on fixed tensors, as a graph does."""

    def __init__(self):
        self.n_captures = self.n_replays = 0
        self.fault = None

    def __call__(self, function, samples):
        assert not (torch.is_autocast_enabled("cpu") and torch.is_autocast_cache_enabled())
        self.n_captures += 1
        function(*samples)
        if self.fault == "raises":
            raise RuntimeError("operation not permitted when stream is capturing\nCUDA kernel errors might be...")

        def replayed(*tensors):
            self.n_replays += 1
            for sample, tensor in zip(samples, tensors, strict=True):
                if tensor.requires_grad:
                    assert sample.data_ptr() == tensor.data_ptr() and sample is not tensor
                elif self.fault != "frozen":
                    sample.copy_(tensor)
            return function(*(new if new.requires_grad else old for old, new in zip(samples, tensors, strict=True)))

        return replayed


@pytest.fixture
def graphs(monkeypatch):
    monkeypatch.setattr(replay, "_DEVICE_TYPE", "cpu")
    monkeypatch.setattr(torch.cuda, "make_graphed_callables", FakeGraphs())
    return torch.cuda.make_graphed_callables


def trained(cohort, settings=None, **options):
    module = ictal.Classifier("detection", overrides=TINY | (settings or {}))
    trainer = lightning.Trainer(max_epochs=2, limit_val_batches=0, barebones=True, **options)
    trainer.fit(module, datamodule=ictal.DataModule(module.config, cohort, folds=2))
    return module.state_dict()


@pytest.mark.parametrize(
    ("fault", "n_replays", "reason"),
    [(None, 7, ""), ("raises", 0, "stream is capturing."), ("frozen", 1, "its losses differ from the eager step's")],
)
def test_a_graph_and_any_failure_of_it_give_the_eager_weights(
    cohort, graphs, monkeypatch, caplog, fault, n_replays, reason
):
    graphs.fault = fault
    replayed = trained(cohort)
    assert (graphs.n_captures, graphs.n_replays) == (1, n_replays)  # six steps, and one check
    assert reason in caplog.text and ("without a CUDA graph" in caplog.text) == bool(fault)
    monkeypatch.setattr(replay, "_DEVICE_TYPE", "cuda")
    torch.testing.assert_close(replayed, trained(cohort), rtol=0, atol=0)


def test_it_is_captured_in_mixed_precision(cohort, graphs):
    trained(cohort, {"train.steps_per_epoch": 1}, precision="bf16-mixed")
    assert graphs.n_replays == 3


@pytest.mark.parametrize(
    ("settings", "options"),
    [
        ({"augment.extra": lambda eeg: eeg}, {}),
        ({"train.loss": torch.nn.CrossEntropyLoss}, {}),
        ({"model.name": "squeezenet"}, {}),
        ({}, {"accumulate_grad_batches": 2}),
    ],
)
def test_what_a_graph_would_get_wrong_is_never_captured(cohort, graphs, settings, options):
    trained(cohort, settings | {"train.steps_per_epoch": 1}, **options)
    assert graphs.n_captures == 0


@pytest.mark.parametrize(
    "change",
    [
        lambda model: model.encoder.requires_grad_(False),
        lambda model: model.encoder.eval(),
        lambda model: prune.l1_unstructured(model.network.head, "weight", 0.5),
    ],
)
def test_a_callback_that_changes_the_network_ends_the_replay(cohort, graphs, caplog, change):
    class Changes(lightning.Callback):
        def on_train_epoch_start(self, trainer, module):
            if trainer.current_epoch == 1:
                change(module.model)

    trained(cohort, callbacks=[Changes()])
    assert graphs.n_replays == 4 and "the network or the batch's shape has changed" in caplog.text
