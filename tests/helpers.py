"""Tiny files in the real formats, and settings that train in a second."""

import datetime
import os
import socket
import subprocess
import sys
from pathlib import Path

import edfio
import numpy as np
import pytest

from ictal.recordings.montage import POSITIONS

ROOT = Path(__file__).parents[1]
SHARED = ROOT.parent / "shared" / "data"
needs_real_eeg = pytest.mark.skipif(not SHARED.is_dir(), reason="the real EEG samples are not beside the checkout")
ELECTRODES = list(POSITIONS)

TINY = {
    "transform.n_freqs": 16,
    "transform.n_frames": 8,
    "windows.length_s": 5,
    "windows.train_shifts": 1,
    "model.repeats": [1, 1, 1, 1],
    "train.epochs": 2,
    "train.steps_per_epoch": 3,
    "train.batch_size": 8,
    "split.validation": 0.2,
    "split.refit": False,
}
QUICK_FEATURES = {"features.classifier": "logistic", "features.breakdown": False}


def flags(settings):
    return [f"--{key}={value}" for key, value in settings.items()]


def command(*words):
    return [sys.executable, "-m", "ictal", *map(str, words)]


def run_ictal(*words, **options):
    return subprocess.run(command(*words), capture_output=True, text=True, timeout=600, **options)


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def torchrun(*words, **options):
    """Two processes on the loopback interface, which must both end well."""
    launcher = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1"]
    words = [*launcher, f"--master-port={free_port()}", *map(str, words)]
    environment = os.environ | {"GLOO_SOCKET_IFNAME": "lo"}
    result = subprocess.run(words, capture_output=True, text=True, timeout=600, env=environment, **options)
    assert result.returncode == 0, result.stderr
    return result


def noise(n_chans, seconds, sfreq=256, seed=0):
    return np.random.default_rng(seed).normal(0, 30, (n_chans, round(seconds * sfreq)))


def write_edf(path, data=None, names=ELECTRODES, sfreq=256, unit="uV", start=None, annotations=None, seconds=20):
    """EDF, or BDF by the suffix. Without `data`, noise that differs from file to file."""
    if data is None:
        data = noise(len(names), seconds, sfreq, seed=list(path.name.encode()) + list(path.parent.name.encode()))
    is_bdf = path.suffix == ".bdf"
    signal, container = (edfio.BdfSignal, edfio.Bdf) if is_bdf else (edfio.EdfSignal, edfio.Edf)
    signals = [signal(row, sfreq, label=n, physical_dimension=unit) for n, row in zip(names, data, strict=True)]
    start = start or datetime.datetime(2001, 2, 3, 10)
    path.parent.mkdir(parents=True, exist_ok=True)
    marks = None if annotations is None else [edfio.EdfAnnotation(*mark) for mark in annotations]
    about = edfio.Recording(startdate=start.date())
    container(signals, recording=about, starttime=start.time(), annotations=marks).write(path)
    return path


def patch(path, offset, raw):
    content = bytearray(path.read_bytes())
    content[offset : offset + len(raw)] = raw
    path.write_bytes(content)
    return path


def write_gapped_edf(path, data=None):
    """EDF+D: 20 s, a gap of 30 s, and 20 s more."""
    content = write_edf(path, data, annotations=[], seconds=40).read_bytes()
    for second in range(20, 40):
        content = content.replace(b"+%d\x14\x14" % second, b"+%d\x14\x14" % (second + 30))
    path.write_bytes(content)
    return patch(path, 192, b"EDF+D")
