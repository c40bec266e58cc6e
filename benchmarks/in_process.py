"""Transforms, training and a live stream, timed inside this process."""

import time
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from functools import partial
from pathlib import Path

import numpy as np
import torch
from lightning import Callback
from measuring import DEVICE, Row, best_seconds, now
from torch import nn
from torchvision.models import resnet50

import ictal
from ictal.data.montage import ELECTRODE_POSITIONS
from ictal.datasets.simulate import SimulatedPatient, simulate_eeg
from ictal.deployment.session import open_session
from ictal.models.resnet import ModifiedResNet50
from ictal.training.cuda_graph import replaying_steps
from ictal.training.devices import choose_hardware
from ictal.training.timing import noise_batch, stepper
from ictal.training.trainer import make_trainer
from ictal.transforms import CWT, SST, STFT
from ictal.transforms.base import has_cupy_gpu, ssqueezepy_device
from ictal.transforms.planes import Planes

HARDWARE = choose_hardware(ictal.load_config("detection"))


def _batched(transform: SST | STFT | CWT, signals: torch.Tensor, size: int) -> None:
    with ssqueezepy_device(DEVICE):
        for batch in signals.split(size):
            transform.ssqueezepy_power(batch)


def transforms(scratch: Path) -> Iterator[Row]:
    rng = np.random.default_rng(0)
    signals = torch.tensor(simulate_eeg(SimulatedPatient.draw(rng), 120, [], rng).reshape(-1, 1280), device=DEVICE)
    sizes = (19, 152) if DEVICE.type == "cpu" else (152, len(signals))
    theirs_name = "batched ssqueezepy with CuPy" if has_cupy_gpu() else "batched ssqueezepy"
    for kind in (SST, STFT, CWT):
        transform = kind().to(DEVICE)
        ours = len(signals) / best_seconds(partial(transform, signals), 5)
        theirs = len(signals) / min(best_seconds(partial(_batched, transform, signals, size), 2) for size in sizes)
        work = f"{kind.__name__} of 5 s to 128 x 128"
        beside = f"{theirs_name}, {theirs:,.0f}"
        yield Row(work, f"{ours:,.0f} images/s", beside, ours / theirs)


def engines(scratch: Path) -> Iterator[Row]:
    """Only where ssqueezepy is the engine: on a GPU with CuPy."""
    if has_cupy_gpu():
        config = ictal.load_config("detection")
        eeg = torch.randn(256, 18, config.n_times, device=DEVICE) * 30
        ours, theirs = (
            len(eeg) / best_seconds(partial(Planes(config, engine).to(DEVICE), eeg))
            for engine in ("torch", "ssqueezepy")
        )
        yield Row(
            "`detection`'s images, in torch", f"{ours:,.0f} windows/s", f"ssqueezepy, {theirs:,.0f}", ours / theirs
        )


def networks(scratch: Path) -> Iterator[Row]:
    images = torch.randn(32, 3, 128, 128).to(DEVICE, memory_format=torch.channels_last)
    labels = torch.arange(32, device=DEVICE) % 2

    def loss(network: nn.Module) -> torch.Tensor:
        return nn.functional.cross_entropy(network(images).float(), labels)

    steps = []
    for network in (ModifiedResNet50(), resnet50(num_classes=2)):
        network.to(memory_format=torch.channels_last)
        steps.append(stepper(network, partial(loss, network), HARDWARE))
    ours, stock = 32 / np.min([[best_seconds(step, 1) for step in steps] for _ in range(3)], axis=0)
    beside = f"stock ResNet-50 at equal settings, {stock:,.1f}"
    yield Row("training the modified ResNet-50, 128 x 128", f"{ours:,.0f} images/s", beside, ours / stock)


def training_step(scratch: Path) -> Iterator[Row]:
    """Of `detection`, with its augmentation and transform. A GPU also takes a larger batch, and replays a graph."""
    for batch_size in (32, 128) if DEVICE.type == "cuda" else (32,):
        batch = noise_batch(ictal.Classifier("detection"), batch_size, 18).to(DEVICE)
        seconds = []
        for compiles, replays in ((False, False), (False, True), (True, False)):
            module = ictal.Classifier("detection", overrides={"train.compile": compiles}).to(DEVICE)
            with replaying_steps(module) if replays else nullcontext():
                seconds.append(best_seconds(stepper(module, partial(module.loss, batch), HARDWARE), 10))
        eager, default, compiled = (1000 * own for own in seconds)
        work = f"a training step of `detection`, {batch_size} windows"
        if DEVICE.type == "cuda":
            yield Row(f"{work}, as a CUDA graph", f"{default:.1f} ms", f"eager, {eager:.1f} ms", eager / default)
        yield Row(
            f"{work}, with `train.compile`", f"{compiled:.1f} ms", f"without, {default:.1f} ms", default / compiled
        )


class _TakingTurns(Callback):
    """Times Lightning's steps and the bare ones in turns, so that both meet the same machine."""

    def __init__(self, bare_step: Callable[[], object]) -> None:
        self.bare_step = bare_step
        self.whole: list[float] = []
        self.bare: list[float] = []
        self.last = now()

    def on_train_batch_end(self, trainer: object, module: object, outputs: object, batch: object, index: int) -> None:
        if index % 10 == 9:
            self.whole.append(now() - self.last)
            started = now()
            for _ in range(10):
                self.bare_step()
            self.last = now()
            self.bare.append(self.last - started)


def data_module(scratch: Path) -> Iterator[Row]:
    settings = {"cache.dir": str(scratch / "cache"), "train.epochs": 1, "train.steps_per_epoch": 80}
    config = ictal.load_config("detection", settings)
    data = ictal.DataModule(config, ictal.simulate(scratch / "cohort", patients=4, recordings=4), split="all")
    bare = ictal.Classifier(config)
    batch = next(iter(data.train_dataloader())).to(DEVICE)
    turns = _TakingTurns(stepper(bare, partial(bare.loss, batch), HARDWARE))
    make_trainer(config, scratch, (turns,)).fit(ictal.Classifier(config), datamodule=data)
    ours, alone = (320 / np.median(seconds[1:]) for seconds in (turns.whole, turns.bare))
    beside = f"the same steps on one batch in memory, {alone:,.0f}"
    yield Row("training `detection` through the DataModule", f"{ours:,.0f} windows/s", beside, ours / alone)


def stream(scratch: Path) -> Iterator[Row]:
    """The starter, fed a quarter of a second at a time. Its delay needs real seizures: see recipe_figures.py."""
    rng, length_s, sfreq = np.random.default_rng(0), 1800, 256
    chunks = np.split(simulate_eeg(SimulatedPatient.draw(rng), length_s, [], rng, sfreq), 4 * length_s, axis=1)
    eeg = np.concatenate(chunks, axis=1)
    live, started = ictal.Detector().stream(sfreq, list(ELECTRODE_POSITIONS)), time.process_time()
    for chunk in chunks:
        live.feed(chunk)
    busy_ms = 1000 * (time.process_time() - started)
    yield Row("a live stream, processor time for a second of EEG", f"{busy_ms / length_s:.1f} ms", "")

    path = ictal.export("starter", scratch / "live.onnx", stream=True, sfreq=sfreq, channels=list(ELECTRODE_POSITIONS))
    session = open_session(path.read_bytes())
    shapes = {own.name: own.shape for own in session.get_inputs()}
    state, started = np.zeros(shapes["state"], np.float32), time.process_time()
    for chunk in np.split(eeg.astype(np.float32), eeg.shape[1] // shapes["eeg"][1], axis=1):
        (state,) = session.run(["next_state"], {"eeg": chunk, "state": state})
    busy_ms = 1000 * (time.process_time() - started)
    yield Row("the streaming ONNX file, the same", f"{busy_ms / length_s:.1f} ms", "")
