"""Random changes to a training batch's signal, on its own device, so that a network learns little of the amplifier.

Augmentation is a list of steps, which `steps_of` gives in order. Each maps `Signals` to `Signals`, and changes the
baseline spectra as it does the signal. No step reads a value back from the device, and no shape depends on the data.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ictal.augment import artefacts
from ictal.augment import seizures as synthetic
from ictal.augment import sleep as synthetic_sleep
from ictal.augment.random import BatchRandom, rms
from ictal.config.schema import Config
from ictal.tasks import task_of

# In both classes, so that the network works without a baseline, and a change alone proves nothing.
_NO_BASELINE_SHARE = 0.2
_SWAPPED_SHARE = 0.1
_CURRENT_SPECTRUM_SHARE = 0.125
_CHANNEL_WITHOUT_SHARE = 0.03
_OTHER_GAIN = (0.15, 1.5)
_UPSAMPLING = 3  # before a stretch, whose straight lines between samples would otherwise damp the fast bands
_TILT_PIVOT_HZ = 8
_TARGET_DISTURBANCE = 0.5  # seizures bring muscle and movement of their own, so they are given less
_LASTING_DISTURBANCE = 0.3  # the share that the preceding EEG had too
_SLEEP_IN_SEIZURES = 0.3  # of its size
_ASLEEP_BEFORE_SHARE = 0.3


class Signals(NamedTuple):
    """A training batch as it passes from one augmentation to the next."""

    eeg: Tensor  # [windows, channels, samples] microvolts, without a mean
    baselines: Tensor  # [windows, channels, bins]; zeros mean none, and a model without them has no bins
    usable: Tensor  # [windows, channels, 1]; the other channels are made flat at the end
    size: Tensor  # [windows, 1, 1]: the deviation of the real signal, in microvolts
    labels: Tensor  # [windows]
    sfreq: float

    def draws(self, count: int | None = None) -> BatchRandom:
        """Return a source of random values for all of the windows, or for `count` of them."""
        return BatchRandom(self.eeg[:count], self.sfreq)

    def picked(self, places: Tensor) -> "Signals":
        """Return the windows at these places."""
        return self._replace(**{name: getattr(self, name)[places] for name in self._fields if name != "sfreq"})

    def added(self, signal: Tensor, lasting: Tensor) -> "Signals":
        """Add `signal`, of which the part `lasting` was in the preceding EEG too, and so enters the baselines."""
        spectra = amplitude_spectra(lasting, self.sfreq, self.baselines.shape[2])
        has_baseline = self.baselines.sum(dim=2, keepdim=True) > 0
        return self._replace(eeg=self.eeg + signal, baselines=torch.hypot(self.baselines, spectra) * has_baseline)

    def at_whole_hertz(self, response: Tensor) -> Tensor:
        """Sample a filter's `response`, given at each frequency of the signal, at the bins of the baselines."""
        hertz = torch.arange(self.baselines.shape[2], device=response.device)
        return response[..., (hertz * (self.eeg.shape[2] / self.sfreq)).long()]


Step = Callable[[Signals], Signals]


def amplitude_spectra(eeg: Tensor, sfreq: float, bins: int) -> Tensor:
    """Compute `preprocessing.baseline.amplitude_spectra` on the batch's device, `[windows, channels, bins]`."""
    second = round(sfreq)
    n_seconds = eeg.shape[2] // second
    if not (n_seconds and bins):
        return eeg.new_zeros(*eeg.shape[:2], bins)
    whole = eeg[..., : n_seconds * second]
    frames = (whole - whole.mean(dim=2, keepdim=True)).unflatten(2, (n_seconds, second))
    taper = torch.hann_window(second, device=eeg.device)
    values = torch.fft.rfft(frames * taper)[..., :bins]
    power = (values.real.square() + values.imag.square()).mean(dim=2)
    return power.sqrt() * (2 / taper.sum())


def _size(eeg: Tensor) -> Tensor:
    """Return the mean standard deviation of the channels that are not flat, `[windows, 1, 1]`."""
    spreads = rms(eeg)
    return spreads.sum(dim=1, keepdim=True) / (spreads > 0).sum(dim=1, keepdim=True).clamp(min=1)


def _donors(labels: Tensor) -> tuple[Tensor, Tensor]:
    """Draw for each window another one that is background. Return its place, and whether there is any."""
    is_donor = (labels == 0) & ~torch.eye(len(labels), dtype=torch.bool, device=labels.device)
    donors = (torch.rand(is_donor.shape, device=labels.device) * is_donor).argmax(dim=1)
    return donors, is_donor.any(dim=1)


def _some_windows(signals: Signals, share: float) -> tuple[Tensor, BatchRandom, float]:
    """Pick `share` of the windows, rounded up. Return their places, their draws, and the chance that undoes that."""
    n_windows = len(signals.eeg)
    count = math.ceil(share * n_windows)
    picks = torch.rand(n_windows, device=signals.eeg.device).argsort()[:count]
    return picks, signals.draws(count), share * n_windows / count


def select_channels(signals: Signals, least: int, most: int | None) -> Signals:
    """Keep from `least` to `most` random channels. Without `most`, all keep their places, for a waveform network.

    Every batch holds the whole range of counts, so that its statistics stay alike.
    """
    n_windows, n_chans, _ = signals.eeg.shape
    device = signals.eeg.device
    counts = torch.linspace(least if most else min(least, n_chans), (most or n_chans) + 0.99, n_windows, device=device)
    counts = counts.floor()[torch.rand(n_windows, device=device).argsort(), None, None]
    usable_first = (signals.draws().uniform(0, 1, n_chans) + signals.usable).argsort(dim=1, descending=True)
    ranks = usable_first.argsort(dim=1)
    usable = signals.usable & (ranks < counts)
    if most is None:
        return signals._replace(usable=usable)

    def picked(values: Tensor) -> Tensor:
        return values.gather(1, usable_first[:, :most].expand(-1, -1, values.shape[2]))

    return signals._replace(eeg=picked(signals.eeg), baselines=picked(signals.baselines), usable=picked(usable))


def synthetic_episodes(signals: Signals, share: float) -> Signals:
    """Replace `share` of the seizures by synthetic ones on real background, and add mimics to some other windows."""
    donors, has_donor = _donors(signals.labels)
    seizures = synthetic.seizures(signals.eeg, share, (signals.labels == 1) & has_donor, signals.sfreq)
    is_synthetic = seizures.flatten(1).any(dim=1)
    sources = torch.where(is_synthetic, donors, torch.arange(len(donors), device=donors.device))
    eeg = signals.eeg[sources]
    episodes = seizures + synthetic.mimics(eeg, share, ~is_synthetic, signals.sfreq)
    has_signal = rms(eeg) > 0
    eeg = eeg + episodes * _size(eeg) * has_signal
    return signals._replace(eeg=eeg, baselines=signals.baselines[sources], usable=signals.usable & has_signal)


def sleep(signals: Signals, share: float) -> Signals:
    """Add synthetic sleep to `share` of the windows. Most keep a waking baseline, as sleep comes in minutes."""
    picks, draws, chance = _some_windows(signals, share)
    asleep = signals.picked(picks)
    strength = draws.chance(chance) * torch.where(asleep.labels[:, None, None] > 0, _SLEEP_IN_SEIZURES, 1.0)
    was_asleep_before = draws.chance(_ASLEEP_BEFORE_SHARE)

    response = synthetic_sleep.drowsiness_gain(draws.freqs, strength * draws.uniform(0.2, 0.8))
    faded = torch.fft.irfft(torch.fft.rfft(asleep.eeg) * response, draws.n_times)
    baselines = torch.where(was_asleep_before, asleep.baselines * asleep.at_whole_hertz(response), asleep.baselines)

    size = strength * _size(asleep.eeg) * (rms(asleep.eeg) > 0)
    slow = size * synthetic_sleep.slow_activity(draws)
    passing = size * synthetic_sleep.transients(draws)
    asleep = asleep._replace(eeg=faded, baselines=baselines).added(slow + passing, slow * was_asleep_before)
    eeg = signals.eeg.index_copy(0, picks, asleep.eeg)
    return signals._replace(eeg=eeg, baselines=signals.baselines.index_copy(0, picks, asleep.baselines))


def corrupt_baselines(signals: Signals, other_gain_share: float) -> Signals:
    """Give some windows no baseline, some another window's, and some their own spectrum, as without preceding EEG.

    In `other_gain_share` of them the preceding EEG had another gain, as after a change of settings or a suppression.
    """
    draws = signals.draws()
    gain = torch.where(draws.chance(other_gain_share), draws.log_uniform(*_OTHER_GAIN), 1.0)
    baselines = signals.baselines * gain
    current = amplitude_spectra(signals.eeg, signals.sfreq, baselines.shape[2]) * torch.exp(0.2 * draws.normal())
    draw = draws.uniform(0, 1)
    baselines = torch.where(draw < _SWAPPED_SHARE, baselines.roll(1, dims=0), baselines)
    baselines = torch.where(draw > 1 - _CURRENT_SPECTRUM_SHARE, current, baselines)
    has_none = (draw >= _SWAPPED_SHARE) & (draw < _SWAPPED_SHARE + _NO_BASELINE_SHARE)
    return signals._replace(baselines=baselines * ~(has_none | draws.chance(_CHANNEL_WITHOUT_SHARE, draws.n_chans)))


def mix_background(signals: Signals, share: float) -> Signals:
    """Add another window's background EEG to `share` of the windows of every class."""
    draws = signals.draws()
    donors, has_donor = _donors(signals.labels)
    is_mixed = draws.chance(share) * has_donor[:, None, None]
    sizes = _size(signals.eeg)
    wanted = is_mixed * draws.uniform(0.2, 0.9) * sizes
    background = signals.eeg[donors] * (wanted / sizes[donors].clamp(min=1e-3))
    return signals.added(background, background)


def _mirrored(places: Tensor, last: Tensor | float) -> Tensor:
    return last - (places.abs() % (2 * last) - last).abs()


def _between(values: Tensor, places: Tensor) -> Tensor:
    """Interpolate each row of `values` at the fractional `places`, `[windows, 1, n]`."""
    below = places.long().expand(-1, values.shape[1], -1)
    return torch.lerp(values.gather(2, below), values.gather(2, below + 1), places.frac())


def filter_and_stretch(signals: Signals, tilt: float, stretch: float, shortened_share: float) -> Signals:
    """Filter as another amplifier would, then play faster or slower; or cut short and mirror, as short files are."""
    eeg = signals.eeg
    draws = signals.draws()
    n_times = draws.n_times
    response = torch.ones_like(draws.freqs)
    if tilt:  # a slope across frequencies, and a low-pass between 25 and 75 Hz
        slope = (draws.freqs.clamp(min=0.5) / _TILT_PIVOT_HZ) ** (tilt * draws.normal())
        response = slope / (1 + (draws.freqs / draws.uniform(25, 75)) ** 8).sqrt()
    ramp = torch.linspace(0, 1, n_times, device=eeg.device) * (eeg[..., -1:] - eeg[..., :1])  # or the ends would ring
    fine = torch.fft.irfft(torch.fft.rfft(eeg - ramp) * response, _UPSAMPLING * n_times) * _UPSAMPLING

    rate = draws.uniform(-stretch, stretch).exp()
    places = torch.arange(n_times, device=eeg.device) * rate + draws.uniform(0, 1) * n_times * (1 - rate)
    last = torch.where(draws.chance(shortened_share), draws.uniform(0.2, 1), 1) * (n_times - 1)
    eeg = _between(fine, _mirrored(places, last) * _UPSAMPLING)

    n_bins = signals.baselines.shape[2]
    bins = (torch.arange(n_bins, device=eeg.device) / rate).clamp(max=n_bins - 1.001)
    baselines = _between(signals.baselines * signals.at_whole_hertz(response), bins) / rate.sqrt()
    return signals._replace(eeg=eeg, baselines=baselines)


def add_artefacts(signals: Signals, share: float, rhythms: float, spares_seizures: bool) -> Signals:
    """Add each kind of synthetic artefact to its share of the windows."""
    shares = {
        artefacts.drift: share,
        artefacts.movement: share / 2,
        artefacts.muscle: share / 3,
        artefacts.steady_rhythm: rhythms,
    }
    chances = torch.where((signals.labels[:, None, None] > 0) & spares_seizures, _TARGET_DISTURBANCE, 1.0)
    total = torch.zeros_like(signals.eeg)
    for make, kind_share in shares.items():
        if kind_share:
            picks, draws, chance = _some_windows(signals, kind_share)
            total.index_add_(0, picks, make(draws) * draws.chance(chances[picks] * chance))
    total = total * signals.size
    return signals.added(total, total * signals.draws().chance(_LASTING_DISTURBANCE))


def random_gain(signals: Signals, spread: float) -> Signals:
    """Scale each window, and each channel a little. `spread` is the standard deviation of the gain's logarithm."""
    draws = signals.draws()
    gain = torch.exp(spread * (draws.normal() + draws.normal(draws.n_chans) / 6))
    return signals._replace(eeg=signals.eeg * gain, baselines=signals.baselines * gain)


def steps_of(config: Config) -> list[Step]:
    """List the steps that the config asks for, in their order."""
    settings = config.augment
    task = task_of(config)
    steps: list[Step] = []
    if settings.channels:
        least, most = sorted(settings.channels)
        steps.append(partial(select_channels, least=least, most=None if config.uses_waveform else most))
    if settings.textbook and task.target_is_seizure:
        steps.append(partial(synthetic_episodes, share=settings.textbook))
    if settings.sleep and task.target_is_seizure:
        steps.append(partial(sleep, share=settings.sleep))
    if config.baseline_bins:
        steps.append(partial(corrupt_baselines, other_gain_share=settings.past_gain))
    if settings.mix and task.raises_alarms:
        steps.append(partial(mix_background, share=settings.mix))
    if settings.filters or settings.stretch or settings.shorten:
        steps.append(
            partial(
                filter_and_stretch, tilt=settings.filters, stretch=settings.stretch, shortened_share=settings.shorten
            )
        )
    if settings.artefacts or settings.rhythms:
        steps.append(
            partial(
                add_artefacts,
                share=settings.artefacts,
                rhythms=settings.rhythms,
                spares_seizures=task.target_is_seizure,
            )
        )
    if settings.amplitude:
        steps.append(partial(random_gain, spread=settings.amplitude))
    return steps


def augment_signal(inputs: list[Tensor], labels: Tensor, config: Config) -> list[Tensor]:
    """Augment microvolts `[windows, channels, samples]` and any baselines. The result may have fewer channels."""
    eeg = inputs[0]
    baselines = inputs[1] if len(inputs) > 1 else eeg[..., :0]
    usable = eeg.amax(dim=2, keepdim=True) > eeg.amin(dim=2, keepdim=True)
    eeg = (eeg - eeg.mean(dim=2, keepdim=True)) * usable
    signals = Signals(eeg, baselines, usable, _size(eeg), labels, config.signal.sfreq)
    for step in steps_of(config):
        signals = step(signals)
    return [signals.eeg * signals.usable, signals.baselines * signals.usable][: len(inputs)]
