"""A user's own Trainer on a GPU: no graph is replayed, so any callback does what it does on a CPU."""

import lightning
import pytest
import torch
from helpers import NO_AUGMENTATION, TINY
from lightning.pytorch.callbacks import GradientAccumulationScheduler, StochasticWeightAveraging

import ictal

# A GPU draws other random numbers, so nothing is augmented. Adam's usual epsilon would magnify each rounding error.
PLAIN = NO_AUGMENTATION | {"train.steps_per_epoch": 2, "train.batch_size": 4, "train.optimizer_options": {"eps": 1e-2}}


def fitted(cohort, accelerator, callbacks=()):
    data = ictal.DataModule("detection", cohort, folds=2, overrides=TINY | PLAIN)
    module = ictal.Classifier(data.config)
    options = {"devices": 1, "max_epochs": 2, "limit_val_batches": 0, "barebones": True}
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
def test_a_stock_callback_gives_the_weights_that_it_does_on_a_cpu(cohort, replays, make_callback):
    on_gpu, _ = fitted(cohort, "cuda", [make_callback()])
    on_cpu, _ = fitted(cohort, "cpu", [make_callback()])
    assert replays.count == 0
    torch.testing.assert_close(on_gpu.state_dict(), on_cpu.state_dict(), atol=1e-3, rtol=1e-2)


def test_the_signals_leave_the_gpu_with_the_module(cohort):
    on_gpu = []

    class Look(lightning.Callback):
        def on_train_start(self, trainer, module):
            on_gpu.append(trainer.train_dataloader.dataset.source)
            assert on_gpu[0].device.type == "cuda" and on_gpu[0].is_loaded.any()

    module, data = fitted(cohort, "cuda", [Look()])
    assert not on_gpu[0].is_loaded.any()
    module.choose_threshold(data)
    assert not on_gpu[0].is_loaded.any()
    assert module(next(iter(data.train_dataloader()))).device.type == "cpu"
