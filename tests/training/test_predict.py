"""One `predict`, fed by the cache, by the files, or by workers that read the files."""

import lightning
import numpy as np
import pandas as pd
import pytest
import torch
from helpers import TINY, noise, write_edf

import ictal
from ictal.io.edf import EdfSource
from ictal.preprocessing.quality import WindowStatus
from ictal.training.predict import predict, predict_test

CPU = torch.device("cpu")


@pytest.fixture
def with_workers(monkeypatch):
    monkeypatch.setattr("ictal.training.datamodule._MIN_WINDOWS_FOR_WORKERS", 0)
    monkeypatch.setattr("ictal.training.datamodule.usable_cores", lambda: 2)


@pytest.fixture
def faulty(cohort, tmp_path):
    """Its external test data has three files: one ends flat, one has a loose electrode, and one ends in noise."""
    for seed, factor in enumerate([0, 1, 100]):
        eeg = noise(19, 30, seed=seed)
        eeg[:, 20 * 256 :] *= factor
        eeg[0, : 10 * 256] *= 100 if factor == 1 else 1
        write_edf(tmp_path / f"sub-p1_run-{seed}_eeg.edf", eeg, annotations=[(5, 5, "seizure")])
    return ictal.DataModule("detection", cohort, test_data=tmp_path, overrides=TINY | {"data.each_alone": True})


def test_scores_from_the_cache_are_nearly_those_from_the_files(run, cohort):
    data = ictal.DataModule(run.config, cohort, fold=0)
    model, rows = run.load_model(0), data.fold.test
    cached, streamed = predict(model, data, rows, CPU), predict(model, data, rows, CPU, from_files=rows)
    assert 0 < np.abs(cached.probabilities - streamed.probabilities).max() < 0.01


def test_workers_give_the_same_scores_statuses_and_warnings(run, faulty, request, caplog):
    model, rows = run.load_model(0), faulty.fold.test
    request.getfixturevalue("with_workers")
    assert faulty.file_loader(rows, CPU).num_workers == 2
    by_workers = predict_test(model, faulty, rows, CPU)
    assert "1_eeg.edf: far too noisy" in caplog.text
    in_order = torch.cat([torch.as_tensor(batch.rows) for batch in faulty.test_dataloader()])
    assert in_order.tolist() == rows.tolist()

    request.getfixturevalue("monkeypatch").undo()
    alone = predict_test(model, faulty, rows, CPU)
    np.testing.assert_array_equal(by_workers.probabilities, alone.probabilities)
    assert by_workers.statuses.tolist() == alone.statuses.tolist()
    assert alone.statuses.reshape(3, -1)[:, -1].tolist() == [
        WindowStatus.NO_SIGNAL,
        WindowStatus.USABLE,
        WindowStatus.NOISE,
    ]
    assert (np.isnan(alone.probabilities[:, 0]) == (alone.statuses != WindowStatus.USABLE)).all()


@pytest.mark.usefixtures("with_workers")
def test_a_file_that_a_worker_cannot_read_gets_its_usual_message(run, faulty, monkeypatch):
    faulty.prepare_data()
    monkeypatch.setattr(EdfSource, "read", lambda *_: 1 / 0)
    with pytest.raises(ictal.IctalError, match=r"^\S*\d_eeg\.edf: cannot be read \(ZeroDivisionError"):
        predict_test(run.load_model(0), faulty, faulty.fold.test, CPU)


@pytest.mark.usefixtures("with_workers")
def test_a_trainer_predicts_in_the_order_that_the_data_describes(run, faulty):
    module = ictal.Classifier.load_from_checkpoint(run.path / "folds/0/model.ckpt")
    scores = torch.cat(lightning.Trainer(accelerator="cpu", barebones=True).predict(module, datamodule=faulty))
    expected = predict_test(module.scorer, faulty, faulty.fold.test, CPU).probabilities
    np.testing.assert_allclose(scores, module.card.decision.calibrated(expected), atol=1e-6)


def test_an_alarms_channels_are_those_that_detect_names(run, model, cohort):
    alarms = pd.read_csv(run.path / "alarms.csv")
    alarms = alarms[alarms["patient"].isin(run.metrics["folds"][0]["test_patients"])]
    detections = ictal.detect(cohort, model=model)
    assert len(alarms)
    for alarm in alarms.itertuples():
        events = detections[alarm.recording].events
        end_s = alarm.onset_s + alarm.duration_s
        during = [event for event in events if event.start_s < end_s and event.end_s > alarm.onset_s]
        assert alarm.channels.split(",")[0] == max(during, key=lambda event: event.peak).channels[0]
