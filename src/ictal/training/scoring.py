"""A trained network's probabilities for rows of the window table."""

import numpy as np
import torch
from torch import nn

from ictal.base.errors import IctalError
from ictal.base.processes import from_all
from ictal.base.terminal import progress
from ictal.recordings.problems import announce
from ictal.training import steps
from ictal.training.batches import inputs_and_labels
from ictal.training.datamodule import DataModule


@torch.no_grad()
def score_rows(model: nn.Module, data: DataModule, rows: np.ndarray, device: torch.device) -> np.ndarray:
    """Uncalibrated probabilities `[rows, classes]` of sorted `rows`. NaN marks an unscored one.

    Processes share the work, and all get the result.
    """
    batches = data.streamed(rows, device)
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
    announce(data.windows.recordings)
    if np.isinf(result).any():
        raise IctalError("Training diverged: the network's output is not a number. Lower train.learning_rate.")
    return result
