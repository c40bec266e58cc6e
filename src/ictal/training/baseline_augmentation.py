"""A training batch's baselines `[windows, channels, bins]`, changed along with its signal. Zeros mean none."""

import torch
from torch import Tensor

from ictal.training.artefacts import Draws

# In both classes, so that the network works without a baseline, and a change alone proves nothing.
_NONE_SHARE = 0.2
_STRANGERS_SHARE = 0.1
_OWN_SHARE = 0.125
_CHANNEL_WITHOUT_SHARE = 0.03
_OTHER_GAIN = (0.15, 1.5)


def amplitude_spectra(eeg: Tensor, sfreq: float, bins: int) -> Tensor:
    """`windows.baseline.amplitude_spectra`, on the batch's device."""
    second = round(sfreq)
    n_seconds = eeg.shape[2] // second
    if not n_seconds:
        return eeg.new_zeros(*eeg.shape[:2], bins)
    whole = eeg[..., : n_seconds * second]
    frames = (whole - whole.mean(dim=2, keepdim=True)).unflatten(2, (n_seconds, second))
    taper = torch.hann_window(second, device=eeg.device)
    values = torch.fft.rfft(frames * taper)[..., :bins]
    power = (values.real.square() + values.imag.square()).mean(dim=2)
    return power.sqrt() * (2 / taper.sum())


def with_added(baselines: Tensor, signal: Tensor, sfreq: float) -> Tensor:
    """As if `signal` had been there in the past too."""
    added = amplitude_spectra(signal, sfreq, baselines.shape[2])
    return torch.hypot(baselines, added) * (baselines.amax(dim=2, keepdim=True) > 0)


def stretched(baselines: Tensor, rate: Tensor) -> Tensor:
    """Of a signal that is played `rate` times as fast; `rate` is `[windows, 1, 1]`."""
    last = baselines.shape[2] - 1
    places = (torch.arange(last + 1, device=baselines.device) / rate).clamp(max=last - 1e-3).expand_as(baselines)
    below = places.long()
    return torch.lerp(baselines.gather(2, below), baselines.gather(2, below + 1), places.frac()) / rate.sqrt()


def sometimes_wrong(baselines: Tensor, eeg: Tensor, other_gain_share: float, draws: Draws) -> Tensor:
    """Some windows get none, some another window's, and some their own spectrum, as in a seizure without a past.

    In `other_gain_share` of them the past had another gain, as after a change of settings or a suppression.
    """
    if other_gain_share:
        baselines = baselines * torch.where(draws.chance(other_gain_share), draws.log_uniform(*_OTHER_GAIN), 1.0)
    draw = draws.uniform(0, 1)
    own = amplitude_spectra(eeg, draws.sfreq, baselines.shape[2]) * torch.exp(0.2 * draws.normal())
    baselines = torch.where(draw < _STRANGERS_SHARE, baselines.roll(1, dims=0), baselines)
    baselines = torch.where(draw > 1 - _OWN_SHARE, own, baselines)
    has_none = (draw >= _STRANGERS_SHARE) & (draw < _STRANGERS_SHARE + _NONE_SHARE)
    return baselines * ~(has_none | draws.chance(_CHANNEL_WITHOUT_SHARE, draws.n_chans))
