"""`evaluate` and `train` on a GPU: their steps are replayed as a CUDA graph, and their scores are the CPU's."""

import gc
import importlib

import lightning
import numpy as np
import pytest
import torch
from helpers import NO_AUGMENTATION, TINY

import ictal
from ictal.training import callbacks
from ictal.training.cuda_graph import CAPTURES_BESIDE_THREADS, replaying_steps
from ictal.training.timing import noise_batch

pytestmark = pytest.mark.usefixtures("without_report")

N_STEPS = 2
N_REPLAYS = 2 * (1 + N_STEPS)  # a forward and a backward graph, for the check and for each step
BRIEF = {"train.epochs": 1, "train.steps_per_epoch": N_STEPS, "train.batch_size": 4, "trainer.precision": "32-true"}
SMALL = TINY | BRIEF
PLAIN = SMALL | NO_AUGMENTATION  # most of a step's operations are augmentation
SHORT_PREDICTION = {"task.preictal_s": 20, "task.horizon_s": 0, "task.postictal_s": 5, "task.interictal_gap_s": 20}
PAPER_ON_CLIPS = {"data.exclude": [], "task.before_onset_s": None, "task.sample_s": {"background": 10, "seizure": 10}}
PAPER_ON_CLIPS |= {"signal.channels": ["FP1-F7", "F7-T7", "T7-P7", "FP1-F3"], "windows.length_s": 1}


@pytest.fixture(scope="module")
def pair(cohort):
    """One recording of each of two patients."""
    return ictal.read(cohort)[0:4:2]


@pytest.fixture(autouse=True)
def _without_timing(monkeypatch):
    """The plan would time some steps, and replay a graph of its own."""
    monkeypatch.setattr("ictal.training.network_estimator.NetworkEstimator.plan", lambda *_: {})


def one_fold(config, data, out, settings, **options):
    return ictal.evaluate(config, data, out, folds=2, fold=0, overrides=settings | {"split.validation": 0}, **options)


def trained_module(run):
    return ictal.Classifier.load_from_checkpoint(run.path / "folds/0/model.ckpt")


def scores_on_the_cpu(run, data):
    module = trained_module(run)
    trainer = lightning.Trainer(accelerator="cpu", barebones=True)
    return torch.cat(trainer.predict(module, ictal.DataModule(run.config, data)))[:, 1].numpy()


@pytest.mark.parametrize(
    ("config", "settings", "init"),
    [
        ("detection", SMALL, None),
        ("prediction", SMALL | SHORT_PREDICTION | {"alarms.windows": 2}, None),
        ("paper-detection", SMALL | PAPER_ON_CLIPS, None),
        ("fine-tuning", BRIEF, "starter"),
    ],
    ids=["detection", "prediction", "paper-detection", "fine-tuning"],
)
def test_a_recipe_replays_its_steps_and_scores_as_the_cpu_does(pair, tmp_path, replays, config, settings, init):
    gc.disable()  # the graphs must go without Python's help
    try:
        run = one_fold(config, pair, tmp_path, settings, init=init)
    finally:
        gc.enable()
    assert replays.count == N_REPLAYS and not replays.graphs
    np.testing.assert_allclose(run.predictions["raw_score"], scores_on_the_cpu(run, pair), atol=1e-3)


@pytest.mark.parametrize(("precision", "settings"), [("bf16-mixed", SMALL), ("16-mixed", PLAIN)], ids=["bf16", "fp16"])
def test_half_precision_is_replayed_too(pair, tmp_path, replays, precision, settings):
    run = one_fold("detection", pair, tmp_path, settings | {"trainer.precision": precision})
    assert replays.count == N_REPLAYS and run.predictions["score"].between(0, 1).all()


@pytest.mark.usefixtures("as_on_a_cpu")
@pytest.mark.parametrize("name", ["resnet50", "alexnet", "vgg16", "squeezenet"])
def test_each_baseline_network_is_replayed(replays, name):
    module = ictal.Classifier("detection", overrides=PLAIN | {"model.name": name})
    batch = noise_batch(module, 2, 4)
    with torch.no_grad():
        on_cpu = module.eval()(batch)
        torch.testing.assert_close(module.cuda()(batch.to("cuda")).cpu(), on_cpu, atol=1e-2, rtol=1e-2)
    with replaying_steps(module.train()) as step:
        module.loss(batch.to("cuda")).backward()
    assert step.failure is None and replays.count == 4


@pytest.mark.parametrize(
    ("config", "settings"),
    [
        ("detection", PLAIN | {"trainer.accumulate_grad_batches": 2}),
        ("detection", PLAIN | {"train.callbacks": [lightning.Callback]}),
        ("bandpower", BRIEF | {"features.classifier": None, "model.name": "cnn1d"}),
    ],
    ids=["accumulation", "a callback", "cnn1d"],
)
def test_no_graph_is_tried_where_it_is_not_safe(pair, tmp_path, replays, caplog, config, settings):
    ictal.train(config, pair, tmp_path, overrides=settings | {"split.validation": 0})
    assert replays.count == 0 and "CUDA graph" not in caplog.text


@pytest.mark.usefixtures("as_on_a_cpu")
def test_a_stopped_training_goes_on_with_a_new_graph_and_learns_what_the_cpu_does(
    pair, tmp_path, replays, monkeypatch, assert_same_training
):
    def stop(self, trainer, module, loss):
        if trainer.current_epoch == 1:
            raise KeyboardInterrupt

    settings = PLAIN | {
        "train.epochs": 2,
        "train.optimizer_options": {"eps": 1e-2},
    }  # or Adam magnifies rounding errors
    with monkeypatch.context() as patches, pytest.raises(KeyboardInterrupt) as stopped:
        patches.setattr(callbacks.LogSteps, "on_before_backward", stop, raising=False)
        one_fold("detection", pair, tmp_path / "gpu", settings)
    assert stopped.tb and not replays.graphs  # though the traceback is kept, as in a notebook
    replays.count = 0
    on_gpu = trained_module(one_fold("detection", pair, tmp_path / "gpu", settings))
    assert replays.count == N_REPLAYS
    on_cpu = trained_module(one_fold("detection", pair, tmp_path / "cpu", settings | {"trainer.accelerator": "cpu"}))
    assert_same_training(on_gpu, on_cpu)


@pytest.mark.parametrize("can_capture", [True, False])
def test_check_says_whether_the_graph_was_replayed(pair, monkeypatch, can_capture):
    def refuse(*_, **__):
        raise RuntimeError("CUDA error: operation not permitted")

    check = importlib.import_module("ictal.workflows.check")
    monkeypatch.setattr(check, "_TIMED_FOR_S", 0)
    if not can_capture:
        monkeypatch.setattr(torch.cuda, "make_graphed_callables", refuse)
    config = ictal.load_config("detection", PLAIN)
    finding = check._run_check(check._Checks(config, pair, check.choose_hardware(config)).training)
    assert finding.is_ok == can_capture
    assert ("replayed as a CUDA graph" if can_capture else "could not be captured") in finding.text


@pytest.mark.skipif(not CAPTURES_BESIDE_THREADS, reason="no loader pins memory on this torch")
def test_signals_that_do_not_fit_come_from_workers_beside_the_capture(pair, tmp_path, replays, monkeypatch):
    modes = []
    begin = torch.cuda.CUDAGraph.capture_begin

    def noting(graph, *arguments, **options):
        modes.append(options["capture_error_mode"])
        begin(graph, *arguments, **options)

    monkeypatch.setattr(torch.cuda.CUDAGraph, "capture_begin", noting)
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda _: (0, 0))
    ictal.train("detection", pair, tmp_path, overrides=PLAIN | {"split.validation": 0})
    assert replays.count == N_REPLAYS and set(modes) == {"thread_local"}
