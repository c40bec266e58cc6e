"""What no emulation of CUDA can show: the compiler, cuDNN, ONNX Runtime, and a corpus in the memory of a GPU."""

import numpy as np
import pytest
import torch
from helpers import TINY

import ictal
from ictal.preprocessing.cache import CachedArray
from ictal.training.window_loader import _PieceReader

pytestmark = pytest.mark.real_gpu


@pytest.mark.parametrize("compiles", [False, True])
def test_the_machine_passes_its_check(compiles):
    findings = ictal.check(overrides=TINY | {"train.compile": True} if compiles else {})
    assert all(finding.is_ok for finding in findings), findings


@pytest.mark.parametrize("config", ["detection", "study"])
def test_a_model_trained_on_the_gpu_exports_and_agrees(cohort, tmp_path, config):
    run = ictal.evaluate(config, cohort, tmp_path / "run", folds=2, fold=0, overrides=TINY)
    name, rows = next(iter(run.predictions.groupby("recording")))
    found = ictal.Detector(ictal.export(run, tmp_path / "m.onnx")).run(ictal.read(cohort / name)[0])
    assert [window.score for window in found.scores] == pytest.approx(rows["score"].tolist(), abs=1e-3)


def test_a_network_with_an_lstm_keeps_its_pictures(cohort, tmp_path):
    class Recurrent(torch.nn.Module):
        def __init__(self, n_planes, n_freqs):
            super().__init__()
            self.lstm = torch.nn.LSTM(n_planes * n_freqs, 2, batch_first=True)

        def forward(self, planes):
            return self.lstm(planes.flatten(1, 2).transpose(1, 2))[0][:, -1]

    ictal.evaluate("detection", cohort, tmp_path, folds=2, fold=0, network=Recurrent, overrides=TINY)
    assert (tmp_path / "folds/0/examples.npz").exists()


def test_the_last_rows_of_over_two_billion_values_are_read(tmp_path):
    """A whole corpus is one tensor, whose offsets do not fit into 32 bits."""
    blocks = np.random.default_rng(0).normal(0, 30, (30_000, 18, 129)).astype(np.float16)
    np.save(tmp_path / "piece.npy", blocks)
    pieces = dict.fromkeys(range(32), CachedArray(tmp_path / "piece.npy", blocks.shape, "f2"))
    reader = _PieceReader(pieces)
    reader.load(pieces, torch.device("cuda"))
    assert reader.loaded.numel() > 2**31
    taken = reader.take(np.array([0, 31]), np.array([0, len(blocks) - 10]), 10)
    assert np.array_equal(taken.cpu().numpy(), [blocks[:10], blocks[-10:]])
