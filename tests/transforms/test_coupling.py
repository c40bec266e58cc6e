import numpy as np
import pytest
import torch
from helpers import noise
from scipy.signal import stft

import ictal
from ictal.transforms import SST, STFT
from ictal.transforms.coupling import BAND_EDGES_HZ, BandCoupling
from ictal.transforms.planes import Planes

TIMES = np.arange(1280) / 256


def coupling(channels):
    return BandCoupling(256, 1280)(torch.tensor(np.array(channels), dtype=torch.float32)[None])[0].numpy()


def test_it_is_the_published_measure():
    eeg = noise(4, 5)
    centred = eeg - eeg.mean(axis=1, keepdims=True)
    spectra = stft(centred, window="hann", nperseg=256, noverlap=192, boundary="even")[2]
    phases = spectra / abs(spectra)
    coherency = np.array([(phases[a] * phases[b].conj()).mean(axis=1) for a in range(4) for b in range(a)])
    lagged = (abs(coherency.imag) / np.sqrt((1 - coherency.real**2).clip(min=0.01))).mean(axis=0)
    expected = [band.mean() for band in np.split(lagged, BAND_EDGES_HZ)[1:-1]]
    np.testing.assert_allclose(coupling(eeg), expected, atol=1e-4)


def test_a_travelling_rhythm_counts_and_a_shared_one_does_not():
    def rhythm(lag):
        return noise(3, 5) + 60 * np.sin(2 * np.pi * 5 * TIMES + lag * np.arange(3)[:, None])

    travelling, shared = coupling(rhythm(1)), coupling(rhythm(0))
    assert travelling.argmax() == 2 and travelling[2] > 0.7 and shared[2] < 0.35


def test_gain_polarity_offset_and_bad_channels_do_not_matter():
    eeg = noise(3, 5)
    changed = [*(eeg * [[0.1], [-1], [20]] + 500), np.full(1280, 123.4), np.full(1280, np.nan)]
    np.testing.assert_allclose(coupling(changed), coupling(eeg), atol=1e-3)
    assert not coupling(changed[2:]).any()


@pytest.mark.parametrize(("sfreq", "n_times", "n_bands"), [(8, 8, 2), (50, 50, 7), (173.61, 4097, 8), (2048, 8, 8)])
def test_any_rate_and_length(sfreq, n_times, n_bands):
    values = BandCoupling(sfreq, n_times)(torch.tensor(noise(3, 1, n_times), dtype=torch.float32)[None])
    assert values.shape == (1, n_bands) and ((values >= 0) & (values <= 1)).all()


def plane(channels, **settings):
    planes = Planes(ictal.load_config("prediction", {"signal.sfreq": 256} | settings))
    return planes(torch.tensor(np.array(channels), dtype=torch.float32)[None])[0, :, -1].numpy()


def test_the_plane_is_each_channels_mean_with_the_others_in_each_half():
    eeg = noise(4, 10)
    centred = eeg - eeg.mean(axis=1, keepdims=True)
    spectra = stft(centred, window="hann", nperseg=256, noverlap=192, boundary="even")[2][:, 1:40, :40]
    phases = (spectra / abs(spectra)).reshape(4, 39, 2, 20)
    coherency = (phases[:, None] * phases.conj()).mean(axis=-1)
    lagged = abs(coherency.imag) / np.sqrt((1 - coherency.real**2).clip(min=0.01))
    found = plane([*eeg, np.zeros(2560)])
    np.testing.assert_allclose(found[:4], (lagged.sum(axis=1) / 3).repeat(20, axis=-1), atol=1e-3)
    assert not found[4].any() and not plane(eeg[:1]).any()


@pytest.mark.parametrize("engine", ["torch", "ssqueezepy"])
def test_planes_that_share_their_frames_equal_the_transforms_alone(engine):
    config, eeg = ictal.load_config("prediction"), torch.tensor(noise(3, 10, 128), dtype=torch.float32)
    eeg -= eeg.mean(dim=1, keepdim=True)
    grid = config.transform.model_dump(include={"fmin", "fmax", "n_freqs", "n_frames", "oversampling"})
    alone = [kind(128, 1280, taper_s=taper_s, **grid)(eeg) for kind, taper_s in ((SST, 1), (STFT, 1), (STFT, 0.25))]
    images = Planes(config, engine)(eeg[None])[0]
    for at, power in enumerate(alone):
        assert (images[:, at].exp() - config.image.floor - power).abs().sum() / power.sum() < 1e-3
    torch.testing.assert_close(images[:, 3], Planes(config)(eeg[None])[0, :, 3], atol=1e-3, rtol=0)
