"""Random changes to a training batch's signal, on its own device, so that the amplifier says little about the class."""

import torch
from torch import Tensor

from ictal.config.schema import AugmentConfig, Config
from ictal.training import artefacts
from ictal.training.artefacts import Draws

_UPSAMPLING = 3  # before a stretch, whose straight lines between samples would otherwise damp the fast bands
_TILT_PIVOT_HZ = 8
_TARGET_DISTURBANCE = 0.5  # seizures bring muscle and movement of their own, so they are given less


def _size(eeg: Tensor) -> Tensor:
    """`[windows, 1, 1]`: the mean deviation of the usable channels."""
    spreads = eeg.square().mean(dim=2, keepdim=True).sqrt()
    return spreads.sum(dim=1, keepdim=True) / (spreads > 0).sum(dim=1, keepdim=True).clamp(min=1)


def _mixed(eeg: Tensor, labels: Tensor, share: float, draws: Draws) -> Tensor:
    """Another window's background, added to windows of every class."""
    is_donor = (labels == 0) & ~torch.eye(len(labels), dtype=torch.bool, device=eeg.device)
    donors = (torch.rand(is_donor.shape, device=eeg.device) * is_donor).argmax(dim=1)
    wanted = draws.chance(share) * is_donor.any(dim=1)[:, None, None] * draws.uniform(0.2, 0.9) * _size(eeg)
    return eeg + eeg[donors] * wanted / _size(eeg)[donors].clamp(min=1e-3)


def _some_channels(eeg: Tensor, usable: Tensor, least: int, most: int) -> tuple[Tensor, Tensor]:
    """Random usable channels. Every batch holds the whole range of counts, so that its statistics stay alike."""
    counts = torch.linspace(least, most + 0.99, len(eeg), device=eeg.device).floor()[
        torch.randperm(len(eeg), device=eeg.device)
    ]
    picks = (torch.rand(usable.shape, device=eeg.device) + usable).argsort(dim=1, descending=True)[:, :most]
    kept = usable.gather(1, picks) & (torch.arange(picks.shape[1], device=eeg.device) < counts[:, None])
    return eeg.gather(1, picks[..., None].expand(-1, -1, eeg.shape[2])), kept


def _response(tilt: float, draws: Draws) -> Tensor:
    """Another amplifier's: a slope across frequencies, and a low-pass between 25 and 75 Hz."""
    slope = (draws.freqs.clamp(min=0.5) / _TILT_PIVOT_HZ) ** (tilt * draws.normal())
    return slope / (1 + (draws.freqs / draws.uniform(25, 75)) ** 8).sqrt()


def _mirrored(places: Tensor, last: Tensor | float) -> Tensor:
    return last - (places.abs() % (2 * last) - last).abs()


def _replayed(eeg: Tensor, settings: AugmentConfig, draws: Draws) -> Tensor:
    """Filtered, then played faster or slower; or cut short and mirrored, as a short recording is."""
    n_times = draws.n_times
    ramp = torch.linspace(0, 1, n_times, device=eeg.device) * (eeg[..., -1:] - eeg[..., :1])  # or the ends would ring
    spectra = torch.fft.rfft(eeg - ramp) * (_response(settings.filters, draws) if settings.filters else 1)
    fine = torch.fft.irfft(spectra, _UPSAMPLING * n_times) * _UPSAMPLING
    rate = draws.uniform(-settings.stretch, settings.stretch).exp()
    places = torch.arange(n_times, device=eeg.device) * rate + draws.uniform(0, 1) * n_times * (1 - rate)
    last = torch.where(draws.chance(settings.shorten), draws.uniform(0.2, 1), 1) * (n_times - 1)
    places = (_mirrored(places, last) * _UPSAMPLING).expand_as(eeg)
    return torch.lerp(fine.gather(2, places.long()), fine.gather(2, places.long() + 1), places.frac())


def _disturbances(settings: AugmentConfig, scale: Tensor, draws: Draws) -> Tensor | int:
    shares = {
        artefacts.drift: settings.artefacts,
        artefacts.movement: settings.artefacts / 2,
        artefacts.muscle: settings.artefacts / 3,
        artefacts.steady_rhythm: settings.rhythms,
    }
    return sum(make(draws) * draws.chance(share * scale) for make, share in shares.items() if share)


def augment_signal(eeg: Tensor, labels: Tensor, config: Config) -> Tensor:
    """`[windows, channels, samples]` microvolts to the same, perhaps with fewer channels. Flat ones stay flat."""
    settings, has_background = config.augment, config.task.name in ("detection", "prediction")
    usable = eeg.amax(dim=2) > eeg.amin(dim=2)
    eeg = (eeg - eeg.mean(dim=2, keepdim=True)) * usable[..., None]
    size = _size(eeg)
    if settings.mix and has_background:
        eeg = _mixed(eeg, labels, settings.mix, Draws(eeg, config.signal.sfreq))
    if settings.channels:
        eeg, usable = _some_channels(eeg, usable, *sorted(settings.channels))
    draws = Draws(eeg, config.signal.sfreq)
    if settings.filters or settings.stretch or settings.shorten:
        eeg = _replayed(eeg, settings, draws)
    is_seizure = (labels > 0)[:, None, None] & (config.task.name == "detection")
    eeg = eeg + size * _disturbances(settings, torch.where(is_seizure, _TARGET_DISTURBANCE, 1.0), draws)
    gain = torch.exp(settings.amplitude * (draws.normal() + draws.normal(draws.n_chans) / 6))
    return eeg * gain * usable[..., None]
