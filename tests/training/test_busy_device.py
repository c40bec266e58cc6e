"""What keeps a GPU busy, as far as a CPU can prove it."""

import logging
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import TINY

import ictal
from ictal.io.edf import EdfSource
from ictal.training import steps
from ictal.training.batches import inputs_and_labels
from ictal.training.timing import noise_batch
from ictal.transforms import STFT, precision
from ictal.utils.files import hash_file


@pytest.mark.parametrize("config", ["detection", "prediction", "study"])
def test_a_training_step_needs_no_value_from_the_device(config):
    """On the meta device, reading a value is an error, and so is a shape that depends on one."""
    module = ictal.Classifier(config, overrides={"transform.engine": "ssqueezepy"}).to("meta")
    module.loss(noise_batch(module, 8, 18).to("meta")).backward()
    assert all(parameter.grad.is_meta for parameter in module.parameters())


@pytest.mark.slow
def test_torch_compile_captures_the_forward_pass_and_a_training_step_whole():
    module = ictal.Classifier("detection", overrides=TINY)
    inputs, labels = inputs_and_labels(noise_batch(module, 8, 18))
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


@pytest.mark.slow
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
with precision["readable_legacy_tf32_flags"]():
    torch.backends.cudnn.set_flags(*torch.backends.cudnn.set_flags(False))  # as torch's exporter does
assert torch.backends.cudnn.conv.fp32_precision == before
"""
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


def test_ssqueezepy_says_nothing_and_leaves_logging_alone(monkeypatch, capsys):
    monkeypatch.setattr(logging.getLogger(), "handlers", [])
    STFT(128, 1280, fmax=40, n_frames=20, taper_s=0.25, engine="ssqueezepy")(torch.randn(2, 1280))
    assert logging.getLogger().handlers == [] and capsys.readouterr().err == ""


@pytest.fixture
def reads(tmp_path, monkeypatch):
    """Gives each EDF file's bytes that were decoded since the last call, in whichever process."""
    notes, read = tmp_path / "reads.csv", EdfSource._bytes

    def noting(self, *arguments):
        with notes.open("a") as file:
            file.write(f"{self.files[0].name},{arguments[-1]}\n")
        return read(self, *arguments)

    def taken():
        table = pd.read_csv(notes, names=["file", "bytes"])
        notes.unlink()
        return table.groupby("file")["bytes"].sum()

    monkeypatch.setattr(EdfSource, "_bytes", noting)
    monkeypatch.setattr("ictal.runs.results.write_traces", lambda *_: None)  # a fixed few seconds, of any corpus
    return taken


@pytest.mark.slow
@pytest.mark.usefixtures("without_report")
def test_a_fold_decodes_what_the_cache_lacks_and_its_test_patients_files(cohort, tmp_path, reads):
    settings = TINY | {"cache.dir": str(tmp_path)}
    sizes = pd.Series({path.name: path.stat().st_size for path in cohort.rglob("*.edf")})
    for fold, for_the_cache in ((0, 1), (1, 0)):
        run = ictal.evaluate("detection", cohort, tmp_path / "run", folds=2, fold=fold, overrides=settings)
        is_tested = sizes.index.str.contains("|".join(run.metrics["folds"][fold]["test_patients"]))
        times_read = reads().reindex(sizes.index, fill_value=0) / sizes
        assert times_read.tolist() == pytest.approx(
            (is_tested + for_the_cache).tolist(), abs=0.15
        )  # a fingerprint reads 12 s
    assert {path.read_text() for path in tmp_path.glob("v2/hashes/*[!k]")} == set(map(hash_file, cohort.rglob("*.edf")))


def test_label_smoothing_enters_the_loss():
    losses = []
    for smoothing in (0, 0.2):
        module = ictal.Classifier("study", overrides=TINY | {"train.label_smoothing": smoothing})
        torch.nn.init.zeros_(module.model.network[1].head.weight)
        module.model.network[1].head.bias.data = torch.tensor([0.75, 0.25]).log()
        inputs, labels = inputs_and_labels(noise_batch(module, 8, 18))
        losses.append(module.loss([inputs[0], labels * 0]).item())
    assert losses == pytest.approx([-np.log(0.75), -0.9 * np.log(0.75) - 0.1 * np.log(0.25)], abs=1e-2)
