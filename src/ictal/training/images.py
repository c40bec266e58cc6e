"""The preprocessing stage for networks: windows become log-power images, or signals where those would not fit."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np
import torch

from ictal.base.terminal import log
from ictal.config.schema import Config
from ictal.models.classifier import LogPower
from ictal.training.hardware import local_device
from ictal.transforms.coupling import Coupling
from ictal.transforms.factory import choose_engine
from ictal.windows.cache import Cache, Job, Piece
from ictal.windows.cutting import Cutter
from ictal.windows.labelled import Windows
from ictal.windows.store import SignalStore, WindowStore, recording_positions, windows_key


def _images(log_power: LogPower, cutter: Cutter, positions: np.ndarray, device: torch.device) -> Iterator[np.ndarray]:
    for batch in cutter.batches(positions, 128 if device.type == "cuda" else 16):
        with torch.no_grad():
            images = log_power(torch.from_numpy(batch).to(device))
        yield images.to(torch.float16, memory_format=torch.contiguous_format).cpu().numpy()


def _couplings(coupling: Coupling, cutter: Cutter, positions: np.ndarray, device: torch.device) -> Iterator[np.ndarray]:
    for batch in cutter.batches(positions, 128 if device.type == "cuda" else 16):
        yield coupling(torch.from_numpy(batch).to(device)).cpu().numpy()


def _signals(cutter: Cutter) -> Iterator[np.ndarray]:
    return (block.T for block in cutter.blocks())


def _pieces(jobs: dict[int, Job]) -> dict[int, Piece]:
    return {number: piece for number, (piece, _) in jobs.items()}


def prepare_images(config: Config, windows: Windows, cache: Cache) -> list[WindowStore] | list[SignalStore]:
    """The stores of a batch's inputs. Test data is left out: it is only ever streamed."""
    engine, device = choose_engine(config.transform), local_device(config)
    log_power = LogPower(config, engine).to(device)
    coupling = Coupling(config.signal.sfreq, log_power.n_times).to(device)
    settings = [config.transform.model_dump(exclude={"engine"}), engine, config.image.floor]
    images: dict[int, Job] = {}
    couplings: dict[int, Job] = {}
    signals: dict[int, Job] = {}
    for number, positions in recording_positions(windows).items():
        if not windows.external[number]:
            cutter = windows.cutters[number]
            n_chans, key = len(cutter.montage.names), windows_key(windows, number, positions)
            piece = cache.piece("images", cutter, [settings, key], (len(positions), n_chans, *log_power.shape), "f2")
            images[number] = piece, partial(_images, log_power, cutter, positions, device)
            if config.model.coupling_head:
                piece = cache.piece("coupling", cutter, key, (len(positions), coupling.n_bands), "f4")
                couplings[number] = piece, partial(_couplings, coupling, cutter, positions, device)
            piece = cache.piece("signals", cutter, None, (sum(cutter.segment_lengths), n_chans), "f4")
            signals[number] = piece, partial(_signals, cutter)
    image_bytes, signal_bytes = (sum(piece.n_bytes for piece, _ in jobs.values()) for jobs in (images, signals))
    store = config.cache.store
    if store == "auto":  # by the setting, not by free space, so that every job of a run chooses alike
        store = "images" if image_bytes <= max(config.cache.max_gb * 1e9, signal_bytes) else "signals"
    made = f"{engine} engine on {device.type}" if store == "images" else "images are made per batch in training"
    size = (image_bytes if store == "images" else signal_bytes) / 1e9
    log.info("Cache: %.2f GB of %s in %s (%s, %s)", size, store, cache.root, config.transform.name.upper(), made)
    if store == "signals":
        cache.build(list(signals.values()), store)
        return [SignalStore(windows, _pieces(signals))]
    cache.build([*images.values(), *couplings.values()], store)
    stores = [WindowStore(windows, _pieces(images), math.log(config.image.floor))]
    return [*stores, WindowStore(windows, _pieces(couplings))] if couplings else stores
