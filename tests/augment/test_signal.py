import pytest
import torch
from helpers import TINY, noise

import ictal
from ictal.augment import seizures
from ictal.augment.random import BatchRandom
from ictal.augment.signal import Signals, augment_signal, sleep
from ictal.augment.sleep import k_complexes, slow_activity, spindles

EEG = torch.tensor(noise(64 * 18, 10, 128), dtype=torch.float32).reshape(64, 18, -1)
LABELS = torch.arange(64) % 2
TONE = torch.sin(2 * torch.pi * 10 * torch.arange(1280) / 128).expand(64, 18, -1)


def augmented(eeg, labels=LABELS, **settings):
    torch.manual_seed(0)
    config = ictal.load_config({"signal.sfreq": 128, "augment": settings} if settings else "detection")
    return augment_signal([eeg], labels, config)[0]


def test_channel_counts_vary_widely_and_flat_channels_stay_out():
    eeg = EEG.clone()
    eeg[0, 1:], eeg[1] = 5, 0
    changed = augmented(eeg)
    counts, (least, most) = changed.any(dim=2).sum(dim=1), ictal.load_config("detection").augment.channels
    assert changed.isfinite().all() and counts[:2].tolist() == [1, 0]
    assert set(counts[2:].tolist()) == set(range(least, most + 1))


def test_a_stretch_moves_a_rhythm_and_keeps_its_size():
    changed = augmented(TONE, stretch=0.15)
    hertz = torch.fft.rfft(changed[:, 0]).abs().argmax(dim=1) / 10
    assert 8.5 <= hertz.min() < 9 and 11 < hertz.max() <= 11.7
    assert changed.std(dim=2).mean() == pytest.approx(0.5**0.5, rel=0.05)


def test_only_background_is_mixed_in_and_into_both_classes():
    eeg = torch.where(LABELS[:, None, None] == 1, 30 * TONE, EEG)
    added = augmented(eeg, mix=1.0) - (eeg - eeg.mean(dim=2, keepdim=True))
    shares = added.std(dim=(1, 2)) / eeg.std(dim=(1, 2))
    assert 0.19 < shares.min() < shares.max() < 0.91 and (added * TONE).mean(dim=2).abs().max() < 3
    torch.testing.assert_close(augmented(eeg, torch.ones(64), mix=1.0), eeg - eeg.mean(dim=2, keepdim=True))


def test_a_made_up_rhythm_is_steady():
    added = augmented(EEG, torch.zeros(64), rhythms=1.0) - (EEG - EEG.mean(dim=2, keepdim=True))
    first, second = (half.std(dim=(1, 2)) for half in added.chunk(2, dim=2))
    spectra = torch.fft.rfft(added * torch.hann_window(1280)).abs().square().sum(dim=1)
    assert (first / second - 1).abs().max() < 0.05 and (spectra.topk(5).values.sum(1) / spectra.sum(1)).min() > 0.7


def _spectrum(waves, sfreq=128):
    """The frequencies, and each window's share of power at them."""
    power = torch.fft.rfft(waves).abs().square().sum(dim=1)
    return torch.fft.rfftfreq(waves.shape[-1], 1 / sfreq), power / power.sum(dim=1, keepdim=True)


def test_a_made_up_absence_is_near_three_hertz_and_a_tonic_seizure_is_faster():
    torch.manual_seed(0)
    draws = BatchRandom(torch.zeros(64, 10, 1280), 128)
    peaks = {}
    for kind in (seizures.absence, seizures.tonic):
        freqs, shares = _spectrum(kind(draws))
        peaks[kind] = freqs[shares.argmax(dim=1)].median()
    assert 2.3 < peaks[seizures.absence] < 4.5 and peaks[seizures.tonic] > 7


def test_made_up_seizures_go_only_where_they_may_and_span_many_sizes():
    torch.manual_seed(0)
    is_open = torch.arange(256) % 2 == 0
    sizes = seizures.seizures(torch.randn(256, 6, 1280), 1.0, is_open, 128).std(dim=(1, 2))
    assert not sizes[~is_open].any() and sizes[is_open].max() > 5 * sizes[is_open].quantile(0.1) > 0


def test_onsets_are_spliced_into_seizures_for_training_alone(cohort):
    batches = {}
    for share in (0, 1):
        data = ictal.DataModule("detection", cohort, folds=2, overrides=TINY | {"augment.onsets": share})
        batches[share] = [next(iter(loader)) for loader in (data.train_dataloader(), data.val_dataloader())]
    (plain, validation), (spliced, same_validation) = batches.values()
    is_changed = (plain[0] != spliced[0]).flatten(1).any(dim=1)
    assert is_changed.any() and plain[1][is_changed].all() and torch.equal(validation[0], same_validation[0])


def test_the_wider_seizures_have_a_full_wave_and_long_bursts():
    torch.manual_seed(0)
    draws = BatchRandom(torch.zeros(64, 10, 1280), 128)
    freqs, shares = _spectrum(seizures.rounded_absence(draws))
    assert 2.3 < freqs[shares.argmax(dim=1)].median() < 4.5 and shares[:, freqs < 5].sum(dim=1).median() > 0.5

    def share_in_bursts(kind):
        muscle = kind(draws).diff().abs().mean(dim=1)
        return (muscle > 0.4 * muscle.quantile(0.95, dim=1, keepdim=True)).float().mean()

    assert share_in_bursts(seizures.early_clonic) > 1.2 * share_in_bursts(seizures.clonic)


@pytest.mark.parametrize(
    ("part", "band_hz"),
    [(spindles, (10, 17)), (k_complexes, (0, 4)), (slow_activity, (0, 9))],
)
def test_each_part_of_sleep_lies_in_its_band(part, band_hz):
    torch.manual_seed(0)
    freqs, shares = _spectrum(part(BatchRandom(torch.zeros(64, 10, 1280), 128)))
    assert shares[:, (freqs >= band_hz[0]) & (freqs <= band_hz[1])].sum(dim=1).nanmedian() > 0.85


def test_sleep_reaches_its_share_of_both_classes_and_seizures_get_less():
    added = (augmented(EEG, sleep=0.5) - (EEG - EEG.mean(dim=2, keepdim=True))).std(dim=(1, 2))
    sleeps = added > 0.01
    assert sleeps.sum() == 32 and 0.3 < LABELS[sleeps].float().mean() < 0.7
    assert added[sleeps & (LABELS == 1)].median() < 0.5 * added[sleeps & (LABELS == 0)].median()


def test_most_sleeping_windows_keep_their_waking_baseline():
    torch.manual_seed(0)
    waking = torch.ones(64, 18, 41)
    signals = Signals(EEG, waking, waking[..., :1] > 0, torch.full((64, 1, 1), 30.0), torch.zeros(64), 128)
    assert 0.55 < (sleep(signals, share=1).baselines == waking).flatten(1).all(dim=1).float().mean() < 0.85


@torch.no_grad()
def test_made_up_signal_reaches_no_validation_or_test_score(cohort):
    data = ictal.DataModule("detection", cohort, folds=2, overrides=TINY)
    scores = []
    for share in (0, 1):
        module = ictal.Classifier("detection", overrides=TINY | {"augment.sleep": share, "augment.textbook": share})
        loaders = data.val_dataloader(), data.test_dataloader()
        scores.append([module.eval().predict_step(next(iter(loader))) for loader in loaders])
    torch.testing.assert_close(*scores, rtol=0, atol=0)
