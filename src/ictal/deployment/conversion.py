"""From a trained model to the ONNX graph for one window: microvolts in, probabilities out."""

import copy
import logging
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import onnx
import torch
from torch import Tensor, nn

from ictal.config.schema import Config
from ictal.datasets.simulate import SimulatedPatient, simulate_eeg
from ictal.deployment.onnx_file import add_metadata, describe_model
from ictal.deployment.session import TOLERANCE, open_session
from ictal.inference.decision import Decision
from ictal.io.source import Event
from ictal.models.card import ModelCard
from ictal.models.checkpoints import load_checkpoint
from ictal.models.networks import NetworkLike
from ictal.models.onnx_weights import clean
from ictal.models.window_models import ImageModel, ThroughForward, WindowModel
from ictal.preprocessing.baseline import amplitude_spectra
from ictal.runs.folder import checkpoint_of
from ictal.runs.run import Run, given_parts
from ictal.transforms.precision import readable_legacy_tf32_flags
from ictal.utils.errors import IctalError
from ictal.utils.terminal import log

_OPSET = 18
_LOGIT_TOLERANCE = 4 * TOLERANCE  # where a probability moves most, it moves a quarter as far as its logit
_SMALLEST = 1e-30


@contextmanager
def _without_chatter() -> Iterator[None]:
    """Silence the exporter's log, and those of its warnings that a user can do nothing about."""
    logger = logging.getLogger("torch.onnx")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)
            warnings.filterwarnings("ignore", ".*axis name.*will not be used")
            yield
    finally:
        logger.setLevel(level)


def _tidy(graph: onnx.GraphProto) -> None:
    """Remove what a graph does not need to run: debugging notes, inferred shapes and unused weights."""
    for holder in (graph, *graph.node, *graph.input, *graph.output, *graph.initializer):
        del holder.metadata_props[:]  # stack traces, with the paths of this machine
    del graph.value_info[:]
    used = {name for node in graph.node for name in node.input}
    for tensor in list(graph.initializer):
        if tensor.name not in used:
            graph.initializer.remove(tensor)


def trace(module: nn.Module, example: dict[str, Tensor], any_channels: bool) -> onnx.ModelProto:
    """Export a module with torch. `example` holds its inputs by name.

    The graph takes any batch size, and with `any_channels` also any size of the second axis.
    """
    free = {0: torch.export.Dim("batch")}
    if any_channels:
        free[1] = torch.export.Dim("channels")
    try:
        with _without_chatter(), readable_legacy_tf32_flags():
            program: Any = torch.onnx.export(
                module,
                tuple(example.values()),
                input_names=list(example),
                output_names=["probabilities"],
                dynamic_shapes=(free,) * len(example),
                opset_version=_OPSET,
                dynamo=True,
                optimize=False,  # `clean` does that, and keeps the weights readable for `--init`
                verbose=False,
            )
    except torch.onnx.OnnxExporterError as error:
        cause = str(error.__cause__ or error).strip().split("\n")[0][:200]
        raise IctalError(
            f"The network or its transform has no ONNX form ({cause}). Make it free of Python branches on values."
        ) from error
    return program.model_proto


def convert(module: nn.Module, example: dict[str, Tensor], any_channels: bool) -> onnx.ModelProto:
    """Export a module as `trace` does, and return the graph simplified for storing."""
    proto = clean(trace(module, example, any_channels), set(module.state_dict()))
    _tidy(proto.graph)
    return proto


class Exported(nn.Module):
    """The model followed by its calibration, as the ONNX file holds it. Its weights are named `model.*`."""

    slope: Tensor
    intercept: Tensor

    def __init__(self, model: WindowModel, decision: Decision, takes_images: bool = False) -> None:
        super().__init__()
        self.model = model
        self.register_buffer("slope", torch.tensor(float(decision.slope)))
        self.register_buffer("intercept", torch.tensor(float(decision.intercept)))
        self.takes_images = takes_images

    def _calibrated(self, probabilities: Tensor) -> Tensor:
        if probabilities.shape[1] != 2:
            return probabilities
        logs = probabilities.clamp(min=_SMALLEST).log()
        logit = self.slope * (logs[:, 1:] - logs[:, :1]) + self.intercept
        return torch.cat([torch.zeros_like(logit), logit], dim=1).softmax(dim=1)

    def forward(self, inputs: Tensor, baseline: Tensor | None = None) -> Tensor:
        """Return calibrated probabilities `[batch, classes]`, for EEG `[batch, channels, samples]` or for images."""
        if self.takes_images and isinstance(self.model, ImageModel):
            return self._calibrated(self.model.network_logits(inputs).softmax(dim=1))
        return self._calibrated(self.model(inputs, baseline))


def _simulated_windows(config: Config) -> Tensor:
    """Return simulated EEG `[6, 18, samples]`. A seizure begins halfway, and the first window has a flat channel."""
    rng = np.random.default_rng(0)
    rate = max(64, round(config.signal.sfreq))
    seconds = 6 * config.n_times // rate + 2
    eeg = simulate_eeg(SimulatedPatient.draw(rng), seconds, [Event(seconds / 2, seconds)], rng, rate)
    pairs = torch.tensor(np.diff(eeg, axis=0)[:, : 6 * config.n_times], dtype=torch.float32)
    windows = pairs.reshape(-1, 6, config.n_times).transpose(0, 1).contiguous()
    windows[0, 1] = 0
    return windows


def _inner(model: WindowModel) -> WindowModel:
    return model.inner if isinstance(model, ThroughForward) else model


def _test_inputs(model: WindowModel, card: ModelCard) -> list[dict[str, Tensor]]:
    """Return inputs by name, in several of the shapes that the file must take. The first is the exporter's example."""
    config = card.config
    model = _inner(model)
    windows = _simulated_windows(config)
    in_montage = windows[:, torch.arange(len(card.channels) or 1) % windows.shape[1]]
    if not isinstance(model, ImageModel):
        return [{"eeg": in_montage[:2].clone()}, {"eeg": in_montage}, {"eeg": in_montage[5:].clone()}]
    if card.input == "images":
        both = [model.planes(in_montage[:2]), model.planes(in_montage)]
        return [{"images": model.network_input(images, model.usable(images))} for images in both]

    tests = [{"eeg": windows[:2, :3].clone()}, {"eeg": windows}]
    if config.baseline_bins:
        for test in tests:
            spectra = amplitude_spectra(test["eeg"].numpy(), config.signal.sfreq, config.baseline_bins)
            test["baseline"] = torch.from_numpy(spectra).roll(1, dims=0)
    for few in (windows[3:, :2].clone(), windows[5:, :1].clone()):
        tests.append({"eeg": few})
        if config.baseline_bins:
            tests[-1]["baseline"] = torch.zeros(*few.shape[:2], config.baseline_bins)
    return tests


def _load(source: Any, fold: int | None, network: NetworkLike | None, trust_code: bool) -> tuple[nn.Module, ModelCard]:
    """Return the model and its card, from an `ictal.Classifier`, a checkpoint or a run."""
    card = getattr(source, "card", None)
    if isinstance(source, nn.Module) and isinstance(card, ModelCard):
        return source.exportable(), copy.deepcopy(card)  # type: ignore[operator]
    if not isinstance(source, Run | str | os.PathLike):
        raise IctalError(
            f"A {type(source).__name__} cannot be exported. Give a run, a checkpoint or an ictal.Classifier."
        )
    if not isinstance(source, Run) and Path(source).is_file():
        return load_checkpoint(Path(source), given_parts(None, network), trust_code)
    run = source if isinstance(source, Run) else Run(source)
    if run.config.features:
        raise IctalError(f"{run.path}: uses features, which have no ONNX form. Export a run trained on images.")
    path = checkpoint_of(run, fold)
    if fold is None and run.data.folds > 1:
        log.warning(
            "This is the model of one fold. 'ictal export --fold' picks another; 'ictal train' uses all patients."
        )
    return load_checkpoint(path, given_parts(run, network), trust_code)


def _logits(probabilities: np.ndarray) -> np.ndarray:
    """Return each later class's log odds against the first, `[batch, classes - 1]`."""
    logs = np.log(probabilities.astype(np.float64).clip(min=_SMALLEST))
    return logs[:, 1:] - logs[:, :1]


def _require_agreement(content: bytes, exported: Exported, inputs: list[dict[str, Tensor]]) -> None:
    """Refuse an export whose logits differ from those of torch. Probabilities near 0 or 1 would agree anyhow."""
    session = open_session(content)
    errors = []
    for named in inputs:
        try:
            of_onnx = _logits(session.run(None, {name: tensor.numpy() for name, tensor in named.items()})[0])
        except Exception as failure:  # the types of ONNX Runtime have no common base
            raise IctalError(
                "Nothing is written, because the file would take only one number of windows or channels. In a "
                "custom component, write x.shape[0] or -1 in place of len(x), which the export treats as a constant."
            ) from failure
        with torch.no_grad():
            of_torch = _logits(exported(*named.values()).numpy())
        errors.append(np.max(np.abs(of_onnx - of_torch) / np.abs(of_torch).clip(min=1)))
    error = np.max(errors)
    if not error <= _LOGIT_TOLERANCE:
        raise IctalError(
            f"Nothing is written, because the logits of ONNX Runtime and torch differ by {error:.2g} (the limit is "
            f"{_LOGIT_TOLERANCE:g}). Try other versions of torch and onnxruntime, and report this."
        )


def to_onnx(
    source: Any,
    images: bool = False,
    fold: int | None = None,
    network: NetworkLike | None = None,
    trust_code: bool = False,
) -> bytes:
    """Convert a model, check it against torch, and return the file's bytes. The arguments are those of `export`."""
    model, card = _load(source, fold, network, trust_code)
    if not isinstance(model, WindowModel):
        raise IctalError(f"{source}: uses features, which have no ONNX form. Export a model trained on images.")
    if images and not isinstance(model, ImageModel):
        raise IctalError(f"{source}: its network takes the waveform, not images. Drop --images.")
    card.input = "images" if images else "eeg"
    if images and card.config.model.coupling_head:
        log.warning("Images hold no coupling, so this file lacks the coupling head, the calibration and the threshold.")
        card.decision = card.decision.changed(slope=1.0, intercept=0.0, threshold=0.5, chosen_by="default")
        card.curve = None
    elif card.decision.chosen_by == "default" and len(card.classes) == 2:
        log.warning(
            "No threshold was chosen for this model, so the file has 0.5. Call Classifier.choose_threshold before "
            "exporting, or run 'ictal tune' on the file."
        )

    model.to(memory_format=torch.contiguous_format)
    exported = Exported(model, card.decision, images).eval()
    inputs = _test_inputs(model, card)
    inner = _inner(model)
    log.info("Converting to ONNX")
    proto = convert(exported, inputs[0], any_channels=isinstance(inner, ImageModel) and not images)
    freqs = inner.planes.freqs.round(4).tolist() if isinstance(inner, ImageModel) else []
    add_metadata(proto, describe_model(card, freqs))
    content = proto.SerializeToString()
    _require_agreement(content, exported, inputs)
    return content
