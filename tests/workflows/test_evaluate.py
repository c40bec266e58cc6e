import json
import shutil

import numpy as np
import pandas as pd
import pytest
from helpers import QUICK_FEATURES, SHARED, TINY, flags, needs_real_eeg, patch, write_edf
from sklearn.metrics import balanced_accuracy_score, roc_auc_score

import ictal
from ictal.cli import main
from ictal.features.classifiers import predict_probabilities
from ictal.inference.decision import Decision


def test_every_window_is_scored_by_a_model_that_never_saw_its_patient(run):
    predictions, metrics = run.predictions, run.metrics
    assert list(predictions)[:8] == ["patient", "recording", "start_s", "end_s", "fold", "label", "predicted", "score"]
    assert len(predictions.drop_duplicates(["recording", "start_s"])) == len(predictions) == 8 * 20
    for about in metrics["folds"]:
        tested = set(predictions.loc[predictions["fold"] == about["fold"], "patient"])
        assert tested and not tested & {*about["train_patients"], *about["validation_patients"]}
    groups = [own for _, own in predictions.groupby("patient")]
    aucs = [roc_auc_score(own["label"] == "seizure", own["score"]) for own in groups]
    accuracies = [balanced_accuracy_score(own["label"], own["predicted"]) for own in groups]
    assert (metrics["mean"]["roc_auc"], metrics["mean"]["balanced_accuracy"]) == pytest.approx(
        np.mean([aucs, accuracies], 1)
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("config", "settings"),
    [
        ("detection", TINY),
        ("emd", {"signal.channels": "FP1-F7,T7-P7", "features.measures": "energy"}),
        ("texture", {"signal.channels": "FP1-F7,T7-P7", "windows.step_s": 5, "split": "pid"}),
    ],
)
@pytest.mark.usefixtures("without_report")
def test_changing_a_test_patient_changes_nothing_that_was_fitted(cohort, tmp_path, config, settings):
    def fitted(data, out):
        run = ictal.evaluate(config, data, tmp_path / out, folds=2, fold=0, overrides=settings)
        about = run.metrics["folds"][0]
        untouched = run.predictions[run.predictions["patient"] == about["test_patients"][1]]
        return about["test_patients"][0], about["decision"], untouched["score"].tolist()

    before = fitted(cohort, "before")
    changed = shutil.copytree(cohort, tmp_path / "changed")
    for path in (changed / f"sub-{before[0]}").rglob("*.edf"):
        write_edf(path, seconds=100, unit="mV")
    assert fitted(changed, "after") == before


@pytest.mark.slow
@pytest.mark.usefixtures("without_report")
def test_a_network_learns_and_with_shuffled_labels_it_does_not(tmp_path):
    data = ictal.simulate(tmp_path / "data", patients=10, recordings=1, duration_s=500, seizures=4, sfreq=128)
    settings = TINY | {
        "signal.sfreq": 128,
        "train.steps_per_epoch": 30,
        "augment": {
            "channels": [6, 6],
            "amplitude": 0,
            "artefacts": 0,
            "rhythms": 0,
            "mix": 0,
            "sleep": 0,
            "textbook": 0,
        },
        "train.batch_size": 32,
        "transform.n_freqs": 24,
        "decision.smoothing": 1,
    }
    real, shuffled = (
        ictal.evaluate("detection", data, tmp_path / str(s), folds=2, overrides=settings | {"split.shuffle_labels": s})
        for s in (False, True)
    )
    assert 0.75 < real.metrics["mean"]["roc_auc"] < 0.99
    assert shuffled.metrics["mean"]["roc_auc"] == pytest.approx(0.5, abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("preictal_s", [300, 0])
def test_prediction_beats_chance_only_with_a_preictal_change(tmp_path, preictal_s):
    shape = {"patients": 4, "recordings": 3, "duration_s": 2000, "seizures": 1, "sfreq": 64}
    data = ictal.simulate(tmp_path / "data", preictal_s=preictal_s, **shape)
    task = {"name": "prediction", "preictal_s": 240, "horizon_s": 60, "postictal_s": 120, "interictal_gap_s": 420}
    settings = QUICK_FEATURES | {"task": task, "signal.sfreq": 64, "alarms.windows": 12}
    metrics = ictal.evaluate("bandpower", data, tmp_path / "run", overrides=settings).metrics
    assert metrics["counts"]["true"] == 12 and (metrics["pooled"]["p_value"] < 0.05) == bool(preictal_s)


@pytest.mark.slow
def test_folds_run_as_separate_jobs_and_the_report_names_the_missing(cohort, tmp_path, capsys):
    words = [
        "evaluate",
        "--config",
        "bandpower",
        "--data",
        str(cohort),
        "--out",
        str(tmp_path / "jobs"),
        *flags(QUICK_FEATURES),
    ]
    assert [main([*words, "--fold", fold]) for fold in "31"] == [0, 0] and main(["report", str(tmp_path / "jobs")]) == 0
    assert "folds 0, 2 are missing" in capsys.readouterr().out
    assert main(words) == 0
    whole = ictal.evaluate(tmp_path / "jobs/config.yaml", cohort, tmp_path / "whole")
    assert ictal.Run(tmp_path / "jobs").predictions.equals(whole.predictions)


@pytest.mark.slow
def test_compare_resumes_pairs_patients_and_labels_pooled_windows(cohort, tmp_path):
    def compare(*splits):
        return ictal.compare(
            "bandpower", cohort, tmp_path, vary={"split": splits, "signal.notch": [[50, 60]]}, overrides=QUICK_FEATURES
        )

    compare("pid")
    done = next(tmp_path.glob("split=pid*/folds/0/fold.json")).stat().st_mtime_ns
    table = compare("pid", "pcd")
    assert next(tmp_path.glob("split=pid*/folds/0/fold.json")).stat().st_mtime_ns == done
    assert table["split"].tolist() == ["pid", "pcd (optimistic)"] and len(pd.read_csv(tmp_path / "comparison.csv")) == 2
    assert table["difference"][1] == pytest.approx(table["roc_auc"].diff()[1])
    assert table["difference_low"][1] < table["difference"][1] < table["difference_high"][1]
    assert "Optimistic" in next(tmp_path.glob("split=pcd*/report.html")).read_text()


@pytest.mark.slow
@pytest.mark.usefixtures("without_report")
def test_compare_gives_the_spread_over_seeds(cohort, tmp_path, capsys):
    words = ["compare", "--config=bandpower", f"--data={cohort}", f"--out={tmp_path}", "--folds=2"]
    assert main([*words, *flags(QUICK_FEATURES), "--vary", "seed=0,1", "decision.threshold=0.5,0"]) == 0
    runs, seeds = (pd.read_csv(tmp_path / name) for name in ("comparison.csv", "seeds.csv"))
    by_threshold = runs.groupby("decision.threshold", sort=False)["accuracy"]
    accuracy = seeds[seeds["figure"] == "accuracy"]
    assert accuracy[["mean", "std"]].to_numpy() == pytest.approx(by_threshold.agg(["mean", "std"]).to_numpy())
    printed = capsys.readouterr().out
    assert "decision.threshold=0.5" in printed and "seed=" not in printed.partition("Caveat")[0]
    same_seed = runs.groupby("seed")["roc_auc"].transform("first")
    assert runs["difference"].tolist() == pytest.approx((runs["roc_auc"] - same_seed).tolist())


@pytest.mark.slow
@pytest.mark.parametrize("config", ["tf-features", "dmd", "dwt", "lgbp", "bandpower"])
def test_feature_methods_share_the_path_and_store_no_pickle(cohort, tmp_path, config):
    settings = {"signal.channels": "FP1-F7,T7-P7", "split": "pid", "features.breakdown": False}
    run = ictal.evaluate(config, cohort, tmp_path / "run", folds=2, fold=0, overrides=settings)
    ictal.prepare(config, cohort, features_to=tmp_path / "features.csv", overrides=settings)
    table = pd.read_csv(tmp_path / "features.csv").merge(run.predictions[["recording", "start_s", "raw_score"]])
    columns = json.loads((run.path / "folds/0/card.json").read_text())["feature_columns"]
    stored = predict_probabilities(run.load_model(), table[columns].to_numpy())
    assert not table.isna().any().any() and len(table) == len(run.predictions)
    decision = Decision.model_validate(run.metrics["folds"][0]["decision"])
    np.testing.assert_allclose(decision.calibrated(stored)[:, 1], table["raw_score"], atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("config", "settings"), [("alzheimer-tf", QUICK_FEATURES), ("detection", TINY)])
def test_recording_labels_are_split_and_scored_by_person(cohort, tmp_path, config, settings):
    data = shutil.copytree(cohort, tmp_path / "data")
    (data / "participants.tsv").write_text(
        "participant_id\tGroup\n" + "".join(f"sub-sim0{n + 1}\t{'ab'[n % 2]}\n" for n in range(4))
    )
    task = {"task.name": "label", "task.column": "group", "task.classes": {}, "windows.step_s": 25}
    run = ictal.evaluate(config, data, tmp_path / "run", folds=2, overrides=settings | task)
    assert run.metrics["per_person"]["count"] == 4 and run.predictions.groupby("patient")["fold"].nunique().max() == 1


SLEEP_NETWORK = TINY | {"train.steps_per_epoch": 30, "train.batch_size": 16, "split.validation": 0}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("config", "settings"), [("sleep", {"features.classifier": "lda"}), ("sleep-network", SLEEP_NETWORK)]
)
def test_sleep_staging(tmp_path, config, settings):
    t, stages = np.arange(3000) / 100, {"W": 10, "N1": 6, "N2": 8, "N3": 1}
    for seed in range(2):
        tones = np.concatenate([np.sin(2 * np.pi * hertz * t) * 100 / hertz for hertz in stages.values()])
        write_edf(
            tmp_path / f"data/P{seed}.edf", [tones + np.random.default_rng(seed).normal(size=12000)], ["Fpz-Cz"], 100
        )
        (tmp_path / f"data/P{seed}_hypnogram.txt").write_text("\n".join(stages))
    settings = settings | {"data.patients_from": "name"}
    run = ictal.evaluate(config, tmp_path / "data", tmp_path / "run", overrides=settings)
    assert run.predictions.filter(like="p_").sum(axis=1).tolist() == pytest.approx([1] * 48)
    assert run.metrics["pooled"]["kappa"] > (0.9 if config == "sleep" else 0.5)
    assert "Hypnograms" in (run.path / "report.html").read_text()


def test_a_personal_sleep_model_does_without_a_stage_that_the_past_lacks(tmp_path):
    write_edf(tmp_path / "data/night.edf", names=["Fpz-Cz"], sfreq=100, seconds=240)
    (tmp_path / "data/night_hypnogram.txt").write_text("W\nN3\nN1\n" + "N2\n" * 5)
    run = ictal.evaluate("sleep", tmp_path / "data", tmp_path / "run", split="quarter")
    assert set(run.predictions["predicted"]) <= {"wake", "deep"} and run.predictions["p_s2"].max() == 0


def test_hvd_prediction_trains_the_small_cnn(cohort, tmp_path):
    settings = {"signal.channels": "FP1-F7", "task.preictal_s": 25, "task.interictal_gap_s": 0, "task.postictal_s": 0}
    settings |= {"features.options.n_components": 2, "train.epochs": 2, "alarms.windows": 2, "windows.length_s": 8}
    run = ictal.evaluate("hvd-prediction", cohort, tmp_path, folds=2, overrides=settings)
    assert type(run.load_model()).__name__ == "FeatureCnn" and "chance_sensitivity" in run.metrics["pooled"]


@pytest.mark.slow
@needs_real_eeg
def test_clips_without_patients_keep_their_duplicates_together(tmp_path):
    settings = QUICK_FEATURES | {"task": "prediction", "signal.sfreq": 200}
    run = ictal.evaluate("bandpower", SHARED / "hauz-khas", tmp_path, overrides=settings)
    folds = run.predictions.set_index("recording")["fold"]
    assert folds["preictal/preictal39.mat"] == folds["preictal/preictal42.mat"] and len(folds) == 100
    assert run.metrics["split"] == "recordings" and "both the training and test sets" in run.metrics["limits"][0]


def test_an_unreadable_file_stops_the_run_unless_skipped(cohort, tmp_path, refused):
    data = shutil.copytree(cohort, tmp_path / "data")
    bad = patch(next(data.rglob("*.edf")), 252, b"oops")
    words = ["evaluate", "--config", "bandpower", "--data", data, "--out", tmp_path / "run", *flags(QUICK_FEATURES)]
    assert bad.name in refused(*words) and not (tmp_path / "run").exists()
    assert main([*map(str, words), "--skip-bad"]) == 0
    assert bad.name in ictal.Run(tmp_path / "run").metrics["skipped"][0]
