"""Transforms and training, each beside the plain way of doing the same."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import torch
from ictal.training.allocator import keeping_freed_memory
from lightning import Callback
from measuring import DEVICE, Row, best_seconds, now
from torch import nn
from torchvision.models import resnet50

import ictal
from ictal.corpora.simulation import Patient, simulate_eeg
from ictal.models.classifier import ImageClassifier
from ictal.models.resnet import ModifiedResNet50
from ictal.preprocessing.cache import Cache
from ictal.preprocessing.stage import prepare_images
from ictal.training.datamodule import Batches, FoldData
from ictal.training.hardware import automatic_precision
from ictal.training.module import Training
from ictal.training.trainer import _without_chatter, make_trainer
from ictal.transforms import CWT, SST, STFT
from ictal.transforms.base import ssqueezepy_device
from ictal.windows.labelled import load_windows

_HALF = {"bf16-mixed": torch.bfloat16, "16-mixed": torch.float16}.get(automatic_precision(DEVICE))


def _batched(transform: SST | STFT | CWT, signals: torch.Tensor, size: int) -> None:
    with ssqueezepy_device(DEVICE):
        for batch in signals.split(size):
            transform.ssqueezepy_power(batch)


def transforms(scratch: Path) -> Iterator[Row]:
    rng = np.random.default_rng(0)
    signals = torch.tensor(simulate_eeg(Patient.draw(rng), 120, [], rng).reshape(-1, 1280), device=DEVICE)
    for kind, target in ((SST, 5), (STFT, 2), (CWT, 2)):
        transform = kind().to(DEVICE)
        ours = len(signals) / best_seconds(partial(transform, signals), 5)
        theirs = len(signals) / min(best_seconds(partial(_batched, transform, signals, size), 2) for size in (19, 152))
        work = f"{kind.__name__} of 5 s to 128 x 128"
        yield Row(work, f"{ours:,.0f} images/s", f"batched ssqueezepy, {theirs:,.0f}", ours / theirs, target)


def _stepper(network: nn.Module, images: torch.Tensor, tuned: bool) -> partial[None]:
    """One optimiser step on a batch in memory: with ictal's settings, or with torch's defaults."""
    layout = torch.channels_last if tuned else torch.contiguous_format
    network, images = network.to(DEVICE, memory_format=layout), images.to(DEVICE, memory_format=layout)
    optimiser = torch.optim.AdamW(network.parameters(), fused=tuned or None)
    labels = torch.arange(len(images), device=DEVICE) % 2

    def step() -> None:
        with torch.autocast(DEVICE.type, _HALF, enabled=tuned and _HALF is not None):
            logits = network(images)
        optimiser.zero_grad()
        nn.functional.cross_entropy(logits.float(), labels).backward()
        optimiser.step()

    return partial(step)


def networks(scratch: Path) -> Iterator[Row]:
    images = torch.randn(32, 3, 128, 128)
    modified = _stepper(ModifiedResNet50(), images, True)
    untuned, tuned = (_stepper(resnet50(num_classes=2), images, tuned) for tuned in (False, True))
    rounds = []
    for _ in range(3):
        plain_s = best_seconds(untuned, 1)
        with keeping_freed_memory():
            rounds.append([best_seconds(modified, 6), plain_s, best_seconds(tuned, 1)])
    ours, plain, equal = 32 / np.min(rounds, axis=0)
    for stock, settings, target in ((plain, "plain fp32", 10), (equal, "equal settings", None)):
        beside = f"stock ResNet-50, {settings}, {stock:,.1f}"
        yield Row("training the modified ResNet-50, 128 x 128", f"{ours:,.0f} images/s", beside, ours / stock, target)


class _TakingTurns(Callback):
    """Times Lightning's steps and the bare network's in turns, so that both meet the same machine."""

    def __init__(self, bare_step: partial[None]) -> None:
        self.bare_step, self.whole, self.bare, self.last = bare_step, [], [], now()

    def on_train_batch_end(self, trainer: object, module: object, outputs: object, batch: object, index: int) -> None:
        if index % 10 == 9:
            self.whole.append(now() - self.last)
            started = now()
            for _ in range(10):
                self.bare_step()
            self.last = now()
            self.bare.append(self.last - started)


def data_module(scratch: Path) -> Iterator[Row]:
    settings = {"cache.dir": str(scratch / "cache"), "train.epochs": 1, "train.steps_per_epoch": 100}
    config = ictal.load_config("detection", settings)
    windows = load_windows(config, ictal.simulate(scratch / "cohort", patients=4, recordings=4))
    stores, rows = prepare_images(config, windows, Cache(config.cache)), np.arange(len(windows.table))
    model, bare = (ImageClassifier(config, 2) for _ in range(2))
    model.network.to(memory_format=torch.channels_last)
    batch = torch.from_numpy(stores[0][rows[:32]]).float()
    turns = _TakingTurns(_stepper(bare.network, bare.planes(bare.pool(batch, bare.usable(batch))), True))
    sides = [Batches(stores, own, windows.labels[own]) for own in (rows, rows[:0])]
    data = FoldData(sides[0], None, sides[1], config.train, 0)
    with _without_chatter(), keeping_freed_memory():
        make_trainer(config, scratch, (turns,)).fit(Training(model, config, 0), datamodule=data)
    ours, alone = (320 / np.median(seconds[1:]) for seconds in (turns.whole, turns.bare))
    beside = f"the network on one batch in memory, {alone:,.0f}"
    yield Row("training steps through the DataModule", f"{ours:,.0f} windows/s", beside, ours / alone, 0.9)
