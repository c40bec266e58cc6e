"""Folder trees with known owners: the patients are right, or a split by patient is refused."""

import itertools
import shutil

import pytest
from helpers import QUICK_FEATURES, patch, write_edf

import ictal

PEOPLE = ("ann", "bob", "eve")
# Each gives a file's place from its person's number and name, and its own number.
FOLDERS = {
    "flat": lambda n, name, k: "",
    "sides": lambda n, name, k: ("training/", "validation/", "testing/")[k],
    "odd wrappers": lambda n, name, k: ("alpha/", "beta/", "gamma/")[k],
    "folds": lambda n, name, k: f"{k}/",
    "one wrapper": lambda n, name, k: "everything/",
    "two people in one": lambda n, name, k: ("north/", "north/", "south/")[n],
    "names": lambda n, name, k: f"{name}/",
    "numbered": lambda n, name, k: f"patient_{n}/",
    "numbered in sides": lambda n, name, k: f"{('train', 'val', 'test')[k]}/P{n}/day{k}/",
}
NAMES = {
    "plain": lambda n, name, k: f"rec{3 * n + k}.edf",
    "corpus": lambda n, name, k: f"chb0{n + 1}_0{k}.edf",
    "bids": lambda n, name, k: f"sub-{name}_run-{k}_eeg.edf",
}
CODES = {"none": lambda name: "X", "unique": lambda name: f"MCH-{name}", "shared": lambda name: "Anonymised_7"}


@pytest.fixture(scope="module")
def blank(tmp_path_factory):
    return write_edf(tmp_path_factory.mktemp("blank") / "a.edf", seconds=30, annotations=[(10, 10, "seizure")])


def place(blank, root, codes):
    """A file at each path, with that patient code, and samples of its own."""
    for number, (name, code) in enumerate(codes.items()):
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(blank, root / name)
        patch(root / name, 8, f"{code} X X X".ljust(80).encode())
        patch(root / name, 6000, bytes([number, number]))


def groups(owners):
    return {frozenset(name for name in owners if owners[name] == owner) for owner in owners.values()}


def refusal(root, **settings):
    """The message of a split by patient; empty if there is none."""
    try:
        _ = ictal.DataModule("demo", root, split="pid", folds=2, overrides=settings).patients
    except ictal.IctalError as error:
        return str(error)
    return ""


@pytest.mark.slow
@pytest.mark.parametrize(("folder", "naming", "code"), list(itertools.product(FOLDERS, NAMES, CODES)))
def test_the_patients_are_right_or_the_split_is_refused(blank, tmp_path, folder, naming, code):
    truth = {}
    for (n, name), k in itertools.product(enumerate(PEOPLE), range(3)):
        truth[FOLDERS[folder](n, name, k) + NAMES[naming](n, name, k)] = name
    place(blank, tmp_path, {path: CODES[code](name) for path, name in truth.items()})
    if naming == "bids":
        assert groups({recording.name: recording.patient for recording in ictal.read(tmp_path)}) == groups(truth)
    else:
        found = ictal.inspect(tmp_path)
        assert not found["patients"] and "a split by patient is refused" in str(found["problems"])


def patients(root, table="", **settings):
    if table:
        (root / "people.csv").write_text(table.replace("|", "\n"))
    overrides = {f"data.{key}": value for key, value in settings.items()}
    return [recording.patient for recording in ictal.read(root, overrides=overrides)]


@pytest.mark.parametrize(
    ("names", "offer"),
    [
        ("sub-01-night1 sub-01-night2 sub-02-night1", "name gives 2 patients: 01 (2 files), 02 (1)"),
        ("sub-01-a_eeg sub-01-b_eeg sub-02-a_eeg", "name gives 2 patients: 01 (2 files), 02 (1)"),
        ("ann/case1 ann/case2 bob/case3", "folder gives 2 patients: ann (2 files), bob (1)"),
        ("ann/Patient_20240301 bob/Patient_20240302", "folder gives 2 patients: ann (1 file), bob (1)"),
        ("test/P2_a train/P1_a train/p01_b", "name gives 2 patients: P2 (1 file), P1 (2)"),
        ("chb01_01 chb17a_03 chb17b_63 chb21_01", "name gives 2 patients: chb01 (2 files), chb17 (2)"),
        ("ann/a ann/b bob/a stray", "folder gives 2 patients: ann (2 files), bob (1), and none for 1 file"),
        ("export_1 export_2", None),
    ],
)
def test_the_refusal_offers_a_flag_with_the_grouping_that_it_gives(blank, tmp_path, names, offer):
    place(blank, tmp_path, {f"{name}.edf": "X" for name in names.split()})
    message = refusal(tmp_path)
    assert "needs to know the patients" in message and "--data.table" in message
    if offer:
        assert f"--data.patients_from {offer}." in message
        assert len(set(patients(tmp_path, patients_from=offer.split()[0])) - {None}) == 2
    else:
        assert "patients_from" not in message


@pytest.mark.parametrize("source", ["auto", "table", "folder", "name", "header"])
def test_a_table_wins_whatever_else_names_the_files(blank, tmp_path, source):
    root = tmp_path / "P2024-17/eeg"
    place(blank, root, {"P1/a.edf": "No_ID", "P1/b.edf": "No_ID", "sub-9_x-1_eeg.edf": "7", "sub-9_x-2_eeg.edf": "8"})
    table = "EEG,patient,age|a.edf,ann,3|b.edf,bob,4|sub-9_x-1_eeg,cy,5|sub-9_x-2_eeg,dee,6"
    assert patients(root, table, patients_from=source) == ["ann", "bob", "cy", "dee"]
    assert not refusal(root, **{"data.patients_from": source})


@pytest.mark.parametrize("people", [["ann", "bob"], ["P01", "P02"]])
def test_a_project_folder_around_the_patients_folders_is_no_patient(blank, tmp_path, people):
    place(blank, tmp_path, {f"P2024-17/eeg/{name}/a.edf": "X" for name in people})
    for part in ("", "P2024-17", "P2024-17/eeg"):
        assert patients(tmp_path / part, patients_from="folder") == people
    assert patients(tmp_path / "P2024-17/eeg" / people[0], patients_from="folder") == people[:1]


def test_a_patients_numbered_folders_stay_one_patient(blank, tmp_path):
    place(blank, tmp_path, dict.fromkeys(["P2001-1/day1/a.edf", "P2001-2/alpha/b.edf", "P2002-1/c.edf"], "X"))
    assert patients(tmp_path, patients_from="folder") == ["P2001", "P2001", "P2002"]
    assert patients(tmp_path / "P2001-1", patients_from="folder") == ["P2001"]


def test_a_file_that_the_table_leaves_out_gets_its_persons_name_or_none(blank, tmp_path):
    names = ["P1/a", "P1/b", "P2/c", "P2/d", "P2/e", "x/sub-9_x-1_eeg", "x/sub-9_x-2_eeg"]
    place(blank, tmp_path, {f"{name}.edf": "X" for name in names})
    table = "file,patient|a.edf,ann|c.edf,bob|d.edf,cy|e.edf,unknown|sub-9_x-1_eeg.edf,dee"
    assert patients(tmp_path, table) == ["ann", None, "bob", "cy", None, "dee", "dee"]
    assert patients(tmp_path, patients_from="folder") == ["ann", "ann", "bob", "cy", None, "dee", "dee"]
    (tmp_path / "other.csv").write_text("file,patient\na.edf,eve")
    with pytest.raises(ictal.IctalError, match="belongs to ann, eve"):
        patients(tmp_path)


def test_a_name_that_matches_nobody_is_refused(blank, cohort, tmp_path, refused):
    words = ["evaluate", "--config", "bandpower", "--dry-run", "--data"]
    for key in ("--data.exclude", "--data.patients"):
        assert "no patient 'smi02' in the data. Did you mean 'sim02'?" in refused(*words, cohort, key, "sim01,smi02")
    held_out = ["--data.exclude", "sim01", "--test-data", cohort / "sub-sim01"]
    assert "data.exclude leaves out all of the test data" in refused(*words, cohort, *held_out)
    assert ictal.inspect(cohort, config="paper-detection")["patients"] == 4  # it excludes a case of CHB-MIT

    place(blank, tmp_path, dict.fromkeys(["ann/a.edf", "ann/b.edf", "chb24/c.edf"], "X"))
    (tmp_path / "people.csv").write_text("file,patient\na.edf,ann")
    for name in ("ann", "chb24"):
        assert f"not known which files are of '{name}'" in refused(*words, tmp_path, "--data.exclude", name)


def test_folders_alone_refuse_the_default_split_until_they_are_vouched_for(blank, tmp_path, refused, caplog):
    place(blank, tmp_path / "eeg", {f"train/{name}/{k}.edf": "X" for name in PEOPLE for k in range(2)})
    message = refused("evaluate", "--config", "bandpower", "--data", tmp_path / "eeg", "--out", tmp_path / "run")
    assert "--data.patients_from folder gives 3 patients: ann (2 files), bob (2), eve (2)" in message
    caplog.set_level("INFO", "ictal")
    settings = QUICK_FEATURES | {"data.patients_from": "folder"}
    run = ictal.evaluate("bandpower", tmp_path / "eeg", tmp_path / "run", overrides=settings)
    assert tuple(run.metrics["per_patient"]) == PEOPLE
    assert "patients   ann, bob, eve, from folders" in caplog.text


def test_files_named_after_their_study_are_whose_the_table_says(blank, tmp_path):
    place(blank, tmp_path, {f"alpha/alpha_{k}.edf": "X" for k in range(3)})
    rows = [f"alpha_{k}.edf,{name},10,20" for k, name in enumerate(PEOPLE)]
    (tmp_path / "seizures.csv").write_text("\n".join(["file,patient,start,end", *rows]))
    assert ictal.inspect(tmp_path)["patients_from"] == "ann, bob, eve, from the table"
