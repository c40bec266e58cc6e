"""Test and validation patients that the user or the data names, and runs that are repeated from their config."""

import shutil

import pandas as pd
import pytest
import yaml
from helpers import QUICK_FEATURES, flags, write_edf

import ictal
from ictal.cli import main
from ictal.inference.decision import Decision
from ictal.models.card import ModelCard, Provenance
from ictal.training.cross_validation import plan_trainings
from ictal.workflows.evaluate import estimator_for

NAMED = {"split.test_patients": "sim04", "split.validation_patients": "SIM3"}
pytestmark = pytest.mark.usefixtures("without_report")


def sets(data, overrides, test_data=None, split_name=None):
    """The training, validation and test patients of each training in each fold."""
    estimator = estimator_for(ictal.load_config("bandpower", overrides), data, test_data, split_name=split_name)
    folds = map(estimator.split.fold, range(len(estimator.split.tests)))
    return [
        tuple(" ".join(estimator.windows.patients_in(rows)) for rows in (part.train, part.validation, part.test))
        for fold in folds
        for part in plan_trainings(estimator, fold)
    ]


def write_tusz(root, folders):
    for number, (folder, patient) in enumerate(folders):
        path = root / folder / patient / "s001_2013/01_tcp_ar" / f"{patient}_s001_t00{number}.edf"
        write_edf(path, seconds=40 + number)
        rows = "channel,start_time,stop_time,label,confidence\nTERM,10,25,seiz,1\n"
        path.with_suffix(".csv_bi").write_text(f"# version = csv_v1.0.0\n{rows}")
    return root


@pytest.fixture
def with_column(cohort, tmp_path):
    def copy(*words):
        root = shutil.copytree(cohort, tmp_path / "eeg", dirs_exist_ok=True)
        rows = "".join(f"sub-sim0{number}\t{word}\n" for number, word in enumerate(words, 1))
        (root / "participants.tsv").write_text(f"participant_id\tsplit\n{rows}")
        return root

    return copy


def test_named_validation_patients_choose_the_threshold_and_train_only_on_request(cohort):
    with_target = NAMED | {"decision.false_alarms_per_day": 2000}  # which would otherwise take inner folds
    assert sets(cohort, with_target) == [("sim01 sim02", "sim03", "sim04")]
    assert sets(cohort, with_target | {"split.refit": True})[1] == ("sim01 sim02 sim03", "", "sim04")
    assert sets(cohort, {"split.test_patients": "sim04"})[-1] == ("sim01 sim02 sim03", "", "sim04")


def test_named_sets_go_with_folds_test_data_and_train(cohort):
    validating = {"split.validation_patients": "sim03"}
    assert sorted(sets(cohort, validating)) == [
        ("sim01 sim02", "sim03", "sim04"),
        ("sim01 sim04", "sim03", "sim02"),
        ("sim02 sim04", "sim03", "sim01"),
    ]
    assert sets(cohort, NAMED, test_data=cohort / "sub-sim01") == [("sim02", "sim03", "sim01")]
    assert sets(cohort, NAMED, split_name="all") == [("sim01 sim02", "sim03", "")]
    assert sets(cohort, NAMED | {"data.patients": "sim02"}) == [("sim02", "sim03", "sim04")]


def test_the_official_split_comes_from_tuszs_folders(tmp_path):
    folders = [("train", "aaaaaaaa"), ("train", "aaaaaaab"), ("dev", "aaaaaaac"), ("eval", "aaaaaaad")]
    root = write_tusz(tmp_path / "test/edf", folders)
    official = {"split": "official"}
    expected = [("aaaaaaaa aaaaaaab", "aaaaaaac", "aaaaaaad")]
    assert sets(root, official) == sets([root / "train", root / "dev"], official, root / "eval") == expected
    assert "--split official" in ictal.evaluate("bandpower", root, dry_run=True)["official"]
    with pytest.raises(ictal.IctalError, match="has no test set"):
        sets([root / "train", root / "dev"], official)
    write_tusz(root, [*folders, ("eval", "aaaaaaab")])
    with pytest.raises(ictal.IctalError, match="aaaaaaab is in eval and in train"):
        sets(root, official)


def test_the_official_split_comes_from_a_column(with_column):
    official = {"split": "official"}
    assert sets(with_column("Test", "train", "val", "train"), official) == [("sim02 sim04", "sim03", "sim01")]
    assert sets(with_column("test", "train", "train", "train"), official)[-1] == ("sim02 sim03 sim04", "", "sim01")
    for words, cause in [("test train n/a dev", "no set for sim03"), ("test train 3 dev", "holds '3'")]:
        with pytest.raises(ictal.IctalError, match=cause):
            sets(with_column(*words.split()), official)


def test_names_beside_the_official_split_move_nobody_into_or_out_of_its_test_set(with_column, capsys):
    root = with_column("test", "train", "val", "test")
    official = {"split": "official"}
    assert sets(root, official | {"split.test_patients": "sim04"}) == [("sim02", "sim03", "sim04")]
    for key, name in (("split.test_patients", "sim02"), ("split.validation_patients", "sim01")):
        with pytest.raises(ictal.IctalError, match=f"the data has {name} in its"):
            sets(root, official | {key: name})
    assert main(["train", "--config", "bandpower", "--data", str(root), "--split", "official", "--dry-run"]) == 0
    assert "sim03, who choose the threshold and are never trained on" in capsys.readouterr().out
    root = with_column("test", "train", "val", "train")
    assert sets(root, official | {"split.validation_patients": "sim02"}) == [("sim04", "sim02", "sim01")]


def test_a_finished_model_and_scores_are_tested_on_the_test_set_alone(with_column, refused):
    root = with_column("test", "train", "val", "train")
    plan = ictal.evaluate(model="starter", data=root, split="official", dry_run=True)
    assert plan["patients"].startswith("sim01, from")
    names = [path.name for path in root.rglob("*.edf")]
    scores = pd.DataFrame({"recording": names, "start_s": 0, "end_s": 5, "score": 0})
    plan = ictal.evaluate(scores=scores, data=root, dry_run=True, overrides={"split.test_patients": "sim02"})
    assert plan["patients"].startswith("sim02, from")
    words = ["tune", "starter", "--data", root, "--to", root / "tuned.onnx", "--false-alarms", 5000]
    assert "'split' cannot be changed" in refused(*words, "--split.name", "official")


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"split.validation_patients": "sim03,sim04"}, "sim04 would be in both the validation set and the test set"),
        ({"split.test_patients": "sim44"}, "no usable, labelled recording of sim44. Did you mean"),
        ({"split.test_patients": "sim01,sim02,sim04"}, "is in the validation set or the test set"),
        ({"data.exclude": "sim04"}, "--data.exclude"),
        ({"split.folds": 2}, "no --folds"),
        ({"split.test_patients": [], "split.name": "pcd"}, "does not hold out whole patients"),
    ],
)
def test_sets_that_cannot_be_are_refused(cohort, refused, settings, cause):
    assert cause in refused(
        "evaluate", "--config", "bandpower", "--data", cohort, "--dry-run", *flags(NAMED | settings)
    )


def test_a_copy_of_a_recording_stays_in_its_patients_set(cohort, tmp_path):
    root = shutil.copytree(cohort, tmp_path / "eeg")
    for path in list((root / "sub-sim04").rglob("*.*")):
        (root / "sub-copy").mkdir(exist_ok=True)
        shutil.copy(path, root / "sub-copy" / path.name.replace("sim04", "copy"))
    assert sets(root, NAMED) == [("sim01 sim02", "sim03", "sim04")]
    assert sets(root, {"split.test_patients": "sim01", "split.validation_patients": "sim04"})[0][0] == "sim02 sim03"
    with pytest.raises(ictal.IctalError, match="copy would be in both the validation set and the test set"):
        sets(root, NAMED | {"split.validation_patients": "copy"})


def test_a_card_holds_no_names_of_the_sets_and_still_opens():
    config = ictal.load_config("detection", NAMED | {"train.keep": "best"})
    about = {"classes": ["a", "b"], "channels": [], "decision": Decision.unfitted(config), "provenance": Provenance()}
    text = ModelCard(config=config, **about).to_json()
    assert "sim04" not in text and ModelCard.from_json(text, "card").config.split.refit is False


@pytest.mark.slow
def test_a_runs_config_repeats_it_on_another_path(cohort, tmp_path, caplog, refused):
    people = sorted(cohort.glob("sub-*"))
    words = ["evaluate", "--config", "bandpower", "--data", *people[1:], "--test-data", people[0]]
    assert main([*map(str, words), "--out", str(tmp_path / "theirs"), *flags(QUICK_FEATURES)]) == 0
    config = tmp_path / "theirs/config.yaml"
    stored = yaml.safe_load(config.read_text())
    assert stored["run"]["command"].startswith(f"ictal evaluate --config bandpower --data {people[1]}")

    moved = shutil.copytree(cohort, tmp_path / "elsewhere")
    again = ictal.evaluate(config, moved, tmp_path / "ours")
    assert again.predictions["score"].tolist() == ictal.Run(tmp_path / "theirs").predictions["score"].tolist()
    assert "differs" not in caplog.text and "another order" not in caplog.text
    assert "command: ictal.evaluate(" in (again.path / "config.yaml").read_text()
    assert ictal.evaluate(config, moved, split="pid", dry_run=True)["folds"].startswith("4, ")
    ictal.evaluate(config, people[::-1], dry_run=True)
    assert "come in another order" in caplog.text
    shutil.rmtree(moved / "sub-sim02")
    caplog.clear()
    ictal.compare(config, moved, vary={"seed": [0, 1]}, dry_run=True)
    assert "the data differs" in caplog.text
    caplog.clear()
    ictal.evaluate(config, moved, dry_run=True)
    assert "it had 8 recordings with 8 seizures, and these are other recordings: 6" in caplog.text
    assert "--test-data" in refused("evaluate", "--config", config, "--data", *people[1:], "--dry-run")

    del stored["run"]["data"], stored["split"]["test_patients"]
    config.write_text(yaml.safe_dump(stored | {"format_version": 5}))
    assert "a run with --test-data" in refused("evaluate", "--config", config, "--data", cohort, "--dry-run")


def test_a_runs_config_finds_its_table_in_the_moved_data(tmp_path, caplog):
    for seconds, name in enumerate("ab", 40):
        write_edf(tmp_path / f"here/eeg/{name}.edf", seconds=seconds)
    (tmp_path / "here/mine.csv").write_text("file,patient,start,end\na.edf,Pa,10,25\nb.edf,Pb,10,25")
    settings = QUICK_FEATURES | {"data.table": tmp_path / "here/mine.csv", "split.test_patients": "Pb"}
    config = (
        ictal.evaluate("bandpower", tmp_path / "here/eeg", tmp_path / "run", overrides=settings).path / "config.yaml"
    )
    (tmp_path / "here").rename(tmp_path / "there")
    ictal.evaluate(config, tmp_path / "there/eeg", dry_run=True)
    assert "differs" not in caplog.text
    (tmp_path / "there/mine.csv").unlink()
    with pytest.raises(ictal.IctalError, match="which is not here"):
        ictal.evaluate(config, tmp_path / "there/eeg", dry_run=True)


def test_a_runs_config_does_not_bring_another_machines_cache(tmp_path):
    for folder, expected in ((tmp_path, str(tmp_path)), (tmp_path / "gone", None)):
        (tmp_path / "config.yaml").write_text(yaml.safe_dump({"cache": {"dir": str(folder)}, "run": {"command": "x"}}))
        assert ictal.load_config(tmp_path / "config.yaml").cache.dir == expected


@pytest.mark.parametrize("table", ["file,patient,start,end,split", "file,patient,split"])
def test_the_official_split_comes_from_a_table(tmp_path, caplog, table):
    rows = [table]
    for name, word in zip("abc", ["test", "train", "dev"], strict=True):
        write_edf(tmp_path / f"{name}.edf", seconds=40, annotations=[(10, 15, "seizure")])
        rows.append(f"{name}.edf,P{name},{'10,25,' if 'start' in table else ''}{word}")
    (tmp_path / "sets.csv").write_text("\n".join(rows))
    assert sets(tmp_path, {"split": "official"}) == [("Pb", "Pc", "Pa")]
    assert "split" not in caplog.text  # as a column that is ignored
