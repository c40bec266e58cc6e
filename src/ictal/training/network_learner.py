"""The learner for networks: the public DataModule and Classifier, in a Trainer of ours."""

import copy
from pathlib import Path

import numpy as np
import torch

from ictal.base.files import write_arrays, write_json
from ictal.base.processes import is_main_process
from ictal.base.terminal import counted, format_bytes, log
from ictal.decisions.card import ModelCard
from ictal.features.table import prepare_features
from ictal.models.checkpoints import save_checkpoint
from ictal.models.classifier import ImageClassifier
from ictal.models.networks import NetworkLike
from ictal.preprocessing.stage import Stage
from ictal.training.budget import Budget, plan_budget, rows_per_length
from ictal.training.datamodule import DataModule
from ictal.training.examples import collect_examples
from ictal.training.hardware import choose_hardware
from ictal.training.learner import Fitted, Learner
from ictal.training.module import Classifier
from ictal.training.sampling import EpochSampler
from ictal.training.trainer import make_trainer, run_training
from ictal.windows.balancing import training_weights
from ictal.windows.splits import Fold, Splitter

_GLANCE_PER_CLASS = 128


class FittedNetwork(Fitted):
    def __init__(self, module: Classifier, data: DataModule) -> None:
        self.module, self.data = module.eval(), data
        self.n_parameters = sum(parameter.numel() for parameter in module.parameters())
        self.feature_columns, self.channels = tuple(module.card.feature_columns), tuple(module.card.channels)

    def predict(self, rows: np.ndarray) -> np.ndarray:
        return self.module.score(self.data, rows)

    def save(self, folder: Path, card: ModelCard, test: np.ndarray, probabilities: np.ndarray) -> None:
        model = self.module.model
        save_checkpoint(folder / "model.ckpt", model, card)
        if isinstance(model, ImageClassifier) and len(test):
            write_arrays(folder / "examples.npz", collect_examples(model, self.data.windows, test, probabilities))


class NetworkLearner(Learner):
    def __init__(self, splitter: Splitter, network: NetworkLike | None) -> None:
        super().__init__(splitter)
        self.network, self.stage = network, Stage(self.config, self.windows, self.cache)
        # Bad trainer settings, a network that does not fit and missing weights are found here, before any work.
        self.hardware = choose_hardware(self.config)
        make_trainer(self.config, Path())
        trial = self._new_module()
        self.initial_provenance = trial.card.provenance
        self._n_parameters = sum(parameter.numel() for parameter in trial.parameters())

    def _new_module(self) -> Classifier:
        """Each fold starts from its own copy of a network that came from Python."""
        return Classifier(self.config, copy.deepcopy(self.network))

    def _budget(self, fold: Fold) -> Budget:
        on_gpu = self.hardware.device.type == "cuda"
        return plan_budget(self.config, self.windows.labels[fold.train], self.hardware.processes, on_gpu)

    def _describe_training(self, fold: Fold) -> str:
        labels = self.windows.labels[fold.train]
        budget = self._budget(fold)
        batch_size = budget.batch_size * self.hardware.processes
        weights = training_weights(self.config.train.balance, self.windows, fold.train, labels)
        chances = EpochSampler(labels, weights, self.config, budget, 0, 0, self.hardware.processes).chances
        # A stretch of signal counts as seen if any window that starts in it is drawn.
        stretches = np.arange(0, len(labels), round(rows_per_length(self.config)))
        draws_per_epoch = np.add.reduceat(chances, stretches) * budget.steps_per_epoch * batch_size
        seen = 1 - (1 - draws_per_epoch.clip(max=1)) ** budget.epochs
        return (
            f"{counted(budget.epochs, 'epoch')} of {budget.steps_per_epoch:,} steps of {batch_size} windows, "
            f"which see about {seen.mean():.0%} of a fold's training signal"
        )

    def plan(self, fold: Fold) -> dict[str, str]:
        if self.hardware.note:
            log.warning("%s", self.hardware.note)
        lines = {"device": self.hardware.describe(), "training": self._describe_training(fold)}
        if not self.config.features:
            models = format_bytes(4 * self._n_parameters * len(self.splitter.tests))
            lines["disk"] = f"{self.cache.describe_need(self.stage.n_bytes, self.stage.kind)}; {models} of models"
        return lines

    def prepare(self) -> None:
        if self.config.features:
            prepare_features(self.config, self.windows, self.cache)
        else:
            self.stage.run(str(self.hardware.device))

    def fit(self, fold: Fold, folder: Path) -> Fitted:
        data = DataModule.of_fold(self.stage, self.splitter, fold)
        if self.config.train.keep != "best" and "callbacks" not in self.config.trainer:  # only the curves need it
            data.watched_per_class = _GLANCE_PER_CLASS
        torch.manual_seed(fold.seed)
        module = self._new_module()
        device = run_training(module, data, folder)
        if is_main_process():
            write_json(folder / "history.json", module.history)
        return FittedNetwork(module.to(device), data)
