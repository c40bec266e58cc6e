import pytest
import torch
from helpers import TINY, noise

import ictal
from ictal.transforms import CWT, SST, STFT

pytestmark = pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no GPU")


@pytest.mark.parametrize("engine", ["torch", "ssqueezepy"])
@pytest.mark.parametrize("kind", [SST, STFT, CWT])
def test_transforms_stay_on_the_gpu_and_match_the_cpu(kind, engine):
    if engine == "ssqueezepy":
        pytest.importorskip("cupy")
    signals = torch.tensor(noise(8, 5), dtype=torch.float32)
    expected, power = kind()(signals), kind(engine=engine).cuda()(signals.cuda())
    assert power.is_cuda and (power.cpu() - expected).abs().sum() / expected.sum() < 1e-3


@pytest.mark.parametrize("store", ["images", "signals"])
def test_a_model_trained_on_the_gpu_exports_and_agrees(cohort, tmp_path, store):
    run = ictal.evaluate(
        "detection", cohort, tmp_path / "run", folds=2, fold=0, overrides=TINY | {"cache.store": store}
    )
    name, rows = next(iter(run.predictions.groupby("recording")))
    found = ictal.Detector(ictal.export(run, tmp_path / "m.onnx")).run(ictal.read(cohort / name)[0])
    assert [window.score for window in found.scores] == pytest.approx(rows["score"].tolist(), abs=1e-3)
