"""`ictal export`: one ONNX file from microvolts to probabilities."""

import copy
import logging
import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import onnx
import torch
from torch import Tensor, nn

from ictal.base.errors import IctalError
from ictal.base.files import PathLike, atomic, refuse_existing
from ictal.base.terminal import log
from ictal.corpora.simulation import Patient, simulate_eeg
from ictal.decisions.card import ModelCard
from ictal.decisions.decision import Decision
from ictal.deploy.metadata import describe_model
from ictal.deploy.session import open_session
from ictal.formats.source import Event
from ictal.models.checkpoints import load_checkpoint
from ictal.models.classifier import ImageClassifier
from ictal.models.networks import NetworkLike
from ictal.runs.run import Run, checkpoint_of
from ictal.windows.baseline import amplitude_spectra

TOLERANCE = 1e-3
_OPSET = 18


class Exported(nn.Module):
    """The model with its calibration. Both exports keep the weights under `model`."""

    def __init__(self, model: ImageClassifier, decision: Decision, takes_images: bool = False) -> None:
        super().__init__()
        self.model, self.decision, self.takes_images = model, decision, takes_images

    def _calibrated(self, probabilities: Tensor) -> Tensor:
        if probabilities.shape[1] != 2:
            return probabilities
        logs = probabilities.clamp(min=1e-30).log()
        logit = self.decision.slope * (logs[:, 1:] - logs[:, :1]) + self.decision.intercept
        return torch.cat([torch.zeros_like(logit), logit], dim=1).softmax(dim=1)

    def forward(self, inputs: Tensor, baseline: Tensor | None = None) -> Tensor:
        if self.takes_images:
            return self._calibrated(self.model.network_logits(inputs).softmax(dim=1))
        return self._calibrated(self.model(inputs, baseline))


def _test_inputs(model: ImageClassifier, card: ModelCard) -> list[dict[str, Tensor]]:
    """By name: simulated windows in several shapes, through a seizure, one with a flat channel."""
    rng, n_times = np.random.default_rng(0), card.config.n_times
    rate = max(64, round(card.config.signal.sfreq))
    seconds = 6 * n_times // rate + 2
    eeg = simulate_eeg(Patient.draw(rng), seconds, [Event(seconds / 2, seconds)], rng, rate)
    windows = torch.tensor(np.diff(eeg, axis=0)[:, : 6 * n_times], dtype=torch.float32)
    windows = windows.reshape(-1, 6, n_times).transpose(0, 1).contiguous()
    windows[0, 1] = 0
    if card.input == "eeg":
        tests = [{"eeg": own} for own in (windows[:2, :3].clone(), windows, windows[5:, :1].clone())]
        for test in tests[:2]:  # the last goes without
            if card.config.baseline_bins:
                spectra = amplitude_spectra(test["eeg"].numpy(), card.config.signal.sfreq, card.config.baseline_bins)
                test["baseline"] = torch.from_numpy(spectra).roll(1, dims=0)
        return tests
    windows = windows[:, torch.arange(len(card.channels) or 1) % windows.shape[1]]
    planes = map(model.planes, (windows[:2], windows))
    return [{"images": model.network_input(images, model.planes.usable(images))} for images in planes]


def _make_baseline_optional(graph: onnx.GraphProto, bins: int) -> None:
    """An input with a default need not be fed. This one's zeros mean no baseline, for any batch and channels."""
    graph.initializer.append(onnx.numpy_helper.from_array(np.zeros((1, 1, bins), np.float32), "baseline"))
    for dimension in graph.input[1].type.tensor_type.shape.dim[:2]:
        dimension.dim_param += "_or_1"


def _convert(exported: Exported, example: dict[str, Tensor]) -> onnx.ModelProto:
    free = {0: torch.export.Dim("batch")} | ({} if exported.takes_images else {1: torch.export.Dim("channels")})
    chatter = logging.getLogger("torch.onnx")
    level = chatter.level
    chatter.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)
            warnings.filterwarnings("ignore", ".*axis name.*will not be used")
            # Unoptimised, the weights keep their names and `--init` can read them; the runtime optimises on load.
            program: Any = torch.onnx.export(
                exported,
                tuple(example.values()),
                input_names=list(example),
                output_names=["probabilities"],
                dynamic_shapes=(free,) * len(example),
                opset_version=_OPSET,
                dynamo=True,
                optimize=False,
                verbose=False,
            )
    except torch.onnx.OnnxExporterError as error:
        cause = str(error.__cause__ or error).strip().split("\n")[0][:200]
        raise IctalError(
            f"The network has no ONNX form ({cause}). Make its forward pass free of Python branches on values."
        ) from error
    finally:
        chatter.setLevel(level)
    proto = program.model_proto
    for holder in (
        proto.graph,
        *proto.graph.node,
        *proto.graph.input,
        *proto.graph.output,
        *proto.graph.initializer,
    ):
        del holder.metadata_props[:]  # stack traces, with the paths of this machine
    del proto.graph.value_info[:]
    used = {name for node in proto.graph.node for name in node.input}
    for unused in [tensor for tensor in proto.graph.initializer if tensor.name not in used]:
        proto.graph.initializer.remove(unused)
    if "baseline" in example:
        _make_baseline_optional(proto.graph, example["baseline"].shape[2])
    return proto


def _load(source: Any, fold: int | None, network: NetworkLike | None, trust_code: bool) -> tuple[nn.Module, ModelCard]:
    if isinstance(source, nn.Module) and isinstance(getattr(source, "card", None), ModelCard):  # an ictal.Classifier
        return copy.deepcopy(source.get_submodule("model")).cpu().eval(), copy.deepcopy(source.card)  # type: ignore[return-value]
    if not isinstance(source, Run | str | os.PathLike):
        raise IctalError(
            f"A {type(source).__name__} cannot be exported. Give a run, a checkpoint or an ictal.Classifier."
        )
    if not isinstance(source, Run) and Path(source).is_file():
        return load_checkpoint(Path(source), network, trust_code)
    run = source if isinstance(source, Run) else Run(source)
    if run.config.features:
        raise IctalError(f"{run.path}: uses features, which have no ONNX form. Export a run trained on images.")
    path = checkpoint_of(run, fold)
    if fold is None and run.data.folds > 1:
        log.warning("Exporting the model of one fold. --fold picks another; 'ictal train' uses all patients.")
    return load_checkpoint(path, run.network if network is None else network, trust_code)


def _require_agreement(content: bytes, exported: Exported, inputs: list[dict[str, Tensor]]) -> None:
    session = open_session(content)
    errors = []
    for named in inputs:
        (theirs,) = session.run(None, {name: tensor.numpy() for name, tensor in named.items()})
        with torch.no_grad():
            errors.append(np.abs(theirs - exported(*named.values()).numpy()).max())
    error = np.max(errors)
    if not error <= TOLERANCE:
        raise IctalError(
            f"Nothing is written, because ONNX Runtime and torch differ by {error:.2g} (the limit is "
            f"{TOLERANCE:g}). Try other versions of torch and onnxruntime, and report this."
        )


def to_onnx(
    source: Any,
    images: bool = False,
    fold: int | None = None,
    network: NetworkLike | None = None,
    trust_code: bool = False,
) -> bytes:
    model, card = _load(source, fold, network, trust_code)
    if not isinstance(model, ImageClassifier):
        raise IctalError(f"{source}: uses features, which have no ONNX form. Export a model trained on images.")
    card.input = "images" if images else "eeg"
    if images and card.config.model.coupling_head:
        log.warning("Images hold no coupling, so this file lacks the coupling head, the calibration and the threshold.")
        card.decision, card.curve = (
            card.decision.changed(slope=1.0, intercept=0.0, threshold=0.5, chosen_by="default"),
            None,
        )
    elif card.decision.chosen_by == "default" and len(card.classes) == 2:
        log.warning(
            "No threshold was chosen for this model, so the file has 0.5. Call Classifier.choose_threshold before "
            "exporting, or run 'ictal tune' on the file."
        )
    model.to(memory_format=torch.contiguous_format)
    exported, inputs = Exported(model, card.decision, images).eval(), _test_inputs(model, card)
    log.info("Converting to ONNX")
    proto = _convert(exported, inputs[0])
    onnx.helper.set_model_props(proto, describe_model(card, model.planes.freqs.round(4).tolist()))
    content = proto.SerializeToString()
    _require_agreement(content, exported, inputs)
    return content


def export(
    run: Any,
    to: PathLike,
    *,
    images: bool = False,
    fold: int | None = None,
    network: NetworkLike | None = None,
    trust_code: bool = False,
    overwrite: bool = False,
) -> Path:
    """Write a model as one ONNX file from microvolts to probabilities, after checking it against torch.

    Args:
        run: A `Run` or its folder, a checkpoint, or a `Classifier`.
        to: The file to write.
        images: Export the trained layers alone, taking images.
        fold: Which of a run's models; by default the first.
        network: Your own network again, if the run or checkpoint has one.
        trust_code: Import the network that it names instead. The ONNX file needs neither.
        overwrite: Replace `to`.

    Returns:
        The file.

    Example:
        >>> ictal.export("runs/all", "detector.onnx").name
        'detector.onnx'
    """
    target = Path(to)
    refuse_existing(target, overwrite)
    content = to_onnx(run, images, fold, network, trust_code)
    with atomic(target) as temporary:
        temporary.write_bytes(content)
    return target
