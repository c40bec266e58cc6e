"""`ictal check`: whether this machine is ready for a long job, and how fast it trains."""

import math
import tempfile
from collections.abc import Callable
from itertools import chain, islice, repeat
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from ictal.config.loading import ConfigLike, Overrides, load_config
from ictal.config.schema import Config, DataConfig, TaskConfig
from ictal.datasets.loading import DataInput
from ictal.datasets.simulate import SimulatedPatient, simulate, simulate_eeg
from ictal.deployment.conversion import to_onnx
from ictal.deployment.session import TOLERANCE, gpu_problem, open_session, uses_gpu
from ictal.training.classifier import Classifier
from ictal.training.cuda_graph import replaying_steps, why_not_captured
from ictal.training.datamodule import DataModule
from ictal.training.devices import Hardware, choose_hardware
from ictal.training.timing import mean_seconds, stepper
from ictal.transforms import CWT, SST, STFT
from ictal.transforms.base import has_cupy_gpu
from ictal.utils.errors import IctalError
from ictal.utils.terminal import log

_MAX_ERROR = 1e-3  # of a transform's power, as a share of its sum
_TIMED_FOR_S = 3.0
_BATCHES_AHEAD = 2  # that each of a loader's workers holds ready


class Finding(NamedTuple):
    """The result of one check."""

    topic: str
    is_ok: bool
    text: str


class _Checks:
    """The checks, to be run in their order. Each method returns its finding's text, or raises an error."""

    def __init__(self, config: Config, data: DataInput, hardware: Hardware) -> None:
        self.config = config
        self.data = data
        self.hardware = hardware
        self.module: Classifier | None = None
        self.content: bytes | None = None

    def device(self) -> str:
        if self.hardware.note:
            raise IctalError(f"{self.hardware.describe()}. {self.hardware.note}")
        return f"{self.hardware.describe()}; torch {torch.__version__}"

    def transforms(self) -> str:
        """Compare both engines on the device with torch on the CPU."""
        rng = np.random.default_rng(0)
        eeg = simulate_eeg(SimulatedPatient.draw(rng), 60, [], rng)
        signals = torch.tensor(eeg[:4, : SST().n_times])
        device = self.hardware.device
        errors = {}
        for kind in (SST, STFT, CWT):
            expected = kind()(signals)
            for engine in ("torch", "ssqueezepy"):
                power = kind(engine=engine).to(device)(signals.to(device)).cpu()
                errors[f"{kind.__name__} in {engine}"] = float((power - expected).abs().sum() / expected.sum())
        for name, error in errors.items():
            if not error <= _MAX_ERROR:
                raise IctalError(f"the {name} is off by {error:.1e} of its power, where {_MAX_ERROR:g} is allowed.")
        where = "on the GPU" if device.type == "cuda" and has_cupy_gpu() else "on the CPU"
        return f"SST, STFT and CWT agree with ssqueezepy {where}, to {max(errors.values()):.0e} of their power"

    def training(self) -> str:
        """Time the loader and the device apart, as they work side by side where there are workers."""
        device = self.hardware.device
        data = DataModule(self.config, self.data, split="all", overrides={"split.validation": 0})
        module = Classifier(self.config)
        module.fit_to(data)
        loader = data.training_loader(device)
        workers = loader.num_workers
        batches = chain.from_iterable(repeat(loader))
        batch = list(islice(batches, 1 + _BATCHES_AHEAD * workers))[-1].to(device)
        loader_s = mean_seconds(lambda: next(batches), device, _TIMED_FOR_S)

        step = stepper(module, lambda: module.loss(batch), self.hardware)
        with replaying_steps(module) as graphed_step:
            device_s = mean_seconds(step, device, _TIMED_FOR_S, warm_ups=3)
            loss = float(step())
        gradients = [weight.grad for weight in module.parameters() if weight.grad is not None]
        if not math.isfinite(loss) or not all(gradient.isfinite().all() for gradient in gradients):
            raise IctalError(f"a step in {self.hardware.precision} gives no number. Try --trainer.precision 32-true.")
        self.module = module
        if graphed_step and graphed_step.failure:
            raise IctalError(
                f"the step could not be captured as a CUDA graph ({graphed_step.failure}), so a long job would be "
                "several times slower. Install another build of torch, or try --train.compile true."
            )
        how = self.hardware.precision
        if graphed_step and device.type == "cuda":
            how += ", replayed as a CUDA graph"
        elif device.type == "cuda":
            how += f", with no CUDA graph of ictal's, as {why_not_captured(self.config) or 'train.compile is true'}"

        step_s = max(loader_s, device_s) if workers else loader_s + device_s
        if loader_s > device_s:
            limit = "the loader limits it; raise train.workers, or put the cache on a faster disk"
        else:
            limit = "the device limits it"
        return (
            f"{1 / step_s:.1f} steps a second of {len(batch[-1])} windows, in {how}. Alone, the "
            f"loader gives {1 / loader_s:.1f} and the device {1 / device_s:.1f}, so {limit}"
        )

    def export(self) -> str:
        if self.module is None:
            raise IctalError("not tried, as training failed.")
        self.module.card.decision = self.module.card.decision.changed(chosen_by="config")  # no threshold is needed
        self.content = to_onnx(self.module)
        return f"ONNX Runtime and torch agree within {TOLERANCE:g}"

    def runtime(self) -> str:
        if self.content is None:
            raise IctalError("not tried, as the export failed.")
        session = open_session(self.content)
        problem = gpu_problem(session)
        if problem:
            raise IctalError(problem)
        text = f"ONNX Runtime uses {session.get_providers()[0]}"
        if self.hardware.device.type == "cuda" and not uses_gpu(session):
            text += "; for detecting on the GPU, see docs/deployment.md"
        return text


def _run_check(one_check: Callable[[], str]) -> Finding:
    topic = one_check.__name__
    log.info("Checking the %s", topic)
    try:
        return Finding(topic, True, one_check())
    except IctalError as error:
        return Finding(topic, False, str(error))
    except Exception as error:  # drivers and libraries raise many types, and the other checks are still of use
        cause = " ".join(str(error).split())[:300]
        return Finding(topic, False, f"{type(error).__name__}: {cause}")


def check(
    config: ConfigLike = "detection", data: DataInput | None = None, *, overrides: Overrides = None
) -> list[Finding]:
    """Check the device, its precision, the transforms, a few training steps, export and ONNX Runtime.

    Args:
        config: A shipped config's name, a YAML path, a mapping, or what `load_config` returned.
        data: Recordings on which to time the data loader; they are cached first. By default, on a few minutes of
            simulated EEG.
        overrides: Config values by dotted key.

    Returns:
        A finding for each check, with its `topic`, whether it `is_ok`, and its `text`.

    Example:
        >>> all(finding.is_ok for finding in ictal.check())  # doctest: +SKIP
        True
    """
    settings = load_config(config, overrides)
    if settings.features:
        raise IctalError(f"Config {config} works on features, which need no GPU. Check one such as detection.")
    hardware = choose_hardware(settings)
    with tempfile.TemporaryDirectory() as scratch:
        if data is None:
            data = simulate(Path(scratch, "eeg"), patients=2, recordings=2, duration_s=120, seizures=1)
            # Simulated EEG has seizures, and no other classes.
            settings = load_config(settings, {"cache.dir": str(Path(scratch, "cache"))})
            settings = settings.model_copy(update={"task": TaskConfig(), "data": DataConfig()})
        checks = _Checks(settings, data, hardware)
        return list(map(_run_check, (checks.device, checks.transforms, checks.training, checks.export, checks.runtime)))


def format_findings(findings: list[Finding]) -> str:
    """Return a line for each finding, for the terminal."""
    lines = []
    for finding in findings:
        lines.append(f"{'ok' if finding.is_ok else 'FAILED':<7}{finding.topic:<11} {finding.text}")
    return "\n".join(lines)
