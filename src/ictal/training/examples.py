"""Images for the report: samples of each class, and the worst misses with what the network looked at."""

from typing import Any

import numpy as np
import torch

from ictal.models.classifier import ImageClassifier
from ictal.training import steps
from ictal.training.batches import Batch, inputs_and_labels
from ictal.training.datamodule import DataModule
from ictal.transforms.precision import without_cudnn

_PER_CLASS = 3


def _pick(labels: np.ndarray, probabilities: np.ndarray) -> tuple[list[int], list[bool]]:
    """Of each class, random windows and then its worst misses; and which of them are the misses."""
    rng = np.random.default_rng(0)
    picks: list[int] = []
    is_miss: list[bool] = []
    for label in range(probabilities.shape[1]):
        own = np.flatnonzero(labels == label)
        samples = rng.permutation(own)[:_PER_CLASS]
        wrong = own[probabilities[own].argmax(axis=1) != label]
        misses = wrong[np.argsort(probabilities[wrong, label])[:_PER_CLASS]]
        picks += [*samples, *misses]
        is_miss += [False] * len(samples) + [True] * len(misses)
    return picks, is_miss


def _image_and_saliency(model: ImageClassifier, window: Batch) -> tuple[np.ndarray, np.ndarray]:
    """Each `[freqs, frames]`. Saliency is the size of the gradient of the true class's margin."""
    inputs, (label,) = inputs_and_labels(window.to(model.get_buffer("background").device))
    planes = steps.measured(model, inputs)[0]
    planes.requires_grad_()
    with without_cudnn():
        logits = model.logits(planes, model.planes.usable(planes))[0]
        (gradient,) = torch.autograd.grad(logits.mean() - logits[label], planes)
    image = planes[0, :, 0].amax(dim=0)
    saliency = gradient[0].abs().sum(dim=(0, 1))
    return image.detach().cpu().numpy(), saliency.cpu().numpy()


def collect_examples(
    model: ImageClassifier, data: DataModule, rows: np.ndarray, probabilities: np.ndarray
) -> dict[str, Any]:
    """The arrays of a fold's examples, from the tested `rows` and their `probabilities` of `[rows, classes]`."""
    windows = data.windows
    labels = windows.labels[rows]
    picks, is_miss = _pick(labels, probabilities)
    table = windows.table.iloc[rows[picks]]
    drawn = {row: _image_and_saliency(model, window) for row, window in data.one_by_one(np.unique(rows[picks]))}
    images = [drawn[row][0] for row in rows[picks]]
    saliencies = [drawn[row][1] for row in rows[picks]]
    return {
        "image": np.array(images, np.float16),
        "saliency": np.array(saliencies, np.float32),
        "is_miss": np.array(is_miss, bool),
        "label": labels[picks],
        "probability": probabilities[picks, labels[picks]],
        "recording": np.array([windows.cutters[number].recording.name for number in table["recording"]], str),
        "start_s": table["start_s"].to_numpy(),
        "freqs": model.planes.freqs,
    }
