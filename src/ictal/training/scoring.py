"""A trained network's probabilities for rows of the window table: from the cache, or through the pipeline."""

import threading
from collections.abc import Sequence

import numpy as np
import torch
from torch import nn

from ictal.base.errors import IctalError
from ictal.base.processes import from_all
from ictal.base.terminal import progress
from ictal.decisions.decision import Decision
from ictal.pipeline.rows import Tested, scan_rows
from ictal.pipeline.scanning import Model
from ictal.training import steps
from ictal.training.batches import inputs_and_labels
from ictal.training.datamodule import DataModule
from ictal.transforms.planes import windows_per_batch


def _refuse_diverged(probabilities: np.ndarray) -> None:
    if np.isinf(probabilities).any():
        raise IctalError("Training diverged: the network's output is not a number. Lower train.learning_rate.")


def test_rows(
    model: nn.Module, data: DataModule, rows: np.ndarray, device: torch.device, decision: Decision | None
) -> Tested:
    """Sorted test `rows`, through the pipeline of `ictal detect`. `model` is on `device`, in evaluation mode."""
    turn = threading.Lock()  # torch spreads one batch over the cores, or the GPU, by itself

    def scorer(eeg: np.ndarray, baselines: np.ndarray, names: Sequence[str]) -> np.ndarray:
        arrays = [eeg, baselines] if data.config.baseline_bins else [eeg]
        with turn, torch.no_grad():
            inputs = [torch.from_numpy(array).to(device) for array in arrays]
            probabilities = steps.probabilities(model, inputs).cpu().numpy()
        _refuse_diverged(probabilities)
        return probabilities

    piped = Model(scorer, len(data.classes), decision, windows_per_batch(data.config, 1, device))
    return scan_rows(piped, data.windows, rows, data.stage.screened if data.stage.signals else None)


@torch.no_grad()
def score_rows(model: nn.Module, data: DataModule, rows: np.ndarray, device: torch.device) -> np.ndarray:
    """Uncalibrated probabilities `[rows, classes]` of sorted `rows`, from the cache. NaN marks an unscored one.

    Processes share the work, and all get the result.
    """
    batches = data.from_cache(rows, device)
    parts = [torch.zeros(0, len(data.classes), device=device)]
    was_training = model.training
    model.eval()
    with progress(None, "scoring", total=len(batches.rows), unit="window", delay=2) as bar:
        for batch in batches:
            inputs, labels = inputs_and_labels(batch.to(device))
            parts.append(steps.probabilities(model, inputs))
            bar.update(len(labels))
    model.train(was_training)

    result = np.empty((len(rows), len(data.classes)))
    for own_rows, probabilities in from_all((batches.rows, torch.cat(parts).cpu().numpy())):
        result[np.searchsorted(rows, own_rows)] = probabilities
    _refuse_diverged(result)
    return result
