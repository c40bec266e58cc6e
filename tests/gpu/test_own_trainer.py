"""A user's own Trainer on a GPU: no graph is replayed, so any callback does what it does on a CPU."""

import lightning
import pytest
import torch
from helpers import NO_AUGMENTATION, TINY
from lightning.pytorch.callbacks import GradientAccumulationScheduler, StochasticWeightAveraging

import ictal

pytestmark = pytest.mark.usefixtures("as_on_a_cpu")

# Adam's usual epsilon would magnify each rounding error.
PLAIN = NO_AUGMENTATION | {"train.steps_per_epoch": 2, "train.batch_size": 4, "train.optimizer_options": {"eps": 1e-2}}


def fitted(cohort, accelerator, callbacks=(), max_steps=-1):
    data = ictal.DataModule("detection", cohort, folds=2, overrides=TINY | PLAIN)
    module = ictal.Classifier(data.config)
    options = {"devices": 1, "max_epochs": 2, "max_steps": max_steps, "limit_val_batches": 0, "barebones": True}
    lightning.Trainer(accelerator=accelerator, callbacks=list(callbacks), **options).fit(module, datamodule=data)
    return module, data


@pytest.mark.parametrize(
    "make_callback",
    [
        lambda: StochasticWeightAveraging(1e-3, swa_epoch_start=1, annealing_epochs=1, device=None),
        lambda: GradientAccumulationScheduler({1: 2}),
    ],
    ids=["weight averaging", "scheduled accumulation"],
)
def test_a_stock_callback_gives_the_weights_that_it_does_on_a_cpu(cohort, replays, assert_same_training, make_callback):
    on_gpu, _ = fitted(cohort, "cuda", [make_callback()])
    on_cpu, _ = fitted(cohort, "cpu", [make_callback()])
    assert replays.count == 0
    assert_same_training(on_gpu, on_cpu)


@pytest.mark.parametrize("accelerator", ["cpu", "cuda"])
def test_a_threshold_is_chosen_on_the_device_that_trained(cohort, accelerator):
    module, data = fitted(cohort, accelerator, max_steps=1)
    devices = set()
    module.model.network.register_forward_pre_hook(lambda _, inputs: devices.add(inputs[0].device.type))
    module.choose_threshold(data)
    assert devices == {accelerator} and module.device.type == "cpu" and not data._window_loader.is_loaded.any()


def test_the_signals_leave_the_gpu_with_the_module(cohort, monkeypatch):
    on_gpu = []
    loaded_when_emptied = []
    empty_cache = torch.cuda.empty_cache

    def noting():
        loaded_when_emptied.extend(source.is_loaded.any() for source in on_gpu)
        empty_cache()

    class Look(lightning.Callback):
        def on_train_start(self, trainer, module):
            on_gpu.append(trainer.train_dataloader.dataset.source)
            assert on_gpu[0].device.type == "cuda" and on_gpu[0].is_loaded.any()

    monkeypatch.setattr(torch.cuda, "empty_cache", noting)
    module, data = fitted(cohort, "cuda", [Look()], max_steps=1)
    assert not on_gpu[0].is_loaded.any() and not loaded_when_emptied[-1]
    assert module(next(iter(data.train_dataloader()))).device.type == "cpu"
