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
    "bids": lambda n, name, k: f"sub-{name}_run-{k}.edf",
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
    has_evidence = naming != "plain" or code == "unique" or folder.startswith("numbered")
    is_unclear = naming == "plain" and folder in ("one wrapper", "two people in one")  # its codes may be studies
    if has_evidence and not is_unclear:
        assert groups({recording.name: recording.patient for recording in ictal.read(tmp_path)}) == groups(truth)
        assert "doubt" not in ictal.inspect(tmp_path)["patients_from"]
    else:
        assert "patients" in refusal(tmp_path)


@pytest.mark.parametrize(
    ("codes", "table", "reason"),
    [
        ({"P1/a.edf": "A", "P2/b.edf": "A", "P3/c.edf": "B"}, "", "A is one person"),
        ({"P1/a.edf": "A", "P1/b.edf": "B", "P2/c.edf": "C"}, "", "of A, B by EDF+ headers"),
        ({"chb01_01.edf": "X", "chb01_02.edf": "X"}, "chb01_01.edf,A\nchb01_02.edf,B", "chb01 is one person"),
        ({"a.edf": "X", "b.edf": "B"}, "a.edf,A", "may be one person"),
        ({"P1/a.edf": "X", "patient_01/b.edf": "X"}, "", "P1 and patient_01 may be one"),
        ({"a.edf": "X", "b.edf": "X"}, "a.edf,NA\nb.edf,B", "'NA' may be a person"),
        ({"ann/p1.edf": "X", "ann/p2.edf": "X", "bob/p1.edf": "X"}, "", "may be different people's"),
    ],
)
def test_clues_that_disagree_refuse_the_split(blank, tmp_path, codes, table, reason):
    place(blank, tmp_path, codes)
    if table:
        rows = [f"{row},10,20" for row in table.split("\n")]
        (tmp_path / "seizures.csv").write_text("\n".join(["file,patient,start,end", *rows]))
    message = refusal(tmp_path)
    assert reason in message and "--data.patients_from" in message
    assert reason in str(ictal.inspect(tmp_path)["problems"])


def test_a_file_that_the_table_leaves_out_gets_its_neighbours_name(blank, tmp_path):
    place(blank, tmp_path, dict.fromkeys(["P1/a.edf", "P1/b.edf", "P2/c.edf"], "X"))
    (tmp_path / "seizures.csv").write_text("file,patient,start,end\na.edf,ann,10,20")
    assert [recording.patient for recording in ictal.read(tmp_path)] == ["ann", "ann", "P2"]
    assert ictal.inspect(tmp_path)["patients_from"] == "ann, P2, from the table and folders"


def test_folders_alone_refuse_the_default_split_until_they_are_vouched_for(blank, tmp_path, refused, caplog):
    place(blank, tmp_path / "eeg", {f"train/{name}/{k}.edf": "X" for name in PEOPLE for k in range(2)})
    message = refused("evaluate", "--config", "bandpower", "--data", tmp_path / "eeg", "--out", tmp_path / "run")
    assert "nothing shows that the folders ann, bob, eve are people" in message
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
