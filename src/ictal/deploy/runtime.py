"""An exported model in ONNX Runtime."""

import json
import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ictal.base.errors import IctalError, require_torch
from ictal.base.files import shipped
from ictal.base.terminal import log
from ictal.base.threads import in_parallel
from ictal.config.schema import SignalConfig
from ictal.decisions.card import METADATA_KEY, STARTER, ModelCard
from ictal.deploy.session import open_session
from ictal.recordings.recording import Recording
from ictal.windows.cutting import Cutter, usable_channels

STARTER_NOTICE = (
    "Using the starter model: it has seen seizure clips and awake EEG, but no sleep, and it is not for clinical use. "
    "'ictal tune' sets its false alarms on your own recordings."
)
_CPU_BATCH, _GPU_BATCH = 4, 128


def _content(model: Any, **export_options: Any) -> tuple[bytes, str]:
    """The ONNX bytes of a file, or of a run or checkpoint, which is exported on the spot; and its name."""
    path = Path(model) if isinstance(model, str | os.PathLike) else None
    if path and not path.exists():
        raise IctalError(f"{path}: no such model file. Make one with 'ictal export RUN --to model.onnx'.")
    if path and path.is_file() and path.suffix.lower() != ".ckpt":
        return path.read_bytes(), str(path)
    require_torch(f"{model}: is not an ONNX file, and exporting it")
    from ictal.deploy.exporting import to_onnx

    return to_onnx(model, **export_options), str(path) if path else str(getattr(model, "path", type(model).__name__))


class OnnxModel:
    """A detection or prediction model: `"starter"` or None, an ONNX file, a run or a checkpoint."""

    def __init__(self, model: Any, **export_options: Any) -> None:
        is_starter = model is None or (str(model) == "starter" and not Path("starter").is_file())
        self.content, self.name = _content(shipped("checkpoints") / STARTER if is_starter else model, **export_options)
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
        self.batch_size = _GPU_BATCH if self.session.get_providers()[0].startswith("CUDA") else _CPU_BATCH
        self.notice = "This model was trained on simulated EEG." if self.card.provenance.simulated else None
        if is_starter:
            self.name, self.notice = "starter", STARTER_NOTICE
            log.warning(STARTER_NOTICE)

    def _require_seizure_model(self) -> None:
        if self.card.input != "eeg":
            raise IctalError(f"{self.name}: takes images, not EEG. Export it again without --images.")
        if len(self.card.classes) != 2 or self.card.config.task.name not in ("detection", "prediction"):
            raise IctalError(
                f"{self.name}: tells {', '.join(self.card.classes)} apart, not seizures. Use a detection or "
                "prediction model, or run this one with ONNX Runtime directly."
            )

    def cutter(self, recording: Recording, signal: SignalConfig | None = None) -> Cutter:
        if len(self.card.channels) > 1:  # a lone unnamed channel suits only a model trained on such
            recording = replace(recording, has_montage=True)
        return Cutter(recording, signal or self.card.config.signal, self.card.config.windows)

    def score(self, windows: np.ndarray) -> np.ndarray:
        """`[n, channels, samples]` microvolts to the target class's probability."""
        return self.session.run(None, {"eeg": windows})[0][:, 1].astype(np.float64)

    def score_recording(
        self, cutter: Cutter, positions: np.ndarray, threads: int, on_progress: Callable[[int], object]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each window's score, and whether it had any signal to score."""

        def work(batch: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            on_progress(len(batch))
            return self.score(batch), np.asarray(usable_channels(batch).any(axis=1))

        scores, has_signal, done = np.zeros(len(positions)), np.zeros(len(positions), bool), 0
        for own, usable in in_parallel(work, cutter.batches(positions, self.batch_size), threads):
            scores[done : done + len(own)], has_signal[done : done + len(own)] = own, usable
            done += len(own)
        return scores, has_signal
