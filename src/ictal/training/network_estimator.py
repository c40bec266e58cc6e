"""The estimator for networks: the public DataModule and Classifier, in a Trainer of ours."""

from pathlib import Path

import numpy as np
import torch
from lightning import Trainer

from ictal.config.plugins import call_factory, find_plugin
from ictal.config.schema import Config
from ictal.features.table import prepare_features
from ictal.inference.predictions import Predictions
from ictal.metrics.scores import ScoreTable
from ictal.models.build import with_own_copy_of_network
from ictal.models.card import ModelCard
from ictal.models.checkpoints import save_checkpoint
from ictal.models.initial_weights import model_to_fine_tune
from ictal.models.window_models import ImageModel
from ictal.preprocessing.preprocessor import Preprocessor
from ictal.runs.records import Batching
from ictal.splits.balancing import training_weights
from ictal.splits.base import Fold, Split, fold_seed
from ictal.training.classifier import Classifier
from ictal.training.cross_validation import Cost, Estimator, FittedModel, FoldConfig, Planned
from ictal.training.cuda_graph import why_not_captured
from ictal.training.datamodule import DataModule
from ictal.training.devices import choose_hardware
from ictal.training.optimizers import make_optimizer
from ictal.training.predict import collect_examples, predict, predict_test
from ictal.training.samplers import Epochs, EpochSampler, plan_epochs
from ictal.training.timing import measure_pace, noise_batch
from ictal.training.tracking import log_metrics, log_test_curves, metrics_of_table
from ictal.training.trainer import make_trainer, run_training
from ictal.training.window_loader import WindowLoader, describe_loading
from ictal.utils.distributed import is_main_process
from ictal.utils.errors import IctalError
from ictal.utils.files import write_arrays, write_json
from ictal.utils.terminal import format_bytes, format_count, log

_FOR_CURVES_PER_CLASS = 128
_TIMED_FOR_S = 0.3


class FittedNetwork(FittedModel):
    """A trained module, on the device that trained it."""

    def __init__(self, module: Classifier, data: DataModule, trainer: Trainer) -> None:
        self.device = trainer.strategy.root_device
        self.module = module.to(self.device).eval()
        self.data = data
        self.trainer = trainer
        self.n_parameters = sum(parameter.numel() for parameter in module.parameters())
        self.card = module.card

    def predict(self, rows: np.ndarray) -> np.ndarray:
        return predict(self.module.scorer, self.data, rows, self.device).probabilities

    def test(self, rows: np.ndarray) -> Predictions:
        if self.module.config.features:
            return super().test(rows)
        return predict_test(self.module.scorer, self.data, rows, self.device)

    def track(self, table: ScoreTable, n_windows: int) -> None:
        if len(table.classes) == 2:
            labels = (table.labelled["label"] == table.classes[1]).to_numpy(int)
            curve = table.scorer.curve() if table.has_events and table.scorer.background_hours else None
            log_test_curves(self.trainer.loggers, labels, table.labelled["raw_score"].to_numpy(), curve)
        log_metrics(self.trainer.loggers, metrics_of_table(table, n_windows), self.trainer.global_step)

    def save(self, folder: Path, card: ModelCard, test: np.ndarray, probabilities: np.ndarray) -> None:
        model = self.module.scorer
        save_checkpoint(folder / "model.ckpt", model, card)
        if isinstance(model, ImageModel) and len(test):
            try:
                examples = collect_examples(model, self.data, test, probabilities, self.device)
            except Exception as error:  # the network may be anybody's, and no picture is worth a training
                log.warning("The report has no sample images, as this network gives no gradient here: %s", error)
                return
            write_arrays(folder / "examples.npz", examples)


def _module_class(config: Config) -> type[Classifier]:
    """Find and check the subclass of `Classifier` that `train.module` names."""
    kind = find_plugin("train.module", config.train.module or "")
    if not (isinstance(kind, type) and issubclass(kind, Classifier)):
        raise IctalError(f"train.module: {config.train.module} must be a subclass of ictal.Classifier.")
    for method in ("test_step", "predict_step", "choose_threshold"):
        if getattr(kind, method) is not getattr(Classifier, method):
            raise IctalError(
                f"train.module: {config.train.module} overrides {method}, which evaluate and train would never call: "
                "they score as detect does, through forward. Override that, or use a Lightning Trainer directly."
            )
    return kind


class NetworkEstimator(Estimator):
    """Trains networks. Bad trainer settings, a component that does not fit and missing weights are refused at once."""

    def __init__(self, split: Split) -> None:
        super().__init__(split)
        self.preprocessor = Preprocessor(self.config, self.windows, self.cache)
        self.window_loader: WindowLoader | None = None  # shared by all trainings
        self.hardware = choose_hardware(self.config)
        make_trainer(self.config, Path())
        self._trial = self._new_module(fold_seed(self.config.seed, 0))
        self._trial.prepare_training(len(self.windows.classes))
        if hasattr(self._trial, "model") and (self.config.train.optimizer or self.config.train.scheduler):
            make_optimizer(self._trial, self.config, self.config.train.learning_rate, None)
        self.inherited = self._trial.card.provenance
        if initial := model_to_fine_tune(self.config):
            self.fine_tunes = initial.card

    def _new_module(self, seed: int) -> Classifier:
        config = FoldConfig.model_construct(**dict(with_own_copy_of_network(self.config)), training_seed=seed)
        if not config.train.module:
            return Classifier(config)
        return call_factory("train.module", config.train.module, _module_class(config), {}, {}, config)

    def _epochs(self, training: Fold) -> Epochs:
        labels = self.windows.labels[training.train]
        return plan_epochs(self.config, labels, self.hardware.processes, self._rows_per_length(training))

    def _rows_per_length(self, training: Fold) -> float:
        return self.split.rows_per_length(self.windows, self.config, training.train)

    def _describe_training(self, training: Fold) -> str:
        labels = self.windows.labels[training.train]
        epochs = self._epochs(training)
        batch_size = epochs.batch_size
        weights = training_weights(self.config, self.windows, training.train, labels, self.fine_tunes is not None)
        rows_per_length = self._rows_per_length(training)
        chances = EpochSampler(labels, weights, self.config, epochs, 0, rows_per_length=rows_per_length).chances
        # A stretch of signal counts as seen if any window that starts in it is drawn.
        stretches = np.arange(0, len(labels), round(rows_per_length))
        draws_per_epoch = np.add.reduceat(chances, stretches) * epochs.steps_per_epoch * batch_size
        seen = 1 - (1 - draws_per_epoch.clip(max=1)) ** epochs.n_epochs
        return (
            f"{format_count(epochs.n_epochs, 'epoch')} of {epochs.steps_per_epoch:,} steps of {batch_size} windows, "
            f"which see about {seen.mean():.0%} of a fold's training signal"
        )

    def cost(self, planned: Planned) -> Cost:
        n_trainings = planned.total(len)
        n_steps = planned.total(lambda trainings: sum(self._epochs(fold).steps for fold in trainings))
        if not hasattr(self._trial, "model"):  # only the data can tell its size
            return Cost(n_trainings, n_steps)
        batch_size = self._epochs(planned.first[-1]).batch_size
        n_windows = planned.total(lambda trainings: sum(self._epochs(fold).n_windows for fold in trainings))
        batch = noise_batch(self._trial, batch_size // self.hardware.processes, len(self._trial.card.channels) or 1)
        pace = measure_pace(self._trial, batch, self.hardware, _TIMED_FOR_S)
        n_scored = planned.total(
            lambda trainings: len(trainings[0].test) + sum(len(fold.validation) for fold in trainings)
        )
        seconds = n_windows / batch_size * pace.step_s + n_scored * pace.scored_window_s / self.hardware.processes
        return Cost(n_trainings, n_steps, seconds)

    def plan(self, planned: Planned) -> dict[str, str]:
        if self.hardware.note:
            log.warning("%s", self.hardware.note)
        lines = {"device": self.hardware.describe(), "training": self._describe_training(planned.first[-1])}
        if self.hardware.device.type == "cuda" and (reason := why_not_captured(self.config)):
            lines["device"] += f"; no CUDA graph, as {reason}"
        lines["in all"] = str(self.cost(planned))
        if not self.config.features:
            lines["batches"] = describe_loading(self.preprocessor, planned.first[-1].refit, self.hardware.device)
            n_parameters = sum(parameter.numel() for parameter in self._trial.parameters())
            models = format_bytes(4 * n_parameters * len(self.split.tests))
            lines["disk"] = (
                f"{self.cache.describe_need(self.preprocessor.n_bytes, self.preprocessor.kind)}; {models} of models"
            )
        return lines

    def batching(self) -> Batching:
        return Batching(
            processes=self.hardware.processes, windows=self._epochs(self.split.fold(0).refitted()).batch_size
        )

    def contents(self) -> list[str]:
        return super().contents() if self.config.features else self.preprocessor.contents()

    def prepare(self) -> None:
        if self.config.features:
            prepare_features(self.config, self.windows, self.cache)
        else:
            self.preprocessor.run(str(self.hardware.device))
            self.window_loader = WindowLoader(self.preprocessor)

    def release(self) -> None:
        if self.window_loader:
            self.window_loader.release()

    def fit(self, fold: Fold, folder: Path) -> FittedModel:
        data = DataModule.of_fold(self.preprocessor, self.window_loader, self.split, fold)
        train = self.config.train
        is_watched = train.keep == "best" or train.callbacks or train.scheduler or "callbacks" in self.config.trainer
        if not is_watched:  # only the curves need it
            data.watched_per_class = _FOR_CURVES_PER_CLASS
        torch.manual_seed(fold.seed)
        module = self._new_module(fold.seed)
        trainer = run_training(module, data, folder)
        if is_main_process():
            write_json(folder / "history.json", module.history)
        return FittedNetwork(module, data, trainer)
