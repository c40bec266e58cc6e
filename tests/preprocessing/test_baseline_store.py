"""Which baseline a training window gets."""

import numpy as np
import pytest
import torch
from helpers import noise

import ictal
from ictal.augment.signal import augment_signal
from ictal.preprocessing.baseline import amplitude_spectra

PAIRS = ["FP1-F7", "F7-T7", "T7-P7", "P7-O1"]
NOISE_LEVEL = 30 * (6 / 128) ** 0.5  # the spectrum of white noise of 30 µV


def made(patient, seconds, gain, seizures):
    samples = noise(4, seconds, 128, seed=round(10 * gain)) * gain
    name = f"{patient}{gain}"
    return ictal.Recording.from_array(samples, 128, PAIRS, name=name, patient=patient, seizures=seizures)


@pytest.fixture(scope="module")
def drawn():
    """Each training window, with the gain of the recording that its baseline comes from; 0 for none."""
    recordings = [
        made("clips", 100, 1, [(0, 40)]),
        made("clips", 100, 3, [(0, 40)]),
        made("whole", 700, 0.5, [(600, 640)]),
        made("whole", 100, 2, []),
    ]
    data = ictal.DataModule("detection", recordings, split="all", overrides={"split.validation": 0})
    rows = data.fold.train
    baselines = data.train_dataloader().dataset[np.arange(len(rows))].baselines.numpy()
    gains = baselines[:, :4, 5:35].mean(axis=(1, 2)) / NOISE_LEVEL
    return data.windows.describe(rows).assign(gain=(2 * gains).round() / 2)


def test_clips_of_both_classes_borrow_from_their_patients_other_clips(drawn):
    for label in ("seizure", "background"):
        windows = drawn[(drawn["recording"] == "clips1") & (drawn["label"] == label)]
        assert 0.65 < (windows["gain"] == 3).mean() < 1 and set(windows["gain"]) <= {0, 1, 3}


def test_whole_recordings_keep_their_real_past(drawn):
    windows = drawn[drawn["recording"] == "whole0.5"]
    assert (windows["gain"] == np.where(windows["start_s"] < 30, 0, 0.5)).all()


def test_augmentation_changes_a_baseline_as_it_changes_the_signal():
    torch.manual_seed(0)
    eeg = torch.tensor(noise(200 * 4, 10, 128), dtype=torch.float32).reshape(200, 4, -1)
    config = ictal.load_config(
        {
            "signal.sfreq": 128,
            "transform.with_baseline": True,
            "augment": {"amplitude": 0.6, "filters": 0.3, "mix": 0.5},
        }
    )
    changed, baselines = augment_signal([eeg, torch.full((200, 4, 41), NOISE_LEVEL)], torch.arange(200) % 2, config)
    has_one = baselines.any(dim=2).numpy()
    ratios = amplitude_spectra(changed.numpy(), 128, 41)[has_one] / baselines.numpy()[has_one]
    assert 0.7 < has_one.mean() < 0.85 and changed.std(dim=(1, 2)).log().std() > 0.5
    assert np.abs(np.log(ratios[:, 4:20].mean(axis=1))).mean() < 0.1
