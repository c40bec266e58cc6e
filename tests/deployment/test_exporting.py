import json
import shutil

import numpy as np
import onnx
import onnxruntime
import pytest
import torch
from helpers import ROOT, SHARED, needs_real_eeg, noise
from onnxruntime.quantization import QuantType, quantize_dynamic
from torch import nn

import ictal
from ictal.deployment import conversion
from ictal.deployment.runtime import open_session
from ictal.inference.decision import Decision
from ictal.preprocessing.timeline import WindowCutter

PLAIN = {"signal.sfreq": 128, "transform.n_freqs": 16, "transform.n_frames": 8, "transform.fmax": 32}


def without_baseline(windows):
    return {"eeg": windows, "baseline": np.zeros((*windows.shape[:2], 41), np.float32)}


def in_torch(run, windows):
    with torch.no_grad():
        probabilities = run.load_model(0)(torch.from_numpy(windows)).numpy()
    return Decision.model_validate(run.metrics["folds"][0]["decision"]).calibrated(probabilities)


def one_layer(n_planes, n_freqs, n_frames, n_classes):
    return nn.Sequential(nn.Flatten(), nn.Linear(n_planes * n_freqs * n_frames, n_classes))


def assert_exports(module, path):
    """Batch normalisation first learns the size of its inputs, or the probabilities would all be 0 or 1."""
    windows = torch.tensor(noise(30, 5, 128) * np.geomspace(0.3, 3, 30)[:, None], dtype=torch.float32).reshape(6, 5, -1)
    with torch.no_grad():
        for layer in module.modules():
            if isinstance(layer, nn.BatchNorm1d | nn.BatchNorm2d):
                layer.momentum = 1
        module.train()(windows)
        expected = module.eval()(windows).diff(dim=1).numpy()
    inputs = without_baseline(windows.numpy()) if module.config.baseline_bins else {"eeg": windows.numpy()}
    (probabilities,) = onnxruntime.InferenceSession(ictal.export(module, path)).run(None, inputs)
    np.testing.assert_allclose(np.diff(np.log(probabilities)), expected, atol=np.ptp(expected) / 50)


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [{"transform": "cwt", "model.amplitude_head": 0.5}, {"transform": "rstft", "image.pooling": "per_channel"}],
    ids=lambda settings: settings["transform"],
)
def test_every_transform_exports(tmp_path, settings):
    assert_exports(ictal.Classifier(PLAIN | settings, one_layer), tmp_path / "m.onnx")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["resnet50", "alexnet", "vgg16", "squeezenet"])
def test_every_stock_network_exports(tmp_path, name):
    """Without its repeated blocks and its widest layers, which add only time."""
    module = ictal.Classifier(PLAIN | {"transform": "stft", "model": name})
    stock = module.model.network[1].network
    if name == "resnet50":
        stock.layer1, stock.layer2, stock.layer3, stock.layer4 = (getattr(stock, f"layer{n}")[:1] for n in (1, 2, 3, 4))
    elif name != "squeezenet":
        stock.classifier = nn.Linear(next(stock.classifier.parameters()).shape[1], 2)
    for layer in stock.modules():
        if isinstance(layer, nn.Conv2d):  # or little of the input reaches the logits
            nn.init.kaiming_normal_(layer.weight)
    assert_exports(module, tmp_path / "m.onnx")


@needs_real_eeg
def test_onnx_matches_torch_on_real_windows(run, model):
    recording = max(ictal.read(SHARED / "chbmit-clips/sub-chb05"), key=lambda r: r.duration_s)
    cutter = WindowCutter(recording, run.config.signal, run.config.windows)
    windows = np.concatenate(list(cutter.batches(cutter.grid()[0])))
    (probabilities,) = onnxruntime.InferenceSession(model).run(None, without_baseline(windows))
    np.testing.assert_allclose(probabilities, in_torch(run, windows), atol=1e-3)
    assert np.ptp(probabilities[:, 1]) > 0.01


def test_the_file_describes_itself_and_not_the_machine(model):
    session = onnxruntime.InferenceSession(model)
    facts = {key: json.loads(value) for key, value in session.get_modelmeta().custom_metadata_map.items()}
    assert (facts["format_version"], facts["sfreq"], facts["n_times"], len(facts["montage"])) == (6, 128, 640, 18)
    assert {"filters", "classes", "threshold", "postprocessing", "provenance"} <= set(facts)
    assert session.get_inputs()[0].shape == ["batch", "channels", 640]
    assert str(ROOT).encode() not in model.read_bytes() and b"site-packages" not in model.read_bytes()


def test_zeros_stand_for_no_baseline(run, model):
    session = onnxruntime.InferenceSession(model)
    assert [given.name for given in session.get_inputs()] == ["eeg", "baseline"] and len(session.get_outputs()) == 1
    windows = noise(15, 5, 128).reshape(3, 5, -1).astype(np.float32)
    (with_none,) = session.run(None, {"eeg": windows, "baseline": np.zeros((3, 5, 41), np.float32)})
    (with_one,) = session.run(None, {"eeg": windows, "baseline": np.ones((3, 5, 41), np.float32)})
    np.testing.assert_allclose(with_none, in_torch(run, windows), atol=1e-3)
    assert not np.allclose(with_none, with_one)


def test_the_graph_suits_cuda_and_tensorrt(model, monkeypatch):
    graph = onnx.load(model).graph
    operators = {node.op_type for node in graph.node}
    assert not {name for name in operators if "Sequence" in name} | operators & {"Loop", "If", "Scan", "NonZero"}
    assert {node.domain for node in graph.node} == {""}
    assert onnx.TensorProto.DOUBLE not in {tensor.data_type for tensor in graph.initializer}
    monkeypatch.setattr(
        onnxruntime, "get_available_providers", lambda: ["CUDAExecutionProvider", "CPUExecutionProvider"]
    )
    loaded = []
    monkeypatch.setattr(onnxruntime, "preload_dlls", lambda: loaded.append("CUDA's libraries"))
    monkeypatch.setattr(onnxruntime, "InferenceSession", lambda *_, providers: providers)
    assert open_session(b"")[0] == ("CUDAExecutionProvider", {"use_tf32": "0"}) and loaded


@pytest.mark.slow
def test_the_network_alone(run, tmp_path):
    path = ictal.export(run, tmp_path / "m.onnx", images=True)
    session = onnxruntime.InferenceSession(path)
    network, eeg = run.load_model(0), torch.tensor(noise(3 * 18, 5, 128), dtype=torch.float32).reshape(3, 18, -1)
    decision = Decision.model_validate(run.metrics["folds"][0]["decision"])
    with torch.no_grad():
        images, expected = network.planes(eeg).numpy(), decision.calibrated(network(eeg).numpy())
    np.testing.assert_allclose(session.run(None, {"images": images})[0], expected, atol=1e-3)
    eeg = torch.tensor(noise(18, 5, 128), dtype=torch.float32)[None]
    (probabilities,) = session.run(None, {"images": run.load_model(0).planes(eeg).numpy()})
    np.testing.assert_allclose(probabilities, in_torch(run, eeg.numpy()), atol=1e-3)
    with pytest.raises(ictal.IctalError, match="takes images"):
        ictal.Detector(path)


def test_a_mismatch_fails_loudly_and_writes_nothing(run, model, tmp_path, monkeypatch):
    def convert_then_drift(exported, *arguments, **options):
        exported.intercept += 0.5
        return onnx.load(model)

    monkeypatch.setattr(conversion, "convert", convert_then_drift)
    with pytest.raises(ictal.IctalError, match="torch differ by"):
        ictal.export(run, tmp_path / "m.onnx", fold=0)
    assert not list(tmp_path.iterdir())


def test_the_check_sees_a_mismatch_where_probabilities_are_near_zero(run, model, tmp_path, monkeypatch):
    def convert_then_drift(exported, *arguments, **options):
        proto = convert(exported, *arguments, **options)
        exported.intercept -= 1
        return proto

    module = ictal.Classifier.load_from_checkpoint(run.path / "folds/0/model.ckpt")
    module.card.decision.intercept = -20
    convert = conversion.convert
    monkeypatch.setattr(conversion, "convert", convert_then_drift)
    with pytest.raises(ictal.IctalError, match="logits of ONNX Runtime and torch differ"):
        ictal.export(module, tmp_path / "m.onnx")


def test_the_graph_is_clean_and_still_holds_the_weights(run, model, tmp_path, monkeypatch):
    graph = onnx.load(model).graph
    stored = {tensor.name for tensor in graph.initializer}
    assert not {"BatchNormalization", "Constant", "Identity"} & {node.op_type for node in graph.node}
    assert not any(set(node.input) <= stored for node in graph.node)
    from_file = ictal.Classifier.load_from_checkpoint(model).model.state_dict()
    for name, tensor in run.load_model(0).state_dict().items():
        if tensor.is_floating_point():
            torch.testing.assert_close(from_file[name], tensor, rtol=1e-6, atol=0)

    monkeypatch.chdir(tmp_path)  # the quantiser writes beside the model, and into the working folder
    quantize_dynamic(shutil.copy(model, "m.onnx"), "int8.onnx", weight_type=QuantType.QUInt8)
    inputs = without_baseline(noise(15, 5, 128).reshape(3, 5, -1).astype(np.float32))
    small, whole = (onnxruntime.InferenceSession(path).run(None, inputs)[0] for path in ("int8.onnx", model))
    np.testing.assert_allclose(small, whole, atol=0.1)


@pytest.mark.parametrize("kind", ["detector", "older detector"])
def test_the_baseline_is_required_and_the_card_stands_beside_the_file(kind, models, tmp_path, refused):
    path = ictal.export(models[kind], tmp_path / "m.onnx", threshold=0.25)
    session = onnxruntime.InferenceSession(path)
    assert [given.name for given in session.get_inputs()] == ["eeg", "baseline"]
    card = json.loads((tmp_path / "m.json").read_text())
    inputs = {"eeg": np.random.default_rng(0).normal(0, 30, (2, 3, card["n_times"])).astype(np.float32)}
    inputs["baseline"] = np.ones((2, 3, card["baseline_bins"]), np.float32)
    np.testing.assert_allclose(session.run(None, inputs), onnxruntime.InferenceSession(models[kind]).run(None, inputs))
    assert card["threshold"] == card["ictal"]["decision"]["threshold"] == ictal.Detector(path).threshold == 0.25

    path.unlink()
    ictal.export(models[kind], path)
    assert json.loads((tmp_path / "m.json.outdated").read_text()) == card
    (tmp_path / "mine.json").write_text("{}")
    assert "mine.json: already exists" in refused("export", models[kind], "--to", tmp_path / "mine.onnx")
