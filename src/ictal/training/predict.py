"""A trained network's predictions for rows of the window table: one loop, whether the cache or the files feed it."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ictal.data.problems import log_new_problems
from ictal.inference.attribution import Explainer, WindowInput, strongest_channels
from ictal.inference.predictions import Predictions
from ictal.models.window_models import ImageModel
from ictal.preprocessing.quality import WindowStatus
from ictal.training import steps
from ictal.training.batches import Batch, inputs_and_labels
from ictal.training.datamodule import DataModule
from ictal.transforms.precision import without_cudnn
from ictal.utils.distributed import from_all
from ictal.utils.errors import IctalError
from ictal.utils.parallel import one_blas_thread, reporting_killed_workers
from ictal.utils.terminal import progress_bar

_EXAMPLES_PER_CLASS = 3


@torch.no_grad()
def predict(
    model: nn.Module, data: DataModule, rows: np.ndarray, device: torch.device, from_files: np.ndarray | None = None
) -> Predictions:
    """Score sorted `rows` of the window table. A job's processes share the work, and all get the result.

    Args:
        model: A network on `device`, in evaluation mode.
        data: Gives the batches.
        rows: What to score.
        device: Where batches are cut and scored.
        from_files: Those of `rows` that are read from the files. The others come from the cache.

    Returns:
        Uncalibrated probabilities and statuses. An unscored window from the cache counts as one without signal.
    """
    from_files = rows[:0] if from_files is None else from_files
    cached = data.share_of(np.setdiff1d(rows, from_files, assume_unique=True))
    streamed = data.share_of(from_files)
    batches = chain(data.cache_loader(cached, device) if len(cached) else (), data.file_loader(streamed, device))

    # The outputs stay on the device until the end, so that a GPU is never waited for.
    n_here = len(cached) + len(streamed)
    outputs = torch.empty(n_here, len(data.classes), device=device)
    places = np.empty(n_here, int)
    found = np.zeros(n_here, np.int8)
    done = slice(0, 0)
    bar = progress_bar(None, "scoring", total=n_here, unit="window", delay=2)
    with bar, reporting_killed_workers(), one_blas_thread():
        for batch in batches:
            done = slice(done.stop, done.stop + len(batch.rows))
            outputs[done] = steps.probabilities(model, inputs_and_labels(batch.to(device))[0])
            places[done] = np.searchsorted(rows, batch.rows)
            if batch.statuses is not None:
                found[done] = batch.statuses
            bar.update(len(batch.rows))

    probabilities = np.empty((len(rows), len(data.classes)))
    statuses = np.empty(len(rows), np.int8)
    for share, share_probabilities, share_statuses in from_all((places, outputs.cpu().numpy(), found)):
        probabilities[share] = share_probabilities
        statuses[share] = share_statuses
    if np.isinf(probabilities).any():
        raise IctalError("Training diverged: the network's output is not a number. Lower train.learning_rate.")
    statuses[np.isnan(probabilities[:, 0]) & (statuses == WindowStatus.USABLE)] = WindowStatus.NO_SIGNAL
    log_new_problems(data.windows.recordings)
    return Predictions(probabilities, statuses)


def predict_test(model: nn.Module, data: DataModule, rows: np.ndarray, device: torch.device) -> Predictions:
    """Score sorted test `rows` from the files, as `detect` does, and offer to explain single windows.

    Where only a part of a timeline is tested, cached signals serve, as its files would be read again for every fold.
    """
    signals = data.preprocessor.signals
    is_streamed = np.ones(len(rows), bool)
    for timeline, timeline_rows in data.windows.by_timeline(rows[data.is_cached(rows)]) if signals else []:
        is_streamed[np.searchsorted(rows, timeline_rows)] = len(timeline_rows) == len(timeline.starts)
    probabilities, statuses, _, _ = predict(model, data, rows, device, rows[is_streamed])
    if signals and statuses is not None:
        for at in np.flatnonzero(~is_streamed & (statuses != WindowStatus.USABLE)):  # the cache does not keep the cause
            _, (status,), _ = signals.screen(rows[[at]])
            statuses[at] = status or WindowStatus.NO_SIGNAL

    def windows_of(chosen: np.ndarray) -> Iterator[tuple[int, WindowInput]]:
        for row, (eeg, *baselines) in _single_windows(data, chosen, device, needs_signals=True):
            names = data.windows.cutters[data.windows.table["recording"].iloc[row]].montage.names
            baseline = baselines[0] if baselines else eeg[..., :0]
            arrays = [values[0, : len(names)].cpu().numpy() for values in (eeg, baseline)]  # less any padding
            yield row, WindowInput(arrays[0], arrays[1], names)

    explainer = _explainer(model, data, device)
    return Predictions(
        probabilities,
        statuses,
        lambda chosen: {row: strongest_channels(window, explainer.scorer) for row, window in windows_of(chosen)},
        lambda backgrounds: explainer.explain_rows(backgrounds, windows_of),
    )


def _single_windows(
    data: DataModule, rows: np.ndarray, device: torch.device, needs_signals: bool = False
) -> Iterator[tuple[int, list[Tensor]]]:
    """Yield each of a few sorted `rows` with its inputs as a batch of one, from the cache if that has them."""
    batches: Iterable[Batch]
    if data.is_cached(rows).all() and (data.preprocessor.signals or not needs_signals):
        batches = data.cache_loader(rows, device)
    else:
        batches = data.file_loader(rows, device)
    with reporting_killed_workers():
        for batch in batches:
            inputs, _ = inputs_and_labels(batch.to(device))
            for at, row in enumerate(batch.rows.tolist()):
                yield row, [values[at : at + 1] for values in inputs]


def _explainer(model: nn.Module, data: DataModule, device: torch.device) -> Explainer:
    def as_inputs(eeg: np.ndarray, baselines: np.ndarray) -> list[Tensor]:
        return [torch.from_numpy(values).to(device) for values in (eeg, baselines) if values.size]

    @torch.no_grad()
    def scorer(eeg: np.ndarray, baselines: np.ndarray, names: Sequence[str]) -> np.ndarray:
        return steps.probabilities(model, as_inputs(eeg, baselines)).cpu().numpy()

    if not isinstance(model, ImageModel):
        return Explainer(scorer, data.config.signal.sfreq)

    @torch.no_grad()
    def planes(window: WindowInput) -> np.ndarray:
        return model.planes(*as_inputs(window.eeg[None], window.baseline[None]))[0].cpu().numpy()

    return Explainer(scorer, data.config.signal.sfreq, planes, model.planes.freqs.tolist())


def _pick_examples(labels: np.ndarray, probabilities: np.ndarray) -> tuple[list[int], list[bool]]:
    """Pick random windows of each class and then its worst misses. Also say which of the picks are the misses."""
    rng = np.random.default_rng(0)
    picks: list[int] = []
    is_miss: list[bool] = []
    for label in range(probabilities.shape[1]):
        of_class = np.flatnonzero(labels == label)
        samples = rng.permutation(of_class)[:_EXAMPLES_PER_CLASS]
        wrong = of_class[probabilities[of_class].argmax(axis=1) != label]
        misses = wrong[np.argsort(probabilities[wrong, label])[:_EXAMPLES_PER_CLASS]]
        picks += [*samples, *misses]
        is_miss += [False] * len(samples) + [True] * len(misses)
    return picks, is_miss


def _image_and_saliency(model: ImageModel, inputs: list[Tensor], label: int) -> tuple[np.ndarray, np.ndarray]:
    """Return one window's image, and the size of the gradient of its true class's margin, each `[freqs, frames]`."""
    planes = steps.transformed(model, inputs)[0].detach().requires_grad_()
    with without_cudnn():
        logits = model.logits(planes, model.planes.usable(planes))[0]
        (gradient,) = torch.autograd.grad(logits.mean() - logits[label], planes)
    image = planes[0, :, 0].amax(dim=0)
    saliency = gradient[0].abs().sum(dim=(0, 1))
    return image.detach().cpu().numpy(), saliency.cpu().numpy()


def collect_examples(
    model: ImageModel, data: DataModule, rows: np.ndarray, probabilities: np.ndarray, device: torch.device
) -> dict[str, Any]:
    """Return the arrays of the report's sample images, from the tested `rows` and their `probabilities`."""
    windows = data.windows
    labels = windows.labels[rows]
    picks, is_miss = _pick_examples(labels, probabilities)
    table = windows.table.iloc[rows[picks]]
    drawn = {}
    for row, inputs in _single_windows(data, np.unique(rows[picks]), device):
        drawn[row] = _image_and_saliency(model, inputs, int(windows.labels[row]))
    return {
        "image": np.array([drawn[row][0] for row in rows[picks]], np.float16),
        "saliency": np.array([drawn[row][1] for row in rows[picks]], np.float32),
        "is_miss": np.array(is_miss, bool),
        "label": labels[picks],
        "probability": probabilities[picks, labels[picks]],
        "recording": np.array([windows.cutters[number].recording.name for number in table["recording"]], str),
        "start_s": table["start_s"].to_numpy(),
        "freqs": model.planes.freqs,
    }
