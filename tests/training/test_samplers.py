import lightning
import numpy as np
import pytest
import torch
from helpers import TINY, noise

import ictal
from ictal.preprocessing.windows import load_windows
from ictal.splits.balancing import nested_shares, training_weights
from ictal.training.samplers import MAX_DRAWS, EpochSampler, cap_by_class, plan_epochs

ROWS_PER_10_S = 6  # in `detection`


def sampler_for(labels, weights, settings=None, rank=0, processes=1):
    config = ictal.load_config("detection", settings)
    return EpochSampler(labels, weights, config, plan_epochs(config, labels, processes), 0, rank, processes)


def corpus(hours, seizure_s):
    """Labels, with the seizures first."""
    return (np.arange(hours * 360 * ROWS_PER_10_S) < seizure_s / 10 * ROWS_PER_10_S).astype(int)


def test_balanced_sampling_is_sharded_and_differs_by_epoch():
    weights = np.where(np.arange(1000) < 200, 4.0, 1.0)

    def drawn(epoch, rank):
        sampler = sampler_for(np.zeros(1000), weights, {"train.batch_size": 10, "train.steps_per_epoch": 20}, rank, 2)
        sampler.set_epoch(epoch)
        return np.concatenate(list(sampler))

    both = np.concatenate([drawn(0, 0), drawn(0, 1)])
    assert len(set(both)) == 400 and (both < 200).mean() == pytest.approx(0.5, abs=0.03)
    assert (drawn(0, 0) == drawn(0, 0)).all() and (drawn(0, 0) != drawn(1, 0)).any()


def test_the_length_follows_the_data():
    config = ictal.load_config("detection")
    whole = corpus(980, 20_000)
    assert plan_epochs(config, corpus(1, 100)) == (6, 125, 32, False)
    assert plan_epochs(config, corpus(18, 9000)) == (6, 600, 32, False)
    assert plan_epochs(config, whole) == (6, 690, 256, True)  # half of 352,800 window lengths
    assert plan_epochs(ictal.load_config(config, {"train.batch_size": 128}), whole)[1:3] == (1379, 128)


@pytest.mark.parametrize("processes", [3, 4, 8])
def test_processes_share_an_automatic_batch_and_each_take_a_given_one(processes):
    labels = corpus(200, 20_000)
    alone = np.array(list(sampler_for(labels, None)))
    shares = [np.array(list(sampler_for(labels, None, None, rank, processes))) for rank in range(processes)]
    assert np.array_equal(np.concatenate(shares, axis=1), alone)
    given = sampler_for(labels, None, {"train.batch_size": 20}, 1, processes)
    assert np.shape(list(given)) == (np.ceil(36_000 / 20 / processes), 20)


def test_on_a_whole_corpus_no_seizure_is_drawn_over_and_over():
    labels = corpus(980, 9000)
    seizures = np.minimum(np.arange(len(labels)), ROWS_PER_10_S) // ROWS_PER_10_S  # one of 10 s, and one of the rest
    drawn = np.concatenate(list(sampler_for(labels, nested_shares(labels, seizures * labels))))
    per_10_s = np.bincount(drawn // ROWS_PER_10_S)
    assert per_10_s.max() <= MAX_DRAWS + ROWS_PER_10_S / 2
    assert labels[drawn].mean() == pytest.approx(1 / 8, abs=0.005)


def test_a_bound_moves_chance_within_the_class_first():
    chances, labels = np.array([0.4, 0.075, 0.025, *[0.1] * 5]), np.array([1, 1, 1, 0, 0, 0, 0, 0])
    assert cap_by_class(chances, labels, 0.3) == pytest.approx([0.3, 0.15, 0.05, *[0.1] * 5])
    assert cap_by_class(chances, labels, 0.15) == pytest.approx([0.15, 0.15, 0.15, *[0.11] * 5])


def shares_of(made, settings=None, is_fine_tuning=False):
    """The weight of each class and person, for recordings given as (patient, source, seconds, seizures)."""
    recordings = []
    for name, source, seconds, seizures in made:
        recording = ictal.Recording.from_array(noise(1, seconds, 1), 1, ["FP1-F7"], patient=name, seizures=seizures)
        recording.attributes["source"] = source
        recordings.append(recording)
    config = ictal.load_config("detection", {"signal.min_channels": 1, **(settings or {})})
    windows = load_windows(config, recordings)
    rows = np.arange(len(windows.table))
    table = windows.describe(rows).assign(
        weight=training_weights(config, windows, rows, windows.labels, is_fine_tuning)
    )
    return table.groupby(["label", "patient"])["weight"].sum()


def test_classes_kinds_of_background_sources_and_people_each_get_their_share():
    patients = [("ill1", "a", 160, [(0, 40)]), ("ill2", "a", 400, [(0, 280)])]
    others = [("b1", "b", 400, []), ("b2", "b", 100, []), ("c1", "c", 50, [])]
    shares = shares_of(patients + others, {"windows.train_shifts": 1})
    assert shares["seizure"].tolist() == pytest.approx([1 / 4, 1 / 4])
    assert shares["background"].to_dict() == pytest.approx(
        {"ill1": 1 / 8, "ill2": 1 / 8, "b1": 1 / 16, "b2": 1 / 16, "c1": 1 / 8}
    )


def test_a_patient_with_ten_seconds_of_seizure_counts_for_a_quarter():
    shares = shares_of([("brief", "a", 200, [(0, 10)]), ("long", "a", 200, [(0, 100)])])
    assert shares["seizure"].tolist() == pytest.approx([0.1, 0.4])


def test_in_fine_tuning_half_of_the_background_is_the_patients_own():
    made = [("ill", "a", 60, [(0, 40)]), ("b1", "b", 3600, []), ("b2", "b", 3600, [])]
    assert shares_of(made)["background", "ill"] < 0.05
    shares = shares_of(made, is_fine_tuning=True)
    assert shares["background"].to_dict() == pytest.approx({"ill": 1 / 4, "b1": 1 / 8, "b2": 1 / 8})
    assert shares["seizure", "ill"] == pytest.approx(1 / 2)


@pytest.mark.parametrize("patient_s", [40, 3600], ids=["no background", "most of it"])
def test_fine_tuning_changes_no_share_where_the_patient_has(patient_s):
    made = [("ill", "a", patient_s, [(0, 40)]), ("b1", "b", 600, [])]
    assert shares_of(made, is_fine_tuning=True).to_dict() == pytest.approx(shares_of(made).to_dict())


@pytest.mark.parametrize(("hours", "size"), [(115, 32), (120, 64), (180, 96), (450, 224), (480, 256), (2000, 256)])
def test_the_batch_grows_while_a_training_keeps_2000_steps(hours, size):
    epochs = plan_epochs(ictal.load_config("detection"), corpus(hours, 20_000))
    assert epochs.batch_size == size and epochs.steps >= 2000


@pytest.mark.parametrize(("batch_size", "size", "rate"), [("auto", 128, 4e-3), (64, 64, 2e-3)])
def test_the_learning_rate_follows_only_an_automatic_batch(cohort, monkeypatch, batch_size, size, rate):
    monkeypatch.setattr("ictal.training.samplers._MIN_STEPS", 60)
    settings = TINY | {"train.batch_size": batch_size, "train.steps_per_epoch": "auto"}
    data = ictal.DataModule("detection", cohort, folds=2, overrides=settings)
    assert len(next(iter(data.train_dataloader()))[1]) == size
    by_hand = torch.utils.data.DataLoader(data.train_dataset, batch_size=8)
    for given, expected in ((data, rate), (data.train_dataloader(), rate), (by_hand, 2e-3)):
        trainer = lightning.Trainer(max_steps=1, limit_val_batches=0, logger=False, enable_checkpointing=False)
        trainer.fit(ictal.Classifier("detection", overrides=settings), given)
        assert trainer.optimizers[0].defaults["lr"] == pytest.approx(expected)
