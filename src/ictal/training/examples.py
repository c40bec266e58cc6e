"""Images for the report: samples of each class, and the worst misses with what the network looked at."""

from typing import Any

import numpy as np
import torch

from ictal.models.classifier import ImageClassifier
from ictal.windows.labelled import Windows

_PER_CLASS = 3


def collect_examples(
    model: ImageClassifier, windows: Windows, rows: np.ndarray, probabilities: np.ndarray
) -> dict[str, Any]:
    """Saliency is the size of the gradient of the true class's margin with respect to the planes."""
    labels, rng = windows.labels[rows], np.random.default_rng(0)
    picks, is_miss = [], []
    for label in range(len(windows.classes)):
        own = np.flatnonzero(labels == label)
        wrong = own[probabilities[own].argmax(axis=1) != label]
        samples, misses = (
            rng.permutation(own)[:_PER_CLASS],
            wrong[np.argsort(probabilities[wrong, label])[:_PER_CLASS]],
        )
        picks += [*samples, *misses]
        is_miss += [False] * len(samples) + [True] * len(misses)
    table, images, saliencies = windows.table.iloc[rows[picks]], [], []
    for at, number, position in zip(picks, table["recording"], table["position"], strict=True):
        window = next(windows.cutters[number].screened(np.array([position])))
        device = model.get_buffer("background").device
        planes = model.planes(torch.from_numpy(window.eeg).to(device), torch.from_numpy(window.baselines).to(device))
        planes.requires_grad_()
        logits = model.logits(planes, model.planes.usable(planes))[0]
        (gradient,) = torch.autograd.grad(logits.mean() - logits[labels[at]], planes)
        images.append(planes[0, :, 0].amax(dim=0).detach().cpu().numpy())
        saliencies.append(gradient[0].abs().sum(dim=(0, 1)).cpu().numpy())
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
