"""A trained network on rows of the window table: its probabilities, and sample images for the report."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import nn

from ictal.core.distributed import from_all
from ictal.core.errors import IctalError
from ictal.core.forks import AtHome
from ictal.core.terminal import progress
from ictal.detection.attribution import Window
from ictal.detection.decision import Decision
from ictal.detection.pipeline import Model
from ictal.detection.predictions import Predictions, scan_rows
from ictal.models.window_models import ImageModel
from ictal.training import steps
from ictal.training.batches import Batch, inputs_and_labels
from ictal.training.datamodule import DataModule
from ictal.transforms.planes import windows_per_batch
from ictal.transforms.precision import without_cudnn

_PER_CLASS = 3


def _refuse_diverged(probabilities: np.ndarray) -> None:
    if np.isinf(probabilities).any():
        raise IctalError("Training diverged: the network's output is not a number. Lower train.learning_rate.")


def test_rows(
    model: nn.Module, data: DataModule, rows: np.ndarray, device: torch.device, decision: Decision | None
) -> Predictions:
    """Sorted test `rows`, through the pipeline of `ictal detect`. `model` is on `device`, in evaluation mode."""

    @AtHome  # torch spreads one batch over the cores, or the GPU, by itself
    def scorer(eeg: np.ndarray, baselines: np.ndarray, names: Sequence[str]) -> np.ndarray:
        arrays = [eeg, baselines] if data.config.baseline_bins else [eeg]
        with torch.no_grad():
            inputs = [torch.from_numpy(array).to(device) for array in arrays]
            probabilities = steps.probabilities(model, inputs).cpu().numpy()
        _refuse_diverged(probabilities)
        return probabilities

    piped = Model(scorer, len(data.classes), decision, windows_per_batch(data.config, 1, device))
    if isinstance(model, ImageModel):

        def planes(window: Window) -> np.ndarray:
            arrays = [window.eeg, window.baseline] if data.config.baseline_bins else [window.eeg]
            with torch.no_grad():
                return model.planes(*(torch.from_numpy(own[None]).to(device) for own in arrays))[0].cpu().numpy()

        piped = piped._replace(planes=planes, freqs=model.planes.freqs.tolist())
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


def _image_and_saliency(model: ImageModel, window: Batch) -> tuple[np.ndarray, np.ndarray]:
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
    model: ImageModel, data: DataModule, rows: np.ndarray, probabilities: np.ndarray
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
