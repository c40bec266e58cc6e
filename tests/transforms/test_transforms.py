import numpy as np
import pytest
import torch
from helpers import SHARED, needs_real_eeg, noise

import ictal
from ictal.config.schema import SignalConfig, WindowsConfig
from ictal.preprocessing.timeline import WindowCutter
from ictal.transforms import CWT, RSTFT, SST, STFT

T = np.arange(1280) / 256
CASES = [
    (SST, 1280, {}),
    (SST, 256, {}),
    (SST, 1280, {"taper": "hamming"}),
    (SST, 1280, {"freq_scale": "log", "fmax": 40, "n_freqs": 48, "n_frames": 32}),
    (SST, 1000, {"fmin": 2, "fmax": 128, "n_frames": 30}),
    (STFT, 1280, {}),
    (STFT, 256, {"taper": "hamming"}),
    (CWT, 1280, {}),
    (CWT, 256, {}),
]


def engine_error(kind, signals, **options):
    ours, reference = (kind(256.0, signals.shape[-1], engine=e, **options)(signals) for e in ("torch", "ssqueezepy"))
    return float((ours - reference).abs().sum() / reference.sum())


@needs_real_eeg
@pytest.mark.parametrize(("kind", "n_times", "options"), CASES)
def test_engines_agree_on_real_eeg(kind, n_times, options):
    cutter = WindowCutter(ictal.read(SHARED / "chbmit-clips/sub-chb02")[0], SignalConfig(), WindowsConfig())
    signals = torch.from_numpy(next(cutter.batches(np.array([0, 2560]))))[..., :n_times]
    assert engine_error(kind, signals, **options) < (1e-4 if kind is CWT else 1e-3)


@pytest.mark.parametrize("kind", [SST, STFT, CWT])
def test_engines_agree_on_simulated_eeg(kind):
    threads = torch.get_num_threads()
    assert engine_error(kind, torch.tensor(noise(4, 5)).cumsum(dim=1) / 5) < 1e-3
    assert torch.get_num_threads() == threads


@pytest.mark.parametrize("engine", ["torch", "ssqueezepy"])
@pytest.mark.parametrize("kind", [SST, STFT, CWT])
def test_a_tone_has_its_frequency_and_its_squared_amplitude(kind, engine):
    transform = kind(sfreq=256.0, n_times=1280, engine=engine)
    power = transform(torch.tensor(3 * np.sin(2 * np.pi * 10 * T)))
    assert power.shape == (128, 128) and transform.times[64] == 2.5
    assert transform.freqs[power[:, 64].argmax()] == pytest.approx(10, abs=0.2)
    assert power[:, 64].max() == pytest.approx(9, rel=0.03)


@pytest.mark.parametrize("kind", [SST, STFT, CWT])
def test_a_chirp_is_followed(kind):
    transform = kind()
    ridge = transform.freqs[transform(torch.tensor(np.sin(2 * np.pi * (8 * T + T**2)))).argmax(dim=0)]
    np.testing.assert_allclose(ridge[16:-16], (8 + 2 * transform.times)[16:-16], atol=0.6)


def test_squeezing_concentrates_a_tone_in_one_bin():
    tone = torch.tensor(np.sin(2 * np.pi * 20.1 * T))
    shares = [float(power.max() / power.sum()) for power in (SST()(tone)[:, 64], STFT()(tone)[:, 64])]
    assert shares[0] > 0.99 and shares[1] < 0.4


@pytest.mark.parametrize("kind", [SST, STFT, CWT, RSTFT])
def test_gradients_and_the_fused_kernel(kind):
    signals = torch.tensor(noise(6, 5), dtype=torch.float32).reshape(2, 3, -1)
    fast, plain = kind()(signals), kind()(signals.requires_grad_())
    assert plain.shape == (2, 3, 128, 128) and (fast - plain).abs().sum() / plain.sum() < 1e-4
    plain.sum().backward()
    assert signals.grad.isfinite().all() and signals.grad.abs().sum() > 0
    assert kind()(torch.zeros(1280)).abs().max() == 0


def test_the_rational_image_at_pole_zero_is_the_stft():
    signals = torch.tensor(noise(2, 5))
    ours, stft = RSTFT(pole=0, n_freqs=64)(signals)[:, 1:], STFT(n_freqs=128)(signals)[:, 2::2]
    torch.testing.assert_close(ours, stft, rtol=1e-3, atol=1e-3)


def test_a_wrong_length_is_refused():
    with pytest.raises(ictal.IctalError, match="takes 1280 samples"):
        SST()(torch.zeros(1000))


class FramePower(torch.nn.Module):
    def __init__(self, n_freqs, n_frames, gain=1.0):
        super().__init__()
        self.shape = n_freqs, n_frames
        self.gain = gain

    def forward(self, signals):
        return (self.gain * signals).unflatten(1, (*self.shape, -1)).square().mean(dim=3)


def test_transform_options_reach_a_custom_transform():
    def logits(eeg, options):
        torch.manual_seed(0)
        transform = {"name": FramePower, "options": options, "n_freqs": 16, "n_frames": 8}
        return ictal.Classifier({"transform": transform, "model": {"repeats": [1, 1, 1, 1]}}).eval()(eeg)

    eeg = torch.tensor(noise(4, 5), dtype=torch.float32)[None]
    amplified = logits(eeg, {"gain": 8})
    assert torch.equal(amplified, logits(8 * eeg, {})) and not torch.allclose(amplified, logits(eeg, {}))
