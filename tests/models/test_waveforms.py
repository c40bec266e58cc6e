"""Networks on the signal itself, on the same path as those on images."""

import json

import numpy as np
import onnxruntime
import pytest
import torch
from helpers import TINY, noise
from torch import nn

import ictal
from ictal.augment.signal import augment_signal

pytestmark = pytest.mark.usefixtures("without_report")
WAVEFORM = TINY | {"model.input": "waveform"}


class Small(nn.Sequential):
    def __init__(self, n_chans, n_outputs, sfreq):
        taps = round(sfreq / 8)
        super().__init__(nn.Conv1d(n_chans, n_outputs, taps), nn.ELU(), nn.AdaptiveAvgPool1d(1), nn.Flatten())


@pytest.fixture(scope="module")
def eegnet(once, cohort):
    def build(path):
        settings = TINY | {"model.name": "braindecode/EEGNet"}
        run = ictal.evaluate("detection", cohort, path / "run", folds=2, fold=0, overrides=settings)
        ictal.export(run, path / "model.onnx", fold=0)

    return once("eegnet", build)


@pytest.mark.slow
def test_braindecodes_network_has_our_folds_and_its_file_gives_the_runs_scores(eegnet, run, cohort):
    own = ictal.Run(eegnet / "run")
    assert own.metrics["folds"][0]["test_patients"] == run.metrics["folds"][0]["test_patients"]
    name, rows = next(iter(own.predictions.groupby("recording")))
    found = ictal.Detector(eegnet / "model.onnx").run(cohort / name)
    assert [window.score for window in found.scores] == pytest.approx(rows["score"].tolist(), abs=1e-4)
    assert np.ptp(rows["score"]) > 1e-3


def test_a_missing_channel_is_zeros_in_its_place_and_the_file_says_so(eegnet, cohort):
    session = onnxruntime.InferenceSession(eegnet / "model.onnx")
    about = {key: json.loads(value) for key, value in session.get_modelmeta().custom_metadata_map.items()}
    assert about["missing_channels"] == "zeros" and session.get_inputs()[0].shape == ["batch", 18, 640]

    pairs, samples = ["T8-P8", "FP1-F7", "CZ-PZ", "F3-C3"], noise(4, 5, 128)
    placed = np.zeros((1, 18, 640), np.float32)
    placed[0, [about["montage"].index(pair) for pair in pairs]] = samples
    expected = session.run(None, {"eeg": placed})[0][0, 1]
    for channels in (None, pairs):
        detector = ictal.Detector(eegnet / "model.onnx", channels=channels)
        (window,) = detector.run(ictal.Recording.from_array(samples, 128, pairs)).scores
        assert window.score == pytest.approx(expected, abs=1e-5)
    with pytest.raises(ictal.IctalError, match="which lacks FP1-C3"):
        ictal.Detector(eegnet / "model.onnx", channels=["Fp1-C3", "F3-C3"])
    with pytest.raises(ictal.IctalError, match="Drop --images"):
        ictal.export(eegnet / "run", eegnet / "images.onnx", images=True)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ShallowFBCSPNet", "Deep4Net", "EEGConformer"])
def test_the_other_usual_networks_train_and_export(name, tmp_path):
    module = ictal.Classifier("detection", overrides={"model.name": f"braindecode/{name}"})
    eeg = 30 * torch.randn(2, 18, 1280)
    module.loss([eeg, torch.tensor([0, 1])]).backward()
    session = onnxruntime.InferenceSession(ictal.export(module, tmp_path / "m.onnx"))
    expected = module.eval()(eeg).softmax(dim=1).detach()
    np.testing.assert_allclose(session.run(None, {"eeg": eeg.numpy()})[0], expected, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "settings", "advice"),
    [
        ("CBraMod", {"model.options.n_layer": 1}, "--signal.sfreq 200"),
        ("Labram", {"model.options.num_layers": 1}, "--model.name braindecode/InterpolatedLaBraM --signal.sfreq 200"),
        ("ShallowFBCSPNet", {"windows.length_s": 0.25}, "--windows.length_s 4"),
    ],
)
def test_a_network_that_needs_other_windows_says_which_keys_to_set(name, settings, advice):
    with pytest.raises(ictal.IctalError, match=f"cannot take 18 channels of .* It runs with {advice}.$"):
        ictal.Classifier("detection", overrides={"model.name": f"braindecode/{name}"} | settings)


def test_a_network_of_ones_own_is_built_for_the_datas_channels(cohort, tmp_path):
    settings = WAVEFORM | {"signal.channels": "any"}
    run = ictal.evaluate("detection", cohort, tmp_path / "run", folds=2, fold=0, network=Small, overrides=settings)
    assert run.load_model().network[0].weight.shape == (2, 19, 16)
    assert ictal.DataModule("detection", cohort, overrides=WAVEFORM).input_shape == (18, 640)


def test_augmentation_leaves_each_channel_in_its_place():
    config = ictal.load_config({"model.input": "waveform", "augment.channels": [4, 10]})
    eeg = torch.randn(64, 18, 100)
    (changed,) = augment_signal([eeg], torch.arange(64) % 2, config)
    is_kept = changed.any(dim=2)
    assert set(is_kept.sum(dim=1).tolist()) == set(range(4, 19))
    torch.testing.assert_close(changed[is_kept], (eeg - eeg.mean(dim=2, keepdim=True))[is_kept])


@pytest.mark.parametrize(
    ("settings", "network", "message"),
    [
        ({}, None, "modified_resnet50 takes images"),
        ({"model.name": "braindecode/EEGnet"}, None, "Did you mean 'EEGNet'"),
        ({}, nn.Linear(3, 2), r"\[batch, 18, 640\] to \[batch, 2\]"),
    ],
)
def test_what_cannot_take_a_waveform_is_refused(settings, network, message):
    with pytest.raises(ictal.IctalError, match=message):
        ictal.Classifier("detection", network, overrides=WAVEFORM | settings)


def test_a_network_that_asks_is_told_where_its_channels_lie():
    told = []

    def network(chs_info, n_times):
        told.extend(chs_info)
        return torch.nn.Sequential(torch.nn.Flatten(), torch.nn.Linear(len(chs_info) * n_times, 2))

    ictal.Classifier("detection", network, overrides={"model.input": "waveform"})
    across = {channel["ch_name"]: channel["loc"][0] for channel in told}
    assert len(told) == 18 and across["F7-T7"] < across["F3-C3"] < 0 < across["F8-T8"]
