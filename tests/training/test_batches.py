"""Batches that are cut on the device are the windows that screening gives."""

import numpy as np
import pytest
import torch
from helpers import ELECTRODES, TINY, noise

import ictal
from ictal.preprocessing.quality import ChannelStatus
from ictal.training import window_loader

PAIRS = ["FP1-F7", "F7-T7", "T7-P7", "P7-O1", "FP2-F8", "F8-T8"]


def faulty(patient, seconds):
    """With an offset, a drift, a dropout and a dead channel."""
    eeg = noise(len(PAIRS), seconds, 128, seed=seconds) + 5000
    eeg[1] += 100 * np.arange(eeg.shape[1]) / 128 % 3000
    eeg[2, 40 * 128 : 41 * 128] = np.nan
    eeg[3, : 30 * 128] = 7
    return ictal.Recording.from_array(eeg, 128, PAIRS, name=patient, patient=patient, seizures=[(1, 6)])


@pytest.fixture(params=["loaded", "mapped"])
def room(request, monkeypatch):
    if request.param == "mapped":
        monkeypatch.setattr(window_loader, "_MAX_MAIN_MEMORY_BYTES", 1000)
    return request.param


def test_every_window_is_the_one_that_the_files_give(room):
    data = ictal.DataModule(
        "detection", [faulty("a", 100), faulty("b", 8)], split="all", overrides={"split.validation": 0}
    )
    loader = data.train_dataloader().dataset.source
    rows = data.fold.train
    assert loader.holds(rows) == (room == "loaded")
    assert set(data.preprocessor.channel_statuses.ravel()) == {
        ChannelStatus.LEFT_OUT,
        ChannelStatus.UNCHANGED,
        ChannelStatus.DETRENDED,
        ChannelStatus.BRIDGED,
    }
    positions = data.windows.table["position"].to_numpy()
    expected = [data.windows.cutters[at].batches(positions[part]) for at, part in data.windows.by_recording(rows)]
    expected = np.concatenate([batch for part in expected for batch in part])
    order = np.random.default_rng(0).permutation(len(rows))
    np.testing.assert_allclose(loader[rows[order]], expected[order], atol=2.5)  # half precision of 3,000 µV
    assert np.abs(loader[rows].numpy() - expected)[:, 0].max() < 0.1


def test_the_plan_says_where_batches_come_from(cohort, room):
    plan = ictal.evaluate("detection", cohort, folds=2, dry_run=True, overrides=TINY)
    assert ("stay in memory for all trainings" if room == "loaded" else "from the mapped cache") in plan["batches"]


def test_batches_are_the_same_from_memory_from_the_files_and_from_workers(cohort, monkeypatch):
    def first_epoch(**settings):
        data = ictal.DataModule("detection", cohort, folds=2, overrides=TINY | {"augment.onsets": 1} | settings)
        return [[*batch, batch.baselines] for batch in data.train_dataloader()]

    loaded = first_epoch()
    torch.testing.assert_close(first_epoch(**{"train.workers": 1}), loaded, rtol=0, atol=0)
    monkeypatch.setattr(window_loader, "_MAX_MAIN_MEMORY_BYTES", 0)
    torch.testing.assert_close(first_epoch(), loaded, rtol=0, atol=0)


@pytest.mark.slow
@pytest.mark.usefixtures("without_report")
@pytest.mark.parametrize(("share", "expected"), [(1, [8]), (0.6, [4, 4])])
def test_signals_are_loaded_once_for_a_run_or_else_once_for_a_fold(cohort, tmp_path, monkeypatch, share, expected):
    settings = TINY | {"split.refit": True, "train.epochs": 1}
    n_bytes = ictal.DataModule("detection", cohort, overrides=settings).preprocessor.n_bytes
    monkeypatch.setattr(window_loader, "_MAX_MAIN_MEMORY_BYTES", share * n_bytes)
    loads, load = [], window_loader.WindowLoader._load
    monkeypatch.setattr(window_loader.WindowLoader, "_load", lambda *given: loads.append(len(given[1])) or load(*given))
    ictal.evaluate("detection", cohort, tmp_path, folds=2, overrides=settings)
    assert [count for count in loads if count] == expected and loads[-1] == 0


def test_narrow_recordings_count_at_their_padded_size():
    recordings = [
        ictal.Recording.from_array(noise(n_chans, 60), 256, ELECTRODES[:n_chans], patient=f"p{at}", seizures=[(20, 40)])
        for at, n_chans in enumerate((4, 4, 16))
    ]
    settings = TINY | {"signal.channels": "any", "split.validation": 0}
    data = ictal.DataModule("detection", recordings, split="all", overrides=settings)
    loader = data.train_dataloader().dataset.source
    taken = loader._inputs.loaded.nbytes + loader._baselines.loaded.nbytes
    assert data.preprocessor.loaded_bytes.sum() == taken > 1.9 * data.preprocessor.n_bytes
