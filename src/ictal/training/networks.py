"""The learner for networks, on images or on features."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import torch
from torch import nn

from ictal.base.errors import IctalError
from ictal.base.files import atomic, write_json
from ictal.base.processes import is_main_process
from ictal.base.terminal import progress
from ictal.config.schema import Config
from ictal.evaluation.card import ModelCard
from ictal.features.table import FeatureTable, feature_table
from ictal.models.checkpoints import find_weights, initialise_from, read_weights, save_checkpoint
from ictal.models.classifier import ImageClassifier
from ictal.models.networks import FeatureCnn
from ictal.training.datamodule import Batches, FoldData, Store
from ictal.training.examples import collect_examples
from ictal.training.hardware import local_device, share_out
from ictal.training.images import prepare_images
from ictal.training.learner import Fitted, Learner
from ictal.training.module import Training
from ictal.training.trainer import make_trainer, run_training
from ictal.windows.cache import Cache
from ictal.windows.labelled import Windows
from ictal.windows.tasks import EXCLUDED

RESUME_FILE = "resume.ckpt"


class FittedNetwork(Fitted):
    def __init__(self, module: Training, windows: Windows, features: FeatureTable | None) -> None:
        self.device = local_device(module.config)
        self.model = module.model.to(self.device).eval()
        self.windows, self.features = windows, features
        self.n_parameters = sum(parameter.numel() for parameter in self.model.parameters())
        self.feature_columns = tuple(features.columns) if features else ()

    def _predict_recording(self, number: int, rows: np.ndarray) -> np.ndarray:
        """Streamed from the file by the cutter that `ictal detect` uses, in the precision that ONNX has."""
        batches: Iterator[np.ndarray]
        if self.features:
            batches = (self.features[part] for part in np.array_split(rows, len(rows) // 256 + 1))
        else:
            positions = self.windows.table["position"].to_numpy()[rows]
            batches = self.windows.cutters[number].batches(positions, 128 if self.device.type == "cuda" else 16)
        out, at = np.empty((len(rows), len(self.windows.classes))), 0
        with torch.no_grad(), torch.backends.cudnn.flags(enabled=True, allow_tf32=False):
            for batch in batches:
                result = self.model(torch.from_numpy(batch).to(self.device))
                out[at : at + len(batch)] = (result.softmax(dim=1) if self.features else result).cpu().numpy()
                at += len(batch)
        return out

    def predict(self, rows: np.ndarray) -> np.ndarray:
        with progress(None, "scoring", total=len(rows), unit="window", delay=2) as bar:

            def work(item: tuple[int, np.ndarray]) -> np.ndarray:
                probabilities = self._predict_recording(*item)
                bar.update(len(probabilities))
                return probabilities

            parts = share_out(work, self.windows.by_recording(rows))
        probabilities = np.concatenate([np.empty((0, len(self.windows.classes))), *parts])
        if not np.isfinite(probabilities).all():
            raise IctalError("Training diverged: the network's output is not a number. Lower train.learning_rate.")
        return probabilities

    def save(self, folder: Path, card: ModelCard, test: np.ndarray, probabilities: np.ndarray) -> None:
        save_checkpoint(folder / "model.ckpt", self.model, card)
        if isinstance(self.model, ImageClassifier) and len(test):
            examples = collect_examples(self.model, self.windows, test, probabilities)
            with atomic(folder / "examples.npz") as temporary, temporary.open("wb") as file:
                np.savez_compressed(file, **examples)


class NetworkLearner(Learner):
    stores: Sequence[Store]

    def __init__(self, config: Config, windows: Windows, cache: Cache) -> None:
        super().__init__(config, windows, cache)
        make_trainer(config, Path())  # finds bad trainer settings before any work
        self.initial = None
        if config.model.init:
            self.initial, card = read_weights(find_weights(config.model.init))
            self.seen_patients = card.provenance["patients"]
            if not config.features:
                self._new_model(None)

    def prepare(self) -> None:
        if self.config.features is None:
            self.stores = prepare_images(self.config, self.windows, self.cache)
        elif self.config.features.decomposition != "texture":
            feature_table(self.config, self.config.features, self.windows, self.cache)

    def _new_model(self, features: FeatureTable | None) -> nn.Module:
        n_classes = len(self.windows.classes)
        model: nn.Module
        if features:
            model = FeatureCnn(len(features.channels), len(features.columns), n_classes)
        else:
            model = ImageClassifier(self.config, n_classes)
            model.network.to(memory_format=torch.channels_last)
        if self.initial:
            initialise_from(model, self.initial, self.config.model.init or "")
        return model

    def fit(self, train: np.ndarray, validation: np.ndarray, to_score: np.ndarray, folder: Path, seed: int) -> Fitted:
        config, features = self.config, None
        if config.features:
            features = feature_table(
                config, config.features, self.windows, self.cache, train, np.union1d(train, to_score)
            )
        stores = [features] if features else self.stores
        labels, validation = (
            self.training_labels(train, seed),
            validation[self.windows.labels[validation] != EXCLUDED],
        )
        watched = Batches(stores, validation, self.windows.labels[validation].astype(np.int64))
        data = FoldData(
            Batches(stores, train, labels), self.training_weights(train, labels), watched, config.train, seed
        )
        torch.manual_seed(seed)
        module = Training(self._new_model(features), config, seed, folder / RESUME_FILE)
        run_training(module, data, folder)
        if is_main_process():
            write_json(folder / "history.json", module.history)
        if module.best["weights"]:
            module.model.load_state_dict(module.best["weights"])
        return FittedNetwork(module, self.windows, features)
