"""An exported model in ONNX Runtime."""

import json
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ictal.base.errors import IctalError
from ictal.base.files import PathLike, shipped
from ictal.base.terminal import log
from ictal.evaluation.card import METADATA_KEY, STARTER, ModelCard

IMAGE_OUTPUT = "log_power"
STARTER_NOTICE = (
    "Using the starter model: it has seen no long inter-ictal recording, its false alarms a day are unknown, "
    "and it is not for clinical use."
)


def open_session(content: bytes) -> Any:
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.log_severity_level = 4
    providers = [p for p in onnxruntime.get_available_providers() if p.startswith(("CUDA", "CPU"))]
    return onnxruntime.InferenceSession(content, options, providers=providers)


class OnnxModel:
    def __init__(self, path: PathLike | None) -> None:
        is_starter = path is None or (str(path) == "starter" and not Path(path).is_file())
        self.path = shipped("checkpoints") / STARTER if is_starter or path is None else Path(path)
        if not self.path.is_file():
            raise IctalError(f"{self.path}: no such model file. Make one with 'ictal export RUN --to model.onnx'.")
        try:
            self.session = open_session(self.path.read_bytes())
        except Exception as error:  # ONNX Runtime's errors share no base class
            raise IctalError(f"{self.path}: is not a readable ONNX file. Make one with 'ictal export'.") from error
        metadata = self.session.get_modelmeta().custom_metadata_map
        if METADATA_KEY not in metadata:
            raise IctalError(f"{self.path}: is an ONNX file, but not an ictal model. Make one with 'ictal export'.")
        self.card = ModelCard.from_json(metadata[METADATA_KEY], self.path)
        if self.card.input != "eeg":
            raise IctalError(f"{self.path}: takes images, not EEG. Export it again without --images.")
        if len(self.card.classes) != 2 or self.card.config.task.name not in ("detection", "prediction"):
            raise IctalError(
                f"{self.path}: tells {', '.join(self.card.classes)} apart, not seizures. Use a detection or "
                "prediction model, or run this one with ONNX Runtime directly."
            )
        self.freqs = np.array(json.loads(metadata["freqs"]))
        self.notice = STARTER_NOTICE if is_starter else None
        if is_starter:
            log.warning(STARTER_NOTICE)

    def score(self, windows: np.ndarray) -> np.ndarray:
        """`[n, channels, samples]` microvolts to the target class's probability."""
        return self.session.run(None, {"eeg": windows})[0][:, 1].astype(np.float64)

    @cached_property
    def _image_session(self) -> Any:
        import onnx

        proto = onnx.load(self.path, load_external_data=False)
        proto.graph.output.append(onnx.helper.make_tensor_value_info(IMAGE_OUTPUT, onnx.TensorProto.FLOAT, None))
        return open_session(proto.SerializeToString())

    def log_power(self, windows: np.ndarray) -> np.ndarray:
        """The first view that the graph computes, `[n, channels, freqs, frames]`."""
        return self._image_session.run([IMAGE_OUTPUT], {"eeg": windows})[0][:, :, 0]
