"""What users run, with a GPU, a cluster or a library's error simulated at the library's edge."""

import gc
import multiprocessing
import os
import re
import sys

import numpy as np
import pytest
import torch
from helpers import ROOT, TINY, noise, write_edf
from torch import nn

import ictal
from ictal.deployment import runtime
from ictal.training import steps
from ictal.training.devices import Hardware, choose_hardware, placement
from ictal.training.timing import measure_pace, noise_batch
from ictal.utils.distributed import Launch
from ictal.utils.parallel import can_fork

pytestmark = pytest.mark.usefixtures("without_report")


def test_a_torchvision_for_another_cuda_gets_a_message(cohort, tmp_path, refused, monkeypatch):
    (tmp_path / "torchvision.py").write_text("raise RuntimeError('compiled with different CUDA major versions')")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "torchvision", raising=False)
    message = refused("evaluate", "--data", cohort, "--dry-run")
    assert "different CUDA major versions" in message and "from one index" in message
    manual = (ROOT / "docs/training.md").read_text().replace("\\\n", "")
    assert re.search(r"pip install .*torch==.*torchvision==", manual)


@pytest.mark.parametrize("is_mac", [False, True])
def test_on_a_mac_no_batchnorm_is_given_channels_last(monkeypatch, is_mac):
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: is_mac)
    module = ictal.Classifier("detection", overrides=TINY)
    are_contiguous = []
    for layer in module.modules():
        if isinstance(layer, nn.BatchNorm2d):
            layer.register_forward_pre_hook(lambda _, inputs: are_contiguous.append(inputs[0].is_contiguous()))
    module.loss(noise_batch(module, 4, 18))
    assert are_contiguous and all(are_contiguous) == is_mac


class Recurrent(nn.Module):
    """As on a GPU, where cuDNN gives a recurrent layer no gradient in evaluation mode."""

    always_raises = False

    def __init__(self, n_planes, n_freqs):
        super().__init__()
        self.lstm, self.head = nn.LSTM(n_planes * n_freqs, 4, batch_first=True), nn.Linear(4, 2)

    def forward(self, planes):
        if planes.requires_grad and not self.training and (torch.backends.cudnn.enabled or self.always_raises):
            raise RuntimeError("cudnn RNN backward can only be called in training mode")
        return self.head(self.lstm(planes.flatten(1, 2).transpose(1, 2))[0][:, -1])


@pytest.mark.slow
@pytest.mark.parametrize("always_raises", [False, True])
def test_no_picture_loses_a_fold(cohort, tmp_path, monkeypatch, caplog, always_raises):
    monkeypatch.setattr(Recurrent, "always_raises", always_raises)
    run = ictal.evaluate("detection", cohort, tmp_path, folds=2, fold=0, network=Recurrent, overrides=TINY)
    assert len(run.predictions) and (tmp_path / "folds/0/examples.npz").exists() != always_raises
    assert ("no sample images" in caplog.text) == always_raises


@pytest.mark.slow
def test_a_compiled_training_is_one_graph_without_doubles(cohort, tmp_path, monkeypatch):
    graphs = []

    def backend(graph, inputs):
        graphs.append(inputs)
        return graph.forward

    usual = torch.compile
    monkeypatch.setattr(torch, "compile", lambda step, mode, **options: usual(step, backend=backend, **options))
    monkeypatch.setattr(steps, "compiled_losses", steps.compiled_losses.__wrapped__)
    torch.compiler.reset()
    ictal.train("detection", cohort, tmp_path, overrides=TINY | {"train.compile": True, "split.validation": 0})
    assert len(graphs) == 1 and not any(getattr(own, "dtype", None) == torch.float64 for own in graphs[0])


@pytest.mark.skipif(not hasattr(torch.backends, "fp32_precision"), reason="from torch 2.9 on")
def test_lightning_can_read_a_precision_that_was_set_in_the_new_way(monkeypatch):
    from lightning.fabric.accelerators import cuda

    monkeypatch.setattr(cuda, "_is_ampere_or_later", lambda _: True)
    monkeypatch.setattr(torch.backends, "fp32_precision", "tf32")
    try:
        ictal.Classifier("detection", overrides=TINY)
        cuda._check_cuda_matmul_precision.__wrapped__(torch.device("cuda"))
        assert torch.backends.cuda.matmul.fp32_precision == "tf32"
    finally:
        torch.set_float32_matmul_precision("highest")


def test_onnx_runtime_on_a_gpu_is_given_one_batch_size(model, tmp_path, monkeypatch):
    import onnxruntime

    path = write_edf(tmp_path / "a.edf", noise(19, 333))
    expected = ictal.detect(path, model=model, jobs=1)["a.edf"].scores
    sizes = set()
    usual = onnxruntime.InferenceSession.run

    def run(session, names, inputs):
        sizes.add(inputs["eeg"].shape)
        return usual(session, names, inputs)

    monkeypatch.setattr(onnxruntime.InferenceSession, "get_providers", lambda _: ["CUDAExecutionProvider"])
    monkeypatch.setattr(onnxruntime.InferenceSession, "run", run)
    monkeypatch.setattr(runtime, "_GPU_CHANNELS", 18 * 12)
    np.testing.assert_allclose(ictal.detect(path, model=model, jobs=1)["a.edf"].scores, expected, atol=1e-5)
    assert len(sizes) == 1


def test_the_mapped_cache_keeps_no_file_open(cohort, monkeypatch):
    monkeypatch.setattr("ictal.training.window_loader._MAX_MAIN_MEMORY_BYTES", 0)
    loader = ictal.DataModule("detection", cohort, folds=2, overrides=TINY).train_dataloader()
    n_open = len(os.listdir("/dev/fd"))  # noqa: PTH208
    assert len(list(loader)) == 3 and len(os.listdir("/dev/fd")) <= n_open  # noqa: PTH208


def test_a_batch_that_the_plan_cannot_fit_on_the_gpu_gets_a_message(monkeypatch):
    def run_out(*_):
        raise torch.OutOfMemoryError

    monkeypatch.setattr(steps, "training_losses", run_out)
    module = ictal.Classifier("detection", overrides=TINY)
    with pytest.raises(ictal.IctalError, match="ran out of memory"):
        measure_pace(module, noise_batch(module, 2, 4), choose_hardware(module.config), 0)


@pytest.mark.skipif(not can_fork(), reason="nothing is forked here")
def test_a_forked_worker_collects_none_of_its_parents_garbage():
    """A CUDA graph may be among that."""
    n_here = gc.get_freeze_count()
    worker = multiprocessing.get_context("fork").Process(target=lambda: os._exit(gc.get_freeze_count() <= n_here))
    worker.start()
    worker.join()
    assert worker.exitcode == 0


def test_named_gpus_hold_under_a_launcher_with_a_strategy_of_the_users():
    hardware = Hardware(torch.device("cuda", 5), "32-true", Launch("torchrun", 2, 2, 0, 0, 0), [5, 1])
    assert placement(hardware, "fsdp")["devices"] == [5, 1]


def test_the_plan_sums_folds_of_different_sizes(cohort, tmp_path):
    recordings = ictal.read(cohort)[1:6]  # patients of one, two and two recordings
    settings = TINY | {"train.steps_per_epoch": None, "train.batch_size": 16, "split.validation": 0, "train.epochs": 1}
    plan = ictal.evaluate("detection", recordings, dry_run=True, overrides=settings)
    folds = [ictal.DataModule("detection", recordings, fold=fold, overrides=settings) for fold in range(3)]
    lengths = [len(data.train_dataloader()) for data in folds]
    assert len(set(lengths)) > 1 and plan["in all"].startswith(f"3 trainings, {sum(lengths)} steps")
