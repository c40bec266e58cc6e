import json
import shutil

import numpy as np
import pytest
from helpers import QUICK_FEATURES

import ictal
from ictal.preprocessing.windows import load_windows
from ictal.splits.kinds import make_split


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    """Five patients, and a sixth who is a copy of the first."""
    root = ictal.simulate(
        tmp_path_factory.mktemp("splits"), patients=5, recordings=4, duration_s=80, seizures=1, sfreq=64
    )
    for path in (root / "sub-sim01").rglob("*.*"):
        (root / "sub-copy").mkdir(exist_ok=True)
        shutil.copy(path, root / "sub-copy" / path.name.replace("sim01", "copy"))
    return root


def split(data, name, folds=None, test_data=None):
    config = ictal.load_config({"windows.train_shifts": 3, "split.folds": folds})
    windows = load_windows(config, data, test_data)
    split = make_split(windows, config, name)
    return windows, [split.fold(index) for index in range(len(split.tests))]


def samples(windows, rows):
    """Every 16th sample that the rows cover, a copy counting as its original."""
    table = windows.table.iloc[rows]
    names = [windows.recordings[number].name.split("/")[-1].replace("copy", "sim01") for number in table["recording"]]
    return {
        (n, t)
        for n, at in zip(names, table["position"], strict=True)
        for t in range(-(-at // 16), -(-(at + 1280) // 16))
    }


def people(windows, rows):
    return {name.replace("copy", "sim01") for name in windows.patient_of(rows)}


@pytest.mark.parametrize("name", ["pid", "pip", "pcd", "pcp", "recordings", "time", "quarter", "seizure"])
def test_no_sample_is_on_two_sides(data, name):
    windows, folds = split(data, name)
    for fold in folds:
        train, validation, test, refit = (
            samples(windows, rows) for rows in (fold.train, fold.validation, fold.test, fold.refit)
        )
        assert train and test and not train & test and not train & validation and not (validation | refit) & test
    tested = np.concatenate([fold.test for fold in folds])
    assert len(set(tested)) == len(tested)
    if name in ("pcd", "pcp"):
        assert samples(windows, tested) == samples(windows, np.arange(len(windows.table)))
    elif name not in ("time", "quarter", "seizure"):
        assert sorted(tested) == np.flatnonzero(windows.table["scored"]).tolist()


@pytest.mark.parametrize("count", [None, 2, 3])
def test_no_patient_is_on_two_sides(data, count):
    windows, folds = split(data, "pid", count)
    assert len(folds) == (count or 5)
    for fold in folds:
        train, validation, test = (people(windows, rows) for rows in (fold.train, fold.validation, fold.test))
        assert validation and len(train | validation | test) == len(train) + len(validation) + len(test) == 5
        assert not people(windows, fold.refit) & test


@pytest.mark.parametrize(("name", "count"), [("time", None), ("time", 3), ("quarter", None)])
def test_time_order_trains_on_the_past_only(data, name, count):
    _, folds = split(data / "sub-sim02", name, count)
    assert len(folds) == (1 if name == "quarter" else 3)
    assert all(max(fold.refit.max(), *fold.validation, 0) < fold.test.min() for fold in folds)


def test_each_seizure_is_left_out_once(data):
    windows, folds = split(data / "sub-sim02", "seizure")
    assert [set(windows.table["recording"][fold.test]) for fold in folds] == [{0}, {1}, {2}, {3}]


def test_a_patient_in_both_data_sets_does_not_train(data):
    windows, (fold,) = split(data, "external", test_data=data / "sub-sim01")
    assert people(windows, fold.test) == {"sim01"} and "sim01" not in people(windows, fold.refit)


@pytest.mark.parametrize(
    ("name", "patient"), [("pid", ""), ("recordings", ""), ("all", "sub-sim02"), ("quarter", "sub-sim02")]
)
def test_inner_folds_validate_all_of_the_training_side_and_none_of_the_test(data, name, patient):
    windows, folds = split(data / patient, name, 2 if name == "pid" else None)
    inner = make_split(windows, ictal.load_config({}), name).inner_folds(folds[0])
    scored = windows.table["scored"].to_numpy()
    assert (
        sorted(np.concatenate([part.validation for part in inner])) == folds[0].refit[scored[folds[0].refit]].tolist()
    )
    for part in inner:
        train, validation, test = (samples(windows, rows) for rows in (part.train, part.validation, folds[0].test))
        assert not train & validation and not (train | validation) & test and set(windows.labels[part.train]) == {0, 1}
        assert name != "pid" or not people(windows, part.train) & people(windows, part.validation)


def test_pooled_windows_train_on_as_much_eeg_and_as_long_as_a_split_by_patient(cohort):
    config = ictal.load_config("detection", {"split.folds": 2})
    windows = load_windows(config, cohort)
    seconds, lengths = {}, {}
    for name in ("pid", "pcd"):
        chosen = make_split(windows, config, name)
        train = chosen.fold(0).refit
        seconds[name] = windows.seconds_in(train)
        lengths[name] = len(train) / chosen.rows_per_length(windows, config, train)
    assert seconds["pcd"] == pytest.approx(seconds["pid"], rel=0.05) and seconds["pid"] == pytest.approx(400, abs=10)
    assert lengths["pcd"] == pytest.approx(lengths["pid"], rel=0.15)
    starts = np.sort(chosen.groups.clock[np.concatenate(chosen.tests)])
    assert np.diff(starts).min() >= config.windows.length_s


def test_the_plan_says_how_pooled_windows_are_dealt(cohort):
    settings = {"windows.length_s": 10, "windows.step_s": 5}
    plan = ictal.evaluate("bandpower", cohort, split="pcd", folds=2, dry_run=True, overrides=settings)
    assert "80 windows that do not overlap" in plan["pooling"]
    assert plan["sets"].startswith("in fold 0: training 7 min of 4 subjects")


@pytest.mark.usefixtures("without_report")
def test_a_pooled_run_is_not_continued_with_its_windows_dealt_in_another_way(cohort, tmp_path):
    options = {"split": "pcd", "folds": 2, "overrides": QUICK_FEATURES | {"windows.length_s": 10, "windows.step_s": 5}}
    metrics = ictal.evaluate("bandpower", cohort, tmp_path, fold=0, **options).metrics
    record = json.loads((tmp_path / "data.json").read_text())
    del record["avoids_overlap"]  # as 0.2.0 wrote it
    (tmp_path / "data.json").write_text(json.dumps(record))
    with pytest.raises(ictal.IctalError, match="assigned its overlapping windows to the folds in another way"):
        ictal.evaluate("bandpower", cohort, tmp_path, **options)
    assert ictal.Run(tmp_path).metrics == metrics
