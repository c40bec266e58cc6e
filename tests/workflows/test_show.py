"""A config's images: as the tensor that its network sees, and in `ictal show`'s picture."""

import numpy as np
import pytest
import torch
from helpers import TINY

import ictal
from ictal.cli import main

ELECTRODES = ["F3", "Fp1", "F7", "T3", "T5"]


def with_a_rhythm():
    """Noise, with 12 Hz at T5 from the 120th second on."""
    eeg = np.random.default_rng(0).normal(0, 10, (5, 150 * 256))
    eeg[4, 120 * 256 :] += 80 * np.sin(2 * np.pi * 12 * np.arange(30 * 256) / 256)
    return ictal.Recording.from_array(eeg, 256, ELECTRODES)


def strongest_hertz(axes):
    row = axes.images[0].get_array().mean(axis=1).argmax() + 0.5
    return np.interp(row, axes.get_yticks(), [float(label.get_text()) for label in axes.get_yticklabels()])


@pytest.mark.parametrize(
    ("settings", "first_layer", "n_axes"),
    [({}, "encoder", 5), ({"image.scaling": "relative"}, "encoder", 5), ({"model.encoder": []}, "network", 4)],
)
def test_images_are_what_the_network_is_given(cohort, settings, first_layer, n_axes):
    data = ictal.DataModule("detection", cohort, folds=2, overrides=TINY)
    data.prepare_data()
    data.setup("fit")
    batch = next(iter(data.val_dataloader()))
    module = ictal.Classifier("detection", overrides=TINY | settings).eval()
    given = []
    getattr(module.model, first_layer).register_forward_pre_hook(lambda _, inputs: given.append(inputs[0]))

    eeg, _ = batch
    assert torch.equal(module(batch), module(eeg, batch.baselines))
    assert not torch.equal(module(batch), module(eeg))
    images = module.images(batch)
    assert torch.equal(images, given[0]) and torch.equal(images, module.images(eeg, batch.baselines))
    assert images.ndim == n_axes
    assert images.shape[-3:] == (len(module.plane_names), len(module.freqs), len(module.times))


@pytest.mark.parametrize("config", ["detection", "paper-detection", "bandpower"])
def test_the_picture_has_the_rhythm_at_its_hertz_and_seconds(config):
    figure = ictal.show(with_a_rhythm(), at=126, config=config)
    axes = next(axes for axes in figure.axes if axes.images)
    assert axes.get_title().endswith("T7-P7")
    start_s, end_s = axes.get_xlim()
    assert 120 <= start_s <= 126 < end_s and figure.axes[0].get_xlim() == (start_s, end_s)
    assert strongest_hertz(axes) == pytest.approx(12, abs=1)


def test_each_plane_beside_a_cwt_has_its_own_hertz():
    figure = ictal.show(with_a_rhythm(), at=126, overrides={"transform": "cwt"})
    drawn = {axes.get_title(): axes for axes in figure.axes}
    module = ictal.Classifier("detection", overrides={"transform": "cwt", "model.encoder": []})
    images = module.images(50 * np.sin(2 * np.pi * 12 * np.arange(1280) / 128)[None, None])
    for name in ("cwt", "stft"):
        assert strongest_hertz(drawn[f"{name}: T7-P7"]) == pytest.approx(12, abs=2)
        plane = module.plane_names.index(f"maximum {name}")
        assert module.plane_freqs[plane, images[0, plane].mean(dim=1).argmax()] == pytest.approx(12, abs=1)
    with pytest.raises(ictal.IctalError, match=r"Give \[batch, channels, samples\]"):
        module.images(torch.zeros(18, 1280))


def test_a_burst_is_drawn_at_its_second_and_missing_channels_set_no_gain():
    eeg = np.random.default_rng(0).normal(0, 10, (5, 20 * 256))
    eeg[4, 4 * 256 : 6 * 256] += 200 * np.sin(2 * np.pi * 12 * np.arange(2 * 256) / 256)
    figure = ictal.show(ictal.Recording.from_array(eeg, 256, ELECTRODES), channel="T3-T5")
    assert float(figure.axes[0].get_title("right").split()[0]) > 40
    (image,) = next(axes for axes in figure.axes if axes.get_title() == "stft: T7-P7").images
    power = np.exp(image.get_array()).sum(axis=0)
    edges_s = np.linspace(*image.get_extent()[:2], len(power) + 1)
    assert np.average((edges_s[1:] + edges_s[:-1]) / 2, weights=power) == pytest.approx(5, abs=0.05)


def test_a_configs_classes_and_patients_do_not_bear_on_the_picture():
    of_a_run = {"split.test_patients": "a", "data.exclude": "b", "data.table": "gone.csv"}
    assert ictal.show(with_a_rhythm(), config="bonn-rstft", overrides=of_a_run).axes[1].images


def test_the_command_writes_a_picture_and_replaces_none(cohort, tmp_path, refused):
    words = ["show", str(min(cohort.rglob("*.edf"))), "--to", str(tmp_path / "picture.png")]
    assert "has no window at 500 s" in refused(*words, "--at", "500")
    assert "Choose from FP1-F7" in refused(*words, "--channel", "Cz")
    assert main([*words, "--at", "60"]) == 0
    assert (tmp_path / "picture.png").read_bytes().startswith(b"\x89PNG")
    assert "already exists" in refused(*words)
