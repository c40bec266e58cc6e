"""The files that each release wrote, and what its tests share."""

import json
import shutil
import subprocess
import sys
import tarfile
from pathlib import Path

import numpy as np
import onnxruntime
import pytest

from ictal.metrics.registry import PAGE, shown_in

BRIEF = {"train.epochs": 1, "train.steps_per_epoch": 2, "train.batch_size": 4, "split.validation": 0}


def unpacked(release, once):
    """The folder that all tests share, and none may change."""

    def unpack(target):
        with tarfile.open(Path(__file__).parent / "release" / f"{release}.tar.xz") as archive:
            archive.extractall(target, filter="data")

    return once(release, unpack)


def copy_of(release, once, folder):
    return shutil.copytree(unpacked(release, once), folder / "stored")


def read(name):
    return json.loads(Path(name).read_text())


# Statistics that were corrected in 0.3.0 (see CHANGELOG.md): chance, some intervals, and what rests on them.
CORRECTED_STATISTICS = {"chance", "p_value", "false_alarms_interval", "interval/false_alarms_per_day"}
CORRECTED_STATISTICS |= {f"interval/{metric.key}" for metric in shown_in(PAGE, "alarm")} | {"requirements"}


def assert_holds(now, before, corrected=(), where=""):
    """`now` has every key of `before`, at any depth, and but for the `corrected` keys with the same value."""
    if isinstance(before, list):
        assert len(now) == len(before), where
        now, before = dict(enumerate(now)), dict(enumerate(before))
    if not isinstance(before, dict):
        assert now == pytest.approx(before), where
        return
    for key, value in before.items():
        if key in ("detections", "rate_caveat", "split_description"):  # one is gone, and the others are sentences
            continue
        assert key in now, f"{where}/{key}"
        if key not in corrected and not {key, f"{where.rpartition('/')[2]}/{key}"} & CORRECTED_STATISTICS:
            assert_holds(now[key], value, corrected, f"{where}/{key}")


def assert_same_detection(now, before):
    assert np.ptp(np.array(before["scores"])[:, 2]) > 0.005
    np.testing.assert_allclose(now.scores, before["scores"], atol=1e-4)
    assert [[*event, list(event.channels)] for event in now.events] == before["events"]


def streamed(path, chunks):
    session = onnxruntime.InferenceSession(path)
    state, scores = np.zeros(session.get_inputs()[1].shape, np.float32), []
    for chunk in chunks:
        score, state = session.run(["score", "next_state"], {"eeg": chunk, "state": state})
        scores += score[np.isfinite(score)].tolist()
    return scores


def run_program(name):
    """A manual's, in a process of its own, which must not need ictal or torch. It gives `probabilities`."""
    ending = "\nimport sys\nassert not {'ictal', 'torch'} & set(sys.modules)\nprint(probabilities.tolist())"
    words = [sys.executable, "-c", Path(name).read_text() + ending]
    printed = subprocess.run(words, capture_output=True, text=True, check=True).stdout
    return np.array(json.loads(printed.splitlines()[-1]))
