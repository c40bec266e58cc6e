"""Tiny files in the real formats, and settings that train in a second."""

import datetime
import os
import socket
import subprocess
import sys
from pathlib import Path

import edfio
import numpy as np
import onnx
import pytest

import ictal
from ictal.data.montage import ELECTRODE_POSITIONS
from ictal.deployment.onnx_file import OnnxBundle
from ictal.inference.decision import Decision

ROOT = Path(__file__).parents[1]
SHARED = ROOT.parent / "shared" / "data"
needs_real_eeg = pytest.mark.skipif(not SHARED.is_dir(), reason="the real EEG samples are not beside the checkout")
ELECTRODES = list(ELECTRODE_POSITIONS)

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
NO_AUGMENTATION = {"augment": ictal.load_config({}).augment.model_dump() | {"channel_dropout": 0}}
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


def write_brainvision(path, markers=(), seconds=20, names=("Fp1", "F7", "T3", "T5", "O1"), more=""):
    """At 100 Hz. A marker is (type, text, second, samples), and perhaps a date."""
    path.parent.mkdir(parents=True, exist_ok=True)
    data = (noise(len(names), seconds, 100, seed=list(path.name.encode())) * 10).astype("<i2")
    data.T.tofile(path.with_suffix(".eeg"))
    channels = "".join(f"Ch{n}={name},,0.1,µV\n" for n, name in enumerate(names, 1))
    path.write_text(
        "Brain Vision Data Exchange Header File Version 1.0\n[Common Infos]\nCodepage=UTF-8\n"
        f"DataFile={path.stem}.eeg\nMarkerFile={path.stem}.vmrk\nDataFormat=BINARY\nDataOrientation=MULTIPLEXED\n"
        f"NumberOfChannels={len(names)}\nSamplingInterval=10000\n[Binary Infos]\nBinaryFormat=INT_16\n"
        f"[Channel Infos]\n{channels}{more}",
        encoding="utf-8",
    )
    lines = [
        f"Mk{n}={kind},{text},{round(at * 100) + 1},{size},0{''.join(f',{stamp}000000' for stamp in date)}\n"
        for n, (kind, text, at, size, *date) in enumerate([("New Segment", "", 0, 1, "20010203100000"), *markers], 1)
    ]
    head = f"Brain Vision Data Exchange Marker File, Version 1.0\n[Common Infos]\nDataFile={path.stem}.eeg\n"
    path.with_suffix(".vmrk").write_text(f"{head}[Marker Infos]\n{''.join(lines)}", encoding="utf-8")
    return data / 10


def write_bids(root, events=None, name="sub-01_task-a", **options):
    """One recording. `events` has commas for tabs."""
    path = write_edf(root / name.partition("_")[0] / "eeg" / f"{name}_eeg.edf", **{"names": ["Cz"]} | options)
    (root / "dataset_description.json").write_text("{}")
    if events is not None:
        path.with_name(f"{name}_events.tsv").write_text(events.replace(",", "\t"))
    return path


def inspected(path, **settings):
    """Each file's seizures by its name, and all problems but missing channels as one text."""
    found = ictal.inspect(path, overrides={f"data.{key}": value for key, value in settings.items()})
    seizures = {file["name"].split("/")[-1]: file["seizures"] for file in found["files"]}
    return seizures, "\n".join(problem for problem in found["problems"] if "channel" not in problem or "bad" in problem)


def only(path, **settings):
    """The same for a folder of one recording."""
    seizures, problems = inspected(path, **settings)
    (own,) = seizures.values()
    return own, problems


def middling_threshold(model, eeg, sfreq):
    """One that many windows of the left temporal chain's `eeg` reach, and that no score lies near."""
    recording = ictal.Recording.from_array(eeg, sfreq, ["FP1", "F7", "T7", "P7", "O1"])
    scores = np.sort(np.array(ictal.Detector(model, threshold=1).run(recording).scores)[:, 2])
    middle = scores[len(scores) // 3 : -len(scores) // 4]
    return float(middle[np.diff(middle).argmax() :][:2].mean())


def with_card(model, path, decision, settings=None):
    """A copy of an ONNX file, with these values in its decision and its config."""
    bundle = OnnxBundle.of(onnx.load(model), model)
    bundle.card.decision = Decision.model_validate(bundle.card.decision.model_dump() | decision)
    bundle.card.config = ictal.load_config(bundle.card.config, settings)
    bundle.write(path)
    return path
