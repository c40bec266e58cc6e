import numpy as np
import pytest
from helpers import noise

import ictal
from ictal.config.schema import TrainConfig
from ictal.training.budget import steps_per_epoch
from ictal.training.sampling import EpochSampler
from ictal.windows.balancing import training_weights
from ictal.windows.labelled import load_windows


def test_balanced_sampling_is_sharded_and_differs_by_epoch():
    weights, config = np.where(np.arange(1000) < 200, 4.0, 1.0), TrainConfig(batch_size=10, steps_per_epoch=20)

    def drawn(epoch, rank):
        sampler = EpochSampler(np.zeros(1000), weights, config, 0, rank=rank, processes=2)
        sampler.set_epoch(epoch)
        return np.concatenate(list(sampler))

    both = np.concatenate([drawn(0, 0), drawn(0, 1)])
    assert len(set(both)) == 400 and (both < 200).mean() == pytest.approx(0.5, abs=0.03)
    assert (drawn(0, 0) == drawn(0, 0)).all() and (drawn(0, 0) != drawn(1, 0)).any()


def test_at_one_seizure_window_in_300_wrong_negatives_come_back():
    labels = (np.arange(60_000) % 300 == 0).astype(int)
    config = ictal.load_config("detection", {"train.steps_per_epoch": 200}).train
    sampler = EpochSampler(labels, np.where(labels, 299.0, 1.0), config, 0)
    first = np.array(list(sampler))
    is_wrong = (first % 100 == 7) & (labels[first] == 0)
    sampler.remember(np.where(is_wrong | (labels[first] == 1), 3.0, 0.01)[:, None])
    second = np.concatenate(list(sampler))
    negatives = second[labels[second] == 0]
    assert np.isin(negatives, first[is_wrong]).mean() == pytest.approx(config.mining, abs=0.02)
    assert len(negatives) == pytest.approx(len(second) / 2, rel=0.02)


def test_the_budget_follows_the_data_and_more_processes_shorten_it():
    config = ictal.load_config("detection")
    shifts, batch = config.windows.train_shifts, config.train.batch_size
    small, large, shared = (
        steps_per_epoch(config.train, h * 360 * shifts, shifts, n) for h, n in ((4, 1), (980, 1), (980, 4))
    )
    assert small * batch > 4 * 360 and large * batch * config.train.epochs >= 2 * 980 * 360
    assert shared == pytest.approx(large / 4, abs=1) and large > 10 * small


def test_classes_kinds_of_background_sources_and_people_each_get_their_share():
    made = [("ill1", "a", 160, [(0, 40)]), ("ill2", "a", 400, [(0, 280)]), ("b1", "b", 400, []), ("b2", "b", 100, [])]
    recordings = []
    for name, source, seconds, seizures in [*made, ("c1", "c", 50, [])]:
        recordings.append(
            ictal.Recording.from_array(noise(1, seconds, 1), 1, ["FP1-F7"], patient=name, seizures=seizures)
        )
        recordings[-1].attributes["source"] = source
    windows = load_windows(
        ictal.load_config("detection", {"signal.min_channels": 1, "windows.train_shifts": 1}), recordings
    )
    rows = np.arange(len(windows.table))
    table = windows.describe(rows).assign(weight=training_weights("sources", windows, rows, windows.labels))
    shares = table.groupby(["label", "patient"])["weight"].sum()
    assert shares["seizure"].tolist() == pytest.approx([1 / 4, 1 / 4])
    assert shares["background"].to_dict() == pytest.approx(
        {"ill1": 1 / 8, "ill2": 1 / 8, "b1": 1 / 16, "b2": 1 / 16, "c1": 1 / 8}
    )
