"""A user's loss, optimiser, scheduler, transform, augmentation, callbacks and subclass, under `evaluate`."""

import sys
import textwrap

import lightning
import pytest
import torch
from helpers import TINY
from torch import nn

import ictal
from ictal.training.callbacks import custom_callbacks
from ictal.training.steps import CustomComponents

pytestmark = pytest.mark.usefixtures("without_report")
STEPS = TINY["train.epochs"] * TINY["train.steps_per_epoch"]
FRAMES = """
import torch

def frames(signals, n_freqs, n_frames):
    power = signals.reshape(signals.shape[0], n_frames, -1).square().mean(dim=2)
    return {gain} * power[:, None] * torch.linspace(1, 2, n_freqs)[:, None]
"""


@pytest.fixture
def evaluate(cohort, tmp_path):
    def call(settings, out="run", **options):
        overrides = TINY | {"decision.false_alarms_per_day": None} | settings
        return ictal.evaluate("detection", cohort, tmp_path / out, folds=2, fold=0, overrides=overrides, **options)

    return call


@pytest.fixture
def write_mine(tmp_path, monkeypatch):
    """Writes `mine.py` in the working folder, as a new process would find it."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def write(code):
        (tmp_path / "mine.py").write_text(textwrap.dedent(code))
        sys.modules.pop("mine", None)

    yield write
    sys.modules.pop("mine", None)


def losses_of(run):
    return [epoch["train_loss"] for epoch in ictal.utils.files.read_json(run.path / "folds/0/history.json")]


def assert_detects_alike(run, path, cohort):
    name, rows = next(iter(run.predictions.groupby("recording")))
    found = ictal.detect(cohort / name, model=path).popitem()[1]
    assert [window.score for window in found.scores] == pytest.approx(rows["score"].tolist(), abs=1e-3)


@pytest.mark.slow
def test_every_part_from_python_is_what_runs(evaluate):
    rates, augmented = [], []

    def constant(logits, labels, value):
        return logits.sum(dim=1) * 0 + value

    def watched(eeg, labels):
        augmented.append((len(eeg), len(labels)))
        return eeg

    class Rates(lightning.Callback):
        def on_train_batch_start(self, trainer, *_):
            (optimiser,) = trainer.optimizers
            rates.append((type(optimiser), optimiser.defaults["momentum"], optimiser.param_groups[0]["lr"]))

    settings = {"train.loss": constant, "train.loss_options": {"value": 7}, "augment.extra": watched}
    settings |= {"train.optimizer": torch.optim.SGD, "train.optimizer_options": {"momentum": 0.5}}
    settings |= {"train.scheduler": "torch.optim.lr_scheduler:ExponentialLR", "train.scheduler_options": {"gamma": 0.5}}
    run = evaluate(settings | {"train.callbacks": Rates, "train.learning_rate": 1})
    assert losses_of(run) == pytest.approx([7, 7])
    assert rates == [(torch.optim.SGD, 0.5, 0.5**step) for step in range(STEPS)]
    assert augmented[-STEPS:] == [(8, 8)] * STEPS
    assert ictal.Run(run.path).config.train.optimizer == "torch.optim.sgd:SGD"
    ictal.Run(run.path).load_model(0)  # scoring needs none of these


@pytest.mark.slow
def test_a_transform_is_never_stale_and_never_imported_unasked(evaluate, write_mine, cohort, refused):
    settings = {"transform.name": "mine:frames", "cache.store": "images"}
    write_mine(FRAMES.format(gain=1))
    first = evaluate(settings)
    write_mine(FRAMES.format(gain=1000))
    with pytest.raises(ictal.IctalError, match="define mine:frames have changed"):
        evaluate(settings)
    second = evaluate(settings, "second")
    assert losses_of(first) != losses_of(second)

    del sys.modules["mine"]
    assert "--trust-code" in refused("export", "second", "--to", "m.onnx")
    assert "mine:frames" in refused("train", "--config", "second/config.yaml", "--data", cohort, "--out", "again")
    ictal.report("second")
    assert "mine" not in sys.modules
    assert_detects_alike(second, ictal.export("second", "m.onnx", trust_code=True), cohort)


@pytest.mark.slow
def test_a_transform_that_fixes_its_batch_size_is_told_so(tmp_path):
    def frames(signals):
        return signals.reshape(len(signals), 16, 8, -1).square().mean(dim=3)

    with pytest.raises(ictal.IctalError, match=r"in place of len\(x\)"):
        ictal.export(ictal.Classifier("detection", overrides=TINY | {"transform.name": frames}), tmp_path / "m.onnx")


class Offset(ictal.Classifier):
    def loss(self, batch):
        return super().loss(batch) + 100


def test_an_overridden_loss_runs_in_evaluate_and_in_a_trainer(evaluate, cohort):
    assert min(losses_of(evaluate({}, network=Offset))) > 100
    module = Offset("detection", overrides=TINY)
    trainer = lightning.Trainer(max_epochs=1, logger=False, enable_checkpointing=False)
    trainer.fit(module, datamodule=ictal.DataModule(module.config, cohort, folds=2))
    assert module.history[0]["train_loss"] > 100


class Turned(ictal.Classifier):
    def __init__(self, config):
        super().__init__(config)
        self.last = nn.Linear(2, 2)

    def forward(self, *inputs):
        return self.last(super().forward(*inputs))


@pytest.mark.slow
def test_an_overridden_forward_is_trained_scored_and_exported(evaluate, cohort, tmp_path):
    run = evaluate({"train.module": Turned})
    stored = Turned.load_from_checkpoint(run.path / "folds/0/model.ckpt")
    eeg = torch.randn(2, 18, 640) * 30
    torch.testing.assert_close(run.load_model(0)(eeg), stored(eeg).softmax(dim=1))
    assert not torch.allclose(stored.model(eeg), stored(eeg).softmax(dim=1), atol=0.01)
    assert_detects_alike(run, ictal.export(run, tmp_path / "m.onnx"), cohort)


class OwnTest(ictal.Classifier):
    def test_step(self, batch, batch_idx):
        pass


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"train.loss": nn.CrossEntropyLoss()}, r"gives the shape \[\], where \[5\] was expected.*for each window"),
        ({"train.loss": lambda logits: logits}, r"failed \(TypeError.*logits \[batch, 2\] and labels"),
        ({"train.loss": lambda logits, labels: labels.float()}, "has no gradient"),
        ({"train.loss": "torch.nn:CrossEntropyLoss", "train.loss_options": {"gama": 2}}, "gama.*Check its options"),
        ({"train.loss": "nowhere:Focal"}, "cannot import nowhere:Focal"),
        ({"train.loss": "focal"}, "Write module:Class"),
        ({"train.optimizer": lambda parameters: None}, "to a torch optimiser"),
        ({"train.scheduler": "torch.optim.lr_scheduler:StepLR"}, "step_size"),
        ({"transform.name": lambda signals: signals}, r"\[3, 16, 8\] was expected"),
        ({"transform.name": lambda signals: signals[:, :128].reshape(-1, 16, 8)}, "gives no power"),
        ({"augment.extra": lambda eeg: eeg[..., 1:]}, "must map microvolts"),
        ({"train.callbacks": "torch.nn:Identity"}, "is no callback"),
        ({"train.module": "torch.nn:Identity"}, "subclass of ictal.Classifier"),
        ({"train.module": OwnTest}, "overrides test_step"),
    ],
)
def test_a_misfit_is_told_what_was_expected_before_any_training(settings, message, evaluate, tmp_path):
    with pytest.raises(ictal.IctalError, match=message):
        evaluate(settings)
    assert not (tmp_path / "run").exists()


def test_a_part_that_a_recipe_would_ignore_is_refused():
    with pytest.raises(ictal.IctalError, match=r"would never use train\.loss"):
        ictal.load_config("bandpower", {"train.loss": "mine:Focal"})


def test_the_modified_resnet_starts_from_a_file_of_weights(evaluate, tmp_path):
    pretrained = ictal.Classifier("detection", overrides=TINY | {"seed": 5})
    torch.save(pretrained.state_dict(), tmp_path / "own.pt")
    run = evaluate({"model.pretrained": str(tmp_path / "own.pt"), "train.learning_rate": 1e-9})
    with pytest.raises(ictal.IctalError, match="has no weights that fit"):
        ictal.Classifier("detection", overrides={"model.pretrained": str(tmp_path / "own.pt")})
    (tmp_path / "own.pt").unlink()  # a stored model does not need it
    torch.testing.assert_close(dict(run.load_model(0).named_parameters()), dict(pretrained.model.named_parameters()))


def test_each_callback_gets_the_options_under_its_name():
    name = "lightning.pytorch.callbacks:EarlyStopping"
    settings = {"train.callbacks": name, "train.callback_options": {name: {"monitor": "train_loss", "patience": 7}}}
    (callback,) = custom_callbacks(ictal.load_config("detection", settings))
    assert (callback.monitor, callback.patience) == ("train_loss", 7)
    with pytest.raises(ictal.IctalError, match=r"is not among train\.callbacks"):
        custom_callbacks(ictal.load_config("detection", settings | {"train.callbacks": []}))


def test_an_extra_augmentation_gets_its_options_and_the_rate():
    def shifted(eeg, sfreq, factor):
        return eeg + factor * sfreq

    config = ictal.load_config("detection", {"augment.extra": shifted, "augment.extra_options": {"factor": 2}})
    augmented = CustomComponents(config, 2).augment(torch.zeros(1, 1, 4), torch.zeros(1))
    assert augmented.unique().tolist() == [2 * config.signal.sfreq]
