"""Each window's images in the cache, for recipes that leave the signal itself as it is."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import torch

from ictal.base.forks import AtHome
from ictal.config.schema import Config
from ictal.preprocessing.cache import Cache, Job
from ictal.preprocessing.window_store import recording_positions, windows_key
from ictal.transforms.factory import choose_engine
from ictal.transforms.planes import Planes, windows_per_batch
from ictal.windows.cutting import Cutter
from ictal.windows.labelled import Windows


def image_jobs(config: Config, windows: Windows, cache: Cache, device_name: str) -> dict[int, Job]:
    """By recording, a piece of `[windows, channels, planes, freqs, frames]`. Its makers take turns on the device."""
    device = torch.device(device_name)
    planes = Planes(config, choose_engine(config.transform, device)).to(device)

    @AtHome
    @torch.no_grad()
    def transform(eeg: np.ndarray) -> np.ndarray:
        return planes(torch.from_numpy(eeg).to(device)).cpu().numpy()

    def compute(cutter: Cutter, positions: np.ndarray) -> Iterator[np.ndarray]:
        size = windows_per_batch(config, len(cutter.montage.names), device)
        return map(transform, cutter.batches(positions, size))

    settings = [config.transform.model_dump(exclude={"engine"}), config.image.floor]  # both give the same images
    jobs: dict[int, Job] = {}
    for number, positions in recording_positions(windows).items():
        if not windows.external[number]:
            cutter = windows.cutters[number]
            shape = (len(positions), len(cutter.montage.names), *planes.shape)
            piece = cache.piece("images", cutter, [settings, windows_key(cache, cutter, positions)], shape, "f2")
            jobs[number] = piece, partial(compute, cutter, positions)
    return jobs
