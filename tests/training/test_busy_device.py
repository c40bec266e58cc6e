"""What keeps a GPU busy, as far as a CPU can prove it."""

import logging
import subprocess
import sys

import numpy as np
import pytest
import torch
from helpers import TINY

import ictal
from ictal.base.files import RunningHash, sha256
from ictal.formats.edf import EdfSource
from ictal.preprocessing import open_files
from ictal.training import steps, testing
from ictal.training.batches import inputs_and_labels
from ictal.training.timing import made_up_batch
from ictal.transforms import STFT, precision


@pytest.mark.parametrize("config", ["detection", "prediction", "study"])
def test_a_training_step_needs_no_value_from_the_device(config):
    """On the meta device, reading a value is an error, and so is a shape that depends on one."""
    module = ictal.Classifier(config, overrides={"transform.engine": "ssqueezepy"}).to("meta")
    module.loss(made_up_batch(module, 8, 18).to("meta")).backward()
    assert all(parameter.grad.is_meta for parameter in module.parameters())


def test_torch_compile_captures_the_forward_pass_and_a_training_step_whole():
    module = ictal.Classifier("detection", overrides=TINY)
    inputs, labels = inputs_and_labels(made_up_batch(module, 8, 18))
    inputs[0][0, 3:] = 0
    compiled = torch.compile(module, fullgraph=True, backend="eager")
    torch.testing.assert_close(compiled(*inputs), module(*inputs))

    losses = []
    for step in (steps.training_losses, torch.compile(steps.training_losses, fullgraph=True, backend="eager")):
        torch.manual_seed(0)
        losses.append(step(module.model, module.config, inputs, labels))
    torch.testing.assert_close(*losses)


def test_flat_channels_do_not_reach_the_batchs_statistics():
    module = ictal.Classifier("detection", overrides=TINY)
    images = 5 + torch.randn(4, 6, *module.config.transform.shape)
    usable = torch.tensor([1.0, 1, 0, 0, 0, 0]).expand(4, -1)
    module.model.encoder(images * usable[..., None, None, None], usable)
    assert module.model.encoder.layers[0].running_mean.tolist() == pytest.approx([0.5] * 5, abs=0.02)


@pytest.mark.parametrize(
    "flags", ["fp32_precision = 'tf32'", "cudnn.conv.fp32_precision = 'ieee'", "cudnn.allow_tf32 = False"]
)
def test_tf32_is_turned_off_whichever_flags_a_program_has_set(flags):
    program = f"""
import runpy, torch
torch.backends.{flags}
precision = runpy.run_path({precision.__file__!r})
before = torch.backends.cudnn.conv.fp32_precision
with precision["without_tf32"](torch.device("cuda")):
    assert torch.backends.cudnn.conv.fp32_precision == torch.backends.cuda.matmul.fp32_precision == "ieee"
with precision["with_readable_old_flags"]():
    torch.backends.cudnn.set_flags(*torch.backends.cudnn.set_flags(False))  # as torch's exporter does
assert torch.backends.cudnn.conv.fp32_precision == before
"""
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


def test_ssqueezepy_says_nothing_and_leaves_logging_alone(monkeypatch, capsys):
    monkeypatch.setattr(logging.getLogger(), "handlers", [])
    STFT(128, 1280, fmax=40, n_frames=20, taper_s=0.25, engine="ssqueezepy")(torch.randn(2, 1280))
    assert logging.getLogger().handlers == [] and capsys.readouterr().err == ""


@pytest.mark.usefixtures("without_report")
def test_a_second_fold_reads_only_its_test_patients_files(cohort, tmp_path, monkeypatch):
    settings = TINY | {"cache.dir": str(tmp_path / "cache")}
    ictal.evaluate("detection", cohort, tmp_path / "run", folds=2, fold=0, overrides=settings)
    readers, read = set(), EdfSource.read

    def noting(self, picks, first, stop):
        if stop - first > 256:  # or it is a glance, to find copies
            readers.add(self.files[0].name.split("_")[0].removeprefix("sub-"))
        return read(self, picks, first, stop)

    monkeypatch.setattr(EdfSource, "read", noting)
    run = ictal.evaluate("detection", cohort, tmp_path / "run", folds=2, fold=1, overrides=settings)
    assert sorted(readers) == run.metrics["folds"][1]["test_patients"]


@pytest.mark.usefixtures("without_report")
def test_a_first_run_reads_each_file_twice(cohort, tmp_path, monkeypatch):
    n_bytes, read = [], EdfSource._bytes
    monkeypatch.setattr(EdfSource, "_bytes", lambda *arguments: n_bytes.append(arguments[-1]) or read(*arguments))
    catch_up = RunningHash._catch_up
    monkeypatch.setattr(
        RunningHash, "_catch_up", lambda self, stop: n_bytes.append(max(0, stop - self._done)) or catch_up(self, stop)
    )
    monkeypatch.setattr("ictal.runs.results.write_traces", lambda *_: None)  # a fixed few seconds, of any corpus
    ictal.evaluate("detection", cohort, tmp_path / "run", folds=2, overrides=TINY | {"cache.dir": str(tmp_path)})
    files = sorted(cohort.rglob("*.edf"))
    assert sum(n_bytes) / sum(path.stat().st_size for path in files) == pytest.approx(2, abs=0.05)
    assert {path.read_text() for path in tmp_path.glob("v1/hashes/*[!k]")} == set(map(sha256, files))


def test_scores_from_the_cache_are_nearly_those_from_the_files(run, cohort):
    data = ictal.DataModule(run.config, cohort, fold=0)
    model, rows, cpu = run.load_model(0), data.fold.test, torch.device("cpu")
    both = testing.score_rows(model, data, rows, cpu), testing.test_rows(model, data, rows, cpu, None).probabilities
    assert 0 < np.abs(both[0] - both[1]).max() < 0.01


def test_the_loader_opens_each_file_once(cohort, tmp_path, monkeypatch):
    opened = []
    monkeypatch.setattr(open_files, "FileIO", lambda path: opened.append(path) or path.open("rb"))
    data = ictal.DataModule("detection", cohort, folds=2, overrides=TINY | {"cache.dir": str(tmp_path)})
    assert len([*data.train_dataloader(), *data.train_dataloader()]) == 6
    assert len(opened) == len(set(opened)) > 0


def test_a_threshold_is_chosen_on_the_device_that_trained(cohort, monkeypatch):
    data = ictal.DataModule("detection", cohort, folds=2, overrides=TINY)
    module, devices = ictal.Classifier("detection", overrides=TINY), []
    module._training_device = torch.device("cuda", 1)
    monkeypatch.setattr(module, "to", lambda device: devices.append(str(device)) or module)
    monkeypatch.setattr("ictal.training.module.score_rows", lambda _, __, rows, device: np.full((len(rows), 2), 0.5))
    module.choose_threshold(data)
    assert devices == ["cuda:1", "cpu"]
