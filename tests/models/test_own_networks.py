"""Networks from timm, from an import path and from Python, under the usual protocol."""

import sys
import textwrap

import pytest
import torch
from helpers import TINY
from torch import nn

import ictal

pytestmark = pytest.mark.usefixtures("without_report")
HUB_NETWORK = "timm/resnet18.a1_in1k"


def small(n_planes=12, width=4, n_classes=2):
    return nn.Sequential(
        nn.Conv2d(n_planes, width, 3), nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(width, n_classes)
    )


def weights(module):
    return {name.partition("network.1.")[2]: value for name, value in module.state_dict().items()}


def assert_export_agrees(run, path, cohort, **options):
    name, rows = next(iter(run.predictions.groupby("recording")))
    found = ictal.detect(cohort / name, model=ictal.export(run, path, fold=0, **options)).popitem()[1]
    assert [window.score for window in found.scores] == pytest.approx(rows["score"].tolist(), abs=1e-3)


@pytest.mark.slow
def test_each_fold_trains_its_own_copy_of_a_network_from_python(cohort, tmp_path):
    network = small()
    before = network[0].weight.clone()
    run = ictal.evaluate("detection", cohort, tmp_path / "run", folds=2, network=network, overrides=TINY)
    first, second = (weights(run.load_model(fold))["0.weight"] for fold in range(2))
    assert torch.equal(network[0].weight, before) and not torch.equal(first, before) and not torch.equal(first, second)
    with pytest.raises(ictal.IctalError, match="pass the network itself"):
        ictal.Run(run.path).load_model(0)


@pytest.mark.slow
def test_a_stored_run_imports_its_code_only_when_asked(cohort, tmp_path, monkeypatch, refused):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "my_networks.py").write_text(
        textwrap.dedent("""
        from torch import nn

        def make(in_channels, n_freqs, n_frames, num_classes, width):
            inputs = in_channels * n_freqs * n_frames
            return nn.Sequential(nn.Flatten(), nn.Linear(inputs, width), nn.Linear(width, num_classes))
        """)
    )
    settings = TINY | {"model.name": "my_networks:make", "model.options": {"width": 3}}
    run = ictal.evaluate("detection", cohort, "run", folds=2, fold=0, overrides=settings)
    del sys.modules["my_networks"]
    assert "--trust-code" in refused("export", "run", "--to", "m.onnx")
    assert "--trust-code" in refused("evaluate", "--model", "run/folds/0/model.ckpt", "--data", cohort, "--out", "a")
    assert "my_networks" in refused("train", "--config", "run/config.yaml", "--data", cohort, "--out", "b")
    with pytest.raises(ictal.IctalError, match="trust_code"):
        ictal.Classifier.load_from_checkpoint("run/folds/0/model.ckpt")
    ictal.report("run")
    assert "my_networks" not in sys.modules
    assert_export_agrees(ictal.Run(run.path), "m.onnx", cohort, trust_code=True)
    del sys.modules["my_networks"]
    assert ictal.Detector("m.onnx").model.card.config.model.options == {"width": 3} and "my_networks" not in sys.modules


@pytest.mark.parametrize(
    ("network", "settings", "message"),
    [
        (small(n_classes=5), {}, r"gives \[2, 5\].*\[batch, 15, 16, 8\] to \[batch, 2\]"),
        (nn.Linear(3, 2), {}, "cannot take our planes"),
        (small, {"model.options": {"depth": 1}}, "depth.*model.options"),
        (None, {"model.name": "nowhere:Net"}, "cannot import nowhere:Net"),
        (None, {"model.name": "timm/resnet81"}, "Did you mean"),
        (None, {"model.name": "timm/resnet18", "model.pretrained": "nowhere"}, "holds no weights"),
    ],
)
def test_a_network_that_cannot_work_is_refused_before_any_training(network, settings, message, cohort, tmp_path):
    with pytest.raises(ictal.IctalError, match=message):
        ictal.evaluate("detection", cohort, tmp_path / "run", network=network, overrides=TINY | settings)
    assert not (tmp_path / "run").exists()


@pytest.mark.slow
def test_imagenet_weights_come_from_the_hub_or_a_folder(cohort, tmp_path, monkeypatch):
    import huggingface_hub
    from safetensors.torch import load_file

    try:
        file = huggingface_hub.hf_hub_download(HUB_NETWORK, "model.safetensors", local_dir=tmp_path / "weights")
    except OSError as error:
        pytest.skip(f"the model hub cannot be reached: {error}")
    published, settings = load_file(file), TINY | {"model.name": HUB_NETWORK, "train.learning_rate": 1e-9}
    run = ictal.evaluate(
        "detection", cohort, tmp_path / "run", folds=2, fold=0, overrides=settings | {"model.pretrained": True}
    )
    monkeypatch.setattr("timm.models._builder.load_pretrained", None)  # nothing below may need the hub
    local = ictal.Classifier("detection", overrides=settings | {"model.pretrained": str(tmp_path / "weights")})
    for own in (weights(run.load_model(0)), weights(local)):
        torch.testing.assert_close(own["layer4.1.conv2.weight"], published["layer4.1.conv2.weight"])
        torch.testing.assert_close(own["conv1.weight"].sum(dim=1), published["conv1.weight"].sum(dim=1))
        assert own["conv1.weight"].shape[1] == 15
    assert_export_agrees(run, tmp_path / "m.onnx", cohort)


def test_timm_adapts_a_stem_of_two_branches():
    module = ictal.Classifier("detection", overrides={"model.name": "timm/repvgg_b0"})
    assert module(torch.randn(2, 18, 1280) * 30).shape == (2, 2)
