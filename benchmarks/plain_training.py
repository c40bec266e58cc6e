"""What a researcher would write without ictal: a Lightning loop whose workers make each window's SST with ssqueezepy.

It has ictal's network, but neither augmentation nor the other planes, so it does less for each window.
"""

import time

import lightning
import numpy as np
import ssqueezepy
import torch
from torch.utils.data import DataLoader, Dataset

from ictal.models.resnet import ModifiedResNet50
from ictal.utils.parallel import usable_cores

_SFREQ = 128
_BATCH = 32


class Windows(Dataset):
    def __init__(self, n_windows: int) -> None:
        self.n_windows = n_windows
        self.eeg = np.random.default_rng(0).normal(0, 30, (10, 10 * _SFREQ + n_windows)).astype(np.float32)

    def __len__(self) -> int:
        return self.n_windows

    def __getitem__(self, index: int) -> tuple[np.ndarray, int]:
        window = self.eeg[:, index : index + 10 * _SFREQ]
        squeezed = ssqueezepy.ssq_stft(window, n_fft=_SFREQ, hop_len=_SFREQ // 2, fs=_SFREQ)[0]
        return np.log(np.abs(squeezed[:, 1:40]) ** 2 + 0.1).astype(np.float32), index % 2


class Module(lightning.LightningModule):
    def __init__(self) -> None:
        super().__init__()
        self.network = ModifiedResNet50(n_planes=10)
        self.times: list[float] = []

    def training_step(self, batch: list[torch.Tensor], index: int) -> torch.Tensor:
        self.times.append(time.perf_counter())
        return torch.nn.functional.cross_entropy(self.network(batch[0]), batch[1])

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.AdamW(self.parameters())


def windows_a_second(n_steps: int) -> float:
    """In the second half of so many steps."""
    workers = min(8, usable_cores())
    loader = DataLoader(Windows(n_steps * _BATCH), _BATCH, num_workers=workers, multiprocessing_context="spawn")
    module = Module()
    lightning.Trainer(max_epochs=1, devices=1, barebones=True).fit(module, loader)
    return _BATCH / np.diff(module.times[n_steps // 2 :]).mean()
