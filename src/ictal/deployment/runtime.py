"""An exported model in ONNX Runtime."""

import hashlib
import json
import os
import threading
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ictal.config.loading import load_config
from ictal.config.schema import SignalConfig
from ictal.data.montage import channel_names
from ictal.data.recording import Recording
from ictal.data.units import SCALP_EEG_UV
from ictal.deployment.session import gpu_problem, open_session, uses_gpu
from ictal.inference.attribution import Explainer, WindowInput
from ictal.inference.decision import Decision
from ictal.inference.pipeline import PipelineModel
from ictal.models.card import METADATA_KEY, STARTER, ModelCard
from ictal.preprocessing.timeline import WindowCutter
from ictal.tasks import task_of
from ictal.utils.errors import IctalError, join_some, require_torch
from ictal.utils.files import hash_values, shipped_path
from ictal.utils.terminal import log

STARTER_NOTICE = "The starter model is not for clinical use. 'ictal tune' sets its threshold on your recordings."
# The channels in one batch, summed over its windows.
_CPU_CHANNELS = 8 * 18
_GPU_CHANNELS = 64 * 18
_GPU_LOCK = threading.Lock()


def _is_starter(model: Any) -> bool:
    """Return whether `model` asks for the shipped starter model. A file of that name takes precedence."""
    return model is None or (str(model) == "starter" and not Path("starter").is_file())


def is_onnx_file(model: Any) -> bool:
    """Return whether `model` is an ONNX file already. A run, a checkpoint or a module has to be converted first."""
    if _is_starter(model):
        return True
    return isinstance(model, str | os.PathLike) and Path(model).is_file() and Path(model).suffix.lower() != ".ckpt"


def _content(model: Any, **export_options: Any) -> tuple[bytes, str]:
    """Return a model's ONNX bytes and its name. A run or a checkpoint is converted on the spot."""
    path = Path(model) if isinstance(model, str | os.PathLike) else None
    if path and not path.exists():
        raise IctalError(f"{path}: no such model file. Make one with 'ictal export RUN --to model.onnx'.")
    if path and is_onnx_file(path):
        return path.read_bytes(), str(path)
    require_torch(f"{model}: is not an ONNX file, and exporting it")
    from ictal.deployment.conversion import to_onnx

    name = getattr(model, "path", type(model).__name__)
    return to_onnx(model, **export_options), str(path or name)


class OnnxModel:
    """A detector or a predictor, opened in ONNX Runtime.

    Args:
        model: An ONNX file, a run or a checkpoint; `"starter"` or None for the shipped model.
        **export_options: The arguments of `to_onnx`, for a model that has to be converted.
    """

    def __init__(self, model: Any, **export_options: Any) -> None:
        is_starter = _is_starter(model)
        self.content, self.name = _content(
            shipped_path("checkpoints") / STARTER if is_starter else model, **export_options
        )
        try:
            self.session = open_session(self.content)
        except Exception as error:  # ONNX Runtime's errors share no base class
            raise IctalError(f"{self.name}: is not a readable ONNX file. Make one with 'ictal export'.") from error
        metadata = self.session.get_modelmeta().custom_metadata_map
        if METADATA_KEY not in metadata:
            raise IctalError(f"{self.name}: is an ONNX file, but not an ictal model. Make one with 'ictal export'.")
        self.card = ModelCard.from_json(metadata[METADATA_KEY], self.name)
        self._require_seizure_model()
        self.freqs: list[float] = json.loads(metadata["freqs"])
        self.is_on_gpu = uses_gpu(self.session)
        self.channels_per_batch = _GPU_CHANNELS if self.is_on_gpu else _CPU_CHANNELS
        if problem := gpu_problem(self.session):
            log.warning("%s", problem)
        self.notice = "This model was trained on simulated EEG." if self.card.provenance.simulated else None
        if is_starter:
            self.name = "starter"
            self.notice = STARTER_NOTICE
            log.warning(STARTER_NOTICE)

    def _require_seizure_model(self) -> None:
        """Refuse a file that does not turn windows of EEG into the score of a seizure or of its approach."""
        if self.card.input == "stream":
            raise IctalError(
                f"{self.name}: is a streaming file for one device. Give the model that it was exported from."
            )
        if self.card.input != "eeg":
            raise IctalError(f"{self.name}: takes images, not EEG. Export it again without --images.")
        if len(self.card.classes) != 2 or not task_of(self.card.config).raises_alarms:
            raise IctalError(
                f"{self.name}: tells {', '.join(self.card.classes)} apart, not seizures. Use a detection or "
                "prediction model, or run this one with ONNX Runtime directly."
            )

    def __getstate__(self) -> dict[str, Any]:
        """Leave the sessions out of a pickle. Each worker process opens its own."""
        return {name: value for name, value in vars(self).items() if name not in ("session", "_image_session")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.session = open_session(self.content)

    def signal_with(self, channels: Sequence[str] | str | None) -> SignalConfig:
        """Return the model's signal settings, with other `channels` if those are given."""
        if channels is None:
            return self.card.config.signal
        signal = load_config(self.card.config, {"signal.channels": channels}).signal
        unknown = [name for name in channel_names(signal.channels) or ["any"] if name not in self.card.channels]
        if unknown and signal.channels != self.card.config.signal.channels:
            if self.card.missing_channels == "zeros":
                raise IctalError(
                    f"{self.name}: takes a fixed list of channels, which lacks {join_some(unknown)}. "
                    f"Choose among {join_some(self.card.channels, 24)}."
                )
            log.warning(
                "%s: was not trained or tested on %s. Check it on labelled recordings.", self.name, join_some(unknown)
            )
        return signal

    def cutter(self, recording: Recording, signal: SignalConfig | None = None) -> WindowCutter:
        """Return the recording cut into this model's windows. `signal` replaces the card's signal settings."""
        if len(self.card.channels) > 1:  # a lone unnamed channel suits only a model trained on such
            recording = replace(recording, has_montage=True)
        config = self.card.config
        signal = signal or config.signal
        if self.card.missing_channels == "zeros" and signal.channels == "any" and recording.has_montage:
            signal = signal.model_copy(update={"channels": self.card.channels})
        expected_uv = self.card.amplitude_uv or SCALP_EEG_UV
        return WindowCutter(recording, signal, config.windows, expected_uv, config.baseline_bins)

    def _in_card_order(self, eeg: np.ndarray, names: Sequence[str]) -> np.ndarray:
        """Order `[windows, channels, samples]` as a waveform network expects it, with zeros for missing channels."""
        placed = np.zeros((len(eeg), len(self.card.channels), eeg.shape[2]), np.float32)
        for index, name in enumerate(names):
            if name in self.card.channels:
                placed[:, self.card.channels.index(name)] = eeg[:, index]
        return placed

    def _inputs(self, eeg: np.ndarray, baselines: np.ndarray) -> dict[str, np.ndarray]:
        """Return a batch under the names of the file's inputs. A model without a baseline spectrum has only one."""
        if self.card.config.baseline_bins:
            return {"eeg": eeg, "baseline": baselines}
        return {"eeg": eeg}

    def _run_on_gpu(self, inputs: dict[str, np.ndarray], batch_size: int) -> np.ndarray:
        """Score a batch filled up to `batch_size`, as ONNX Runtime plans every convolution anew for another size."""
        n_windows = len(inputs["eeg"])
        repeated = np.arange(batch_size) % n_windows
        with _GPU_LOCK:  # its memory then holds one batch, however many cores there are
            return self.session.run(None, {name: array[repeated] for name, array in inputs.items()})[0][:n_windows]

    def probabilities(self, eeg: np.ndarray, baselines: np.ndarray, names: Sequence[str]) -> np.ndarray:
        """Return calibrated probabilities `[windows, 2]`.

        Args:
            eeg: Microvolts, `[windows, channels, samples]`.
            baselines: Each channel's baseline spectrum, `[windows, channels, bins]`.
            names: The channels' names.
        """
        if self.card.missing_channels == "zeros":
            eeg = self._in_card_order(eeg, names)
        parts = []
        batch_size = self.piped(None).batch_size(eeg.shape[1])
        for first in range(0, len(eeg), batch_size):
            batch = slice(first, first + batch_size)
            inputs = self._inputs(eeg[batch], baselines[batch])
            if self.is_on_gpu:
                parts.append(self._run_on_gpu(inputs, batch_size))
            else:
                parts.append(self.session.run(None, inputs)[0])
        return np.concatenate(parts)

    def piped(self, decision: Decision | None) -> PipelineModel:
        """As the pipeline takes it. The calibration is inside the file."""
        return PipelineModel(self.probabilities, decision, self.channels_per_batch)

    @property
    def explainer(self) -> Explainer:
        planes = self._planes if self.card.config.uses_images else None
        return Explainer(self.probabilities, self.card.config.signal.sfreq, planes, self.freqs)

    @cached_property
    def _image_session(self) -> Any:
        """Return a session that stops before the first trained layer, and outputs every reshaped tensor up to there."""
        import onnx

        proto = onnx.load_from_string(self.content)
        graph = proto.graph
        trained = ("model.network.", "model.encoder.")
        uses_weights = [any(name.startswith(trained) for name in node.input) for node in graph.node]
        if any(uses_weights):
            del graph.node[uses_weights.index(True) :]
        del graph.output[:]
        for node in graph.node:
            if node.op_type == "Reshape":
                graph.output.add(name=node.output[0])
        return open_session(proto.SerializeToString())

    def _planes(self, window: WindowInput) -> np.ndarray:
        """Return one window's images `[channels, planes, freqs, frames]`, as the file's own graph computes them."""
        inputs = self._inputs(window.eeg[None], window.baseline[None])
        shape = (1, len(window.eeg), *self.card.config.transform.shape)
        outputs = self._image_session.run(None, inputs)
        return next((array[0] for array in outputs if array.shape == shape), np.zeros((len(window.eeg), 0, 0, 0)))

    @cached_property
    def digest(self) -> str:
        """Return the SHA-256 hash of the ONNX file."""
        return hashlib.sha256(self.content).hexdigest()

    def key(self, signal: SignalConfig, decision: Decision | None) -> str:
        """Return a hash of everything that can change a result: the model, and these settings for it."""
        return hash_values(self.digest, signal.model_dump(), decision and decision.model_dump())
