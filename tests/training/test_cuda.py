"""What can only be tested on a GPU."""

import pytest
import torch
from helpers import TINY

import ictal

pytestmark = pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no GPU")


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
