"""Random changes to a training batch's signal and baselines, on its own device, so that the amplifier says little.

Baselines are `[windows, channels, bins]`, and zeros mean none.
"""

import math

import torch
from torch import Tensor

from ictal.config.schema import AugmentConfig, Config
from ictal.training.augmentation import artefacts, textbook
from ictal.training.augmentation.artefacts import Draws

# In both classes, so that the network works without a baseline, and a change alone proves nothing.
_NONE_SHARE = 0.2
_STRANGERS_SHARE = 0.1
_OWN_SHARE = 0.125
_CHANNEL_WITHOUT_SHARE = 0.03
_OTHER_GAIN = (0.15, 1.5)
_UPSAMPLING = 3  # before a stretch, whose straight lines between samples would otherwise damp the fast bands
_TILT_PIVOT_HZ = 8
_TARGET_DISTURBANCE = 0.5  # seizures bring muscle and movement of their own, so they are given less
_LASTING_DISTURBANCE = 0.3  # the share that was there in the past too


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


def _size(eeg: Tensor) -> Tensor:
    """`[windows, 1, 1]`: the mean deviation of the usable channels."""
    spreads = eeg.square().mean(dim=2, keepdim=True).sqrt()
    return spreads.sum(dim=1, keepdim=True) / (spreads > 0).sum(dim=1, keepdim=True).clamp(min=1)


def _donors(labels: Tensor) -> tuple[Tensor, Tensor]:
    """For each window: the place of another that is background, and whether there is any."""
    is_donor = (labels == 0) & ~torch.eye(len(labels), dtype=torch.bool, device=labels.device)
    donors = (torch.rand(is_donor.shape, device=labels.device) * is_donor).argmax(dim=1)
    return donors, is_donor.any(dim=1)


def _other_background(eeg: Tensor, labels: Tensor, share: float, draws: Draws) -> Tensor:
    """Another window's, to be added to windows of every class."""
    donors, has_donor = _donors(labels)
    is_mixed = draws.chance(share) * has_donor[:, None, None]
    sizes = _size(eeg)
    wanted = is_mixed * draws.uniform(0.2, 0.9) * sizes
    return eeg[donors] * (wanted / sizes[donors].clamp(min=1e-3))


def _some_channels(usable: Tensor, least: int, most: int) -> tuple[Tensor, Tensor]:
    """The places `[windows, most]` of random channels, and which of them to use.

    Every batch holds the whole range of counts, so that its statistics stay alike.
    """
    device = usable.device
    counts = torch.linspace(least, most + 0.99, len(usable), device=device).floor()
    counts = counts[torch.rand(len(usable), device=device).argsort()]
    usable_first = (torch.rand(usable.shape, device=device) + usable).argsort(dim=1, descending=True)
    picks = usable_first[:, :most]
    is_within_count = torch.arange(picks.shape[1], device=device) < counts[:, None]
    return picks, usable.gather(1, picks) & is_within_count


def _some_channels_in_place(usable: Tensor, least: int) -> Tensor:
    """Which to use, from `least` up to all. A network on the waveform knows each channel by its place."""
    picks, is_used = _some_channels(usable, min(least, usable.shape[1]), usable.shape[1])
    return is_used.gather(1, picks.argsort(dim=1))


def _picked(values: Tensor, picks: Tensor) -> Tensor:
    """The channels `picks`, `[windows, n]`, of `[windows, channels, ...]`."""
    return values.gather(1, picks[..., None].expand(-1, -1, values.shape[2]))


def _response(tilt: float, draws: Draws) -> Tensor:
    """Another amplifier's: a slope across frequencies, and a low-pass between 25 and 75 Hz."""
    slope = (draws.freqs.clamp(min=0.5) / _TILT_PIVOT_HZ) ** (tilt * draws.normal())
    return slope / (1 + (draws.freqs / draws.uniform(25, 75)) ** 8).sqrt()


def _mirrored(places: Tensor, last: Tensor | float) -> Tensor:
    return last - (places.abs() % (2 * last) - last).abs()


def _replayed(eeg: Tensor, response: Tensor, rate: Tensor, shortened_share: float, draws: Draws) -> Tensor:
    """Filtered, then played `rate` times as fast; or cut short and mirrored, as a short recording is."""
    n_times = draws.n_times
    ramp = torch.linspace(0, 1, n_times, device=eeg.device) * (eeg[..., -1:] - eeg[..., :1])  # or the ends would ring
    fine = torch.fft.irfft(torch.fft.rfft(eeg - ramp) * response, _UPSAMPLING * n_times) * _UPSAMPLING
    places = torch.arange(n_times, device=eeg.device) * rate + draws.uniform(0, 1) * n_times * (1 - rate)
    last = torch.where(draws.chance(shortened_share), draws.uniform(0.2, 1), 1) * (n_times - 1)
    places = _mirrored(places, last) * _UPSAMPLING
    below = places.long().expand_as(eeg)
    return torch.lerp(fine.gather(2, below), fine.gather(2, below + 1), places.frac())


def _disturbances(eeg: Tensor, chances: Tensor, settings: AugmentConfig, sfreq: float) -> Tensor:
    """Of the batch's shape. Each kind goes to its share of the windows, which keep it with their `chances`."""
    shares = {
        artefacts.drift: settings.artefacts,
        artefacts.movement: settings.artefacts / 2,
        artefacts.muscle: settings.artefacts / 3,
        artefacts.steady_rhythm: settings.rhythms,
    }
    total = torch.zeros_like(eeg)
    for make, share in shares.items():
        if not share:
            continue
        count = math.ceil(share * len(eeg))
        rounded_up = count / (share * len(eeg))
        picks = torch.rand(len(eeg), device=eeg.device).argsort()[:count]
        draws = Draws(eeg[:count], sfreq)
        total.index_add_(0, picks, make(draws) * draws.chance(chances[picks] / rounded_up))
    return total


def _with_textbook_episodes(inputs: list[Tensor], labels: Tensor, share: float, sfreq: float) -> list[Tensor]:
    """`share` of the seizures give way to made-up ones on real background, and some background gets a rival.

    The inputs are centred signals, and perhaps their baselines.
    """
    donors, has_donor = _donors(labels)
    seizures = textbook.seizures(inputs[0], share, (labels == 1) & has_donor, sfreq)
    is_made_up = seizures.flatten(1).any(dim=1)
    eeg, *baselines = (torch.where(is_made_up[:, None, None], own[donors], own) for own in inputs)
    added = seizures + textbook.rivals(eeg, share, ~is_made_up, sfreq)
    is_usable = eeg.amax(dim=2, keepdim=True) > eeg.amin(dim=2, keepdim=True)
    return [eeg + added * _size(eeg) * is_usable, *baselines]


def augment_signal(inputs: list[Tensor], labels: Tensor, config: Config) -> list[Tensor]:
    """`[windows, channels, samples]` microvolts to the same, perhaps with fewer channels. Flat ones stay flat.

    Where the inputs have baselines second, those change as the signal does.
    """
    settings = config.augment
    sfreq = config.signal.sfreq
    eeg = inputs[0]
    baselines = inputs[1] if len(inputs) > 1 else None
    usable = eeg.amax(dim=2) > eeg.amin(dim=2)
    eeg = (eeg - eeg.mean(dim=2, keepdim=True)) * usable[..., None]
    size = _size(eeg)
    if settings.channels and config.uses_waveform:
        usable = _some_channels_in_place(usable, min(settings.channels))
    elif settings.channels:
        picks, usable = _some_channels(usable, *sorted(settings.channels))
        eeg = _picked(eeg, picks)
        baselines = None if baselines is None else _picked(baselines, picks)
    if settings.textbook and config.task.name == "detection":
        eeg, *rest = _with_textbook_episodes(
            [eeg] if baselines is None else [eeg, baselines], labels, settings.textbook, sfreq
        )
        baselines = rest[0] if rest else None
        usable = usable & (eeg.amax(dim=2) > eeg.amin(dim=2))
    draws = Draws(eeg, sfreq)
    if baselines is not None:
        baselines = sometimes_wrong(baselines, eeg, settings.past_gain, draws)

    if settings.mix and config.task.name in ("detection", "prediction"):
        background = _other_background(eeg, labels, settings.mix, draws)
        eeg = eeg + background
        baselines = None if baselines is None else with_added(baselines, background, sfreq)
    if settings.filters or settings.stretch or settings.shorten:
        response = _response(settings.filters, draws) if settings.filters else torch.ones_like(draws.freqs)
        rate = draws.uniform(-settings.stretch, settings.stretch).exp()
        eeg = _replayed(eeg, response, rate, settings.shorten, draws)
        if baselines is not None:
            whole_hertz = (torch.arange(baselines.shape[2], device=eeg.device) * (draws.n_times / sfreq)).long()
            baselines = stretched(baselines * response[..., whole_hertz], rate)

    is_seizure = (labels > 0)[:, None, None] & (config.task.name == "detection")
    disturbances = size * _disturbances(eeg, torch.where(is_seizure, _TARGET_DISTURBANCE, 1.0), settings, sfreq)
    of_amplifier = draws.normal()
    of_channel = draws.normal(draws.n_chans) / 6
    gain = torch.exp(settings.amplitude * (of_amplifier + of_channel)) * usable[..., None]
    if baselines is None:
        return [(eeg + disturbances) * gain]
    lasting = disturbances * draws.chance(_LASTING_DISTURBANCE)
    return [(eeg + disturbances) * gain, with_added(baselines, lasting, sfreq) * gain]
