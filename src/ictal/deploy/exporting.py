"""`ictal export`: one ONNX file from microvolts to probabilities."""

import json
import logging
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
from ictal.deploy.runtime import IMAGE_OUTPUT, open_session
from ictal.evaluation.card import METADATA_KEY, ModelCard
from ictal.evaluation.decisions import Decision
from ictal.models.checkpoints import load_checkpoint
from ictal.models.classifier import ImageClassifier
from ictal.recordings.recording import Event
from ictal.recordings.simulation import Patient, simulate_eeg
from ictal.runs.run import Run, data_of, fold_folder, pick_fold
from ictal.windows.cutting import window_samples

TOLERANCE = 1e-3
_OPSET = 18


class Exported(nn.Module):
    """The model with its calibration. Both exports keep the weights under `model.network`."""

    def __init__(self, model: ImageClassifier, decision: Decision, takes_images: bool = False) -> None:
        super().__init__()
        self.model, self.decision, self.takes_images = model, decision, takes_images

    def _calibrated(self, probabilities: Tensor) -> Tensor:
        if probabilities.shape[1] != 2:
            return probabilities
        logs = probabilities.clamp(min=1e-30).log()
        logit = self.decision.slope * (logs[:, 1:] - logs[:, :1]) + self.decision.intercept
        return torch.cat([torch.zeros_like(logit), logit], dim=1).softmax(dim=1)

    def forward(self, inputs: Tensor) -> tuple[Tensor, ...]:
        if self.takes_images:
            return (self._calibrated(self.model.network(inputs).softmax(dim=1)),)
        measured = self.model.measure(inputs)
        return self._calibrated(self.model.classify(*measured)), measured[0]


def _metadata(card: ModelCard, freqs: np.ndarray) -> dict[str, str]:
    """The whole card, and beside it the facts that someone without ictal needs, each under its own key."""
    config, decision = card.config, card.decision
    facts = {
        "format_version": card.format_version,
        "sfreq": config.signal.sfreq,
        "n_times": window_samples(config.signal, config.windows)[0],
        "window_s": config.windows.length_s,
        "montage": card.channels,
        "filters": config.signal.model_dump(include={"notch", "notch_width", "bandpass"}),
        "freqs": freqs.round(4).tolist(),
        "classes": card.classes,
        "threshold": decision.threshold,
        "postprocessing": decision.model_dump(exclude={"slope", "intercept", "threshold"}),
        "provenance": card.provenance,
    }
    return {METADATA_KEY: card.to_json()} | {key: json.dumps(value) for key, value in facts.items()}


def _test_inputs(model: ImageClassifier, card: ModelCard) -> list[Tensor]:
    """Simulated windows in several shapes, through a seizure, one with a flat channel."""
    rng, n_times = np.random.default_rng(0), model.log_power.n_times
    seconds = 6 * n_times // 256 + 2
    eeg = simulate_eeg(Patient.draw(rng), seconds, [Event(seconds / 2, seconds)], rng)
    windows = torch.tensor(np.diff(eeg, axis=0)[:, : 6 * n_times], dtype=torch.float32)
    windows = windows.reshape(-1, 6, n_times).transpose(0, 1).contiguous()
    windows[0, 1] = 0
    inputs = [windows[:2, :3].clone(), windows, windows[5:, :1].clone()]
    if card.input == "images":
        return [model.planes(model.pool(power, model.usable(power))) for power in map(model.log_power, inputs)]
    return inputs


def _convert(exported: Exported, example: Tensor, input_name: str) -> onnx.ModelProto:
    free = {0: torch.export.Dim("batch")} | ({} if exported.takes_images else {1: torch.export.Dim("channels")})
    chatter = logging.getLogger("torch.onnx")
    level = chatter.level
    chatter.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)
            # Unoptimised, the weights keep their names and `--init` can read them; the runtime optimises on load.
            program: Any = torch.onnx.export(
                exported,
                (example,),
                input_names=[input_name],
                output_names=["probabilities", IMAGE_OUTPUT][: 1 if exported.takes_images else 2],
                dynamic_shapes=(free,),
                opset_version=_OPSET,
                dynamo=True,
                optimize=False,
                verbose=False,
            )
    finally:
        chatter.setLevel(level)
    proto = program.model_proto
    del proto.graph.output[1:]  # the image keeps its name inside the graph, where `detect --report` finds it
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
    return proto


def export(
    run: Run | PathLike,
    to: PathLike,
    *,
    images: bool = False,
    fold: int | None = None,
    overwrite: bool = False,
) -> Path:
    """Write a run's network as ONNX, after checking it against torch. `images` exports the network alone."""
    source, target = run if isinstance(run, Run) else Run(run), Path(to)
    refuse_existing(target, overwrite)
    if source.config.features:
        raise IctalError(f"{source.path}: uses features, which have no ONNX form. Export a run trained on images.")
    if fold is None and data_of(source)["folds"] > 1:
        log.warning("Exporting the model of one fold. --fold picks another; 'ictal train' uses all patients.")
    model, card = load_checkpoint(fold_folder(source, pick_fold(source, fold)) / "model.ckpt")
    assert isinstance(model, ImageClassifier)
    card.input = "images" if images else "eeg"
    if images and model.coupling_head:
        log.warning("Images hold no coupling, so this file lacks the coupling head, the calibration and the threshold.")
        unfitted = {"slope": 1.0, "intercept": 0.0, "threshold": 0.5, "chosen_by": "default"}
        card.decision = card.decision.model_copy(update=unfitted)
    exported, inputs = Exported(model, card.decision, images).eval(), _test_inputs(model, card)
    log.info("Converting to ONNX")
    proto = _convert(exported, inputs[0], card.input)
    onnx.helper.set_model_props(proto, _metadata(card, model.log_power.freqs))
    content = proto.SerializeToString()
    session = open_session(content)
    with torch.no_grad():
        errors = [abs(session.run(None, {card.input: x.numpy()})[0] - exported(x)[0].numpy()).max() for x in inputs]
    if not np.max(errors) <= TOLERANCE:
        raise IctalError(
            f"{target}: not written, because ONNX Runtime and torch differ by {np.max(errors):.2g} (the limit is "
            f"{TOLERANCE:g}). Try other versions of torch and onnxruntime, and report this."
        )
    log.info("ONNX Runtime agrees with torch to %.1e", np.max(errors))
    with atomic(target) as temporary:
        temporary.write_bytes(content)
    return target
