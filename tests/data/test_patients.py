"""One person is one patient in every copy of their corpus, and namesakes in different corpora are two."""

import json

import onnx
import pytest
from helpers import ELECTRODES, write_bids, write_edf

import ictal
from ictal.data.labels.events_tsv import write_events
from ictal.data.patients import Person

CHB_MIT = {"Name": "BIDS CHB-MIT Scalp EEG Database", "DatasetDOI": "doi:10.13026/C2K01R"}
SIENA = {"Name": "BIDS Siena Scalp EEG Database"}
SEIZURE = "onset,duration,eventType\n5,10,sz\n"


def corpus(root, description, *subjects):
    for subject in subjects:
        write_bids(root, SEIZURE, f"sub-{subject}_task-{root.name.replace('_', '')}", names=ELECTRODES)
    (root / "dataset_description.json").write_text(json.dumps(description))
    return root


def patients(*folders, **settings):
    found = ictal.inspect(list(folders), overrides={f"data.{key}": value for key, value in settings.items()})
    return [file["patient"] for file in found["files"]]


def test_a_copy_alone_keeps_its_own_names_and_answers_to_both(tmp_path):
    copy = corpus(tmp_path / "a", CHB_MIT, "01", "02")
    assert patients(copy) == ["01", "02"]
    assert patients(copy, exclude="chb01") == patients(copy, patients="02") == ["02"]


def test_namesakes_in_two_known_corpora_are_two_people(tmp_path):
    corpus(tmp_path / "a", CHB_MIT, "01", "02")
    corpus(tmp_path / "b", SIENA, "00", "01")
    assert patients(tmp_path / "a", tmp_path / "b") == patients(tmp_path) == ["chb01", "chb02", "PN00", "PN01"]
    assert list(ictal.score(tmp_path, tmp_path)["patients"]) == ["chb01", "chb02", "PN00", "PN01"]


def test_references_without_their_recordings_are_told_apart_too(tmp_path):
    for name, description in (("a", CHB_MIT), ("b", SIENA)):
        write_events(tmp_path / name / "sub-01/eeg/sub-01_events.tsv", [], 60, None)
        (tmp_path / name / "dataset_description.json").write_text(json.dumps(description))
    assert list(ictal.score(tmp_path, tmp_path)["patients"]) == ["chb01", "PN01"]


@pytest.mark.parametrize("description", [CHB_MIT, {"Name": "a subset", "DatasetDOI": "10.13026/C2K01R"}, None])
def test_one_person_in_two_copies_is_one_patient(tmp_path, description):
    copy = corpus(tmp_path / "BIDS_CHBMIT", description, "01", "21", "02")
    if description is None:
        (copy / "dataset_description.json").unlink()
    write_edf(tmp_path / "original/chb21/chb21_01.edf")
    (tmp_path / "original/chb21/chb21-summary.txt").write_text("File Name: chb21_01.edf\nNumber of Seizures in File: 0")
    assert patients(copy, tmp_path / "original") == ["chb01", "chb02", "chb01", "chb01"]


def test_szcores_copy_of_tusz_is_known_by_its_list_of_participants(tmp_path):
    copy = corpus(tmp_path, {"Name": "BIDS TUH"}, "000")
    (copy / "participants.tsv").write_text("participant_id\tTUH_id\nsub-000\taaaaaajy\n")
    assert ictal.read(copy)[0].person == Person("TUSZ", "aaaaaajy")


def test_other_corpora_are_told_apart_by_their_names_and_that_is_said(tmp_path):
    north, south = (corpus(tmp_path / name, {"Name": name}, "01") for name in ("north", "south"))
    assert patients(north, south) == ["north/01", "south/01"]
    assert "treated as different subjects" in str(ictal.inspect([north, south])["problems"])


@pytest.mark.parametrize("description", [{"Name": "north"}, {"Name": " "}, {}, []], ids=str)
def test_without_another_corpus_to_go_by_a_name_is_one_person(tmp_path, description):
    north, other = corpus(tmp_path / "a", {"Name": "north"}, "01"), corpus(tmp_path / "b", description, "01")
    assert patients(north, other) == ["01", "01"]


def test_test_data_is_matched_by_person(tmp_path):
    training = corpus(tmp_path / "a", CHB_MIT, "01", "02", "03")
    sides = {}
    for name, description, subject in (("b", {"Name": "clips"}, "chb01"), ("c", SIENA, "01")):
        tested = corpus(tmp_path / name, description, subject)
        data = ictal.DataModule("study", training, test_data=tested, overrides={"split.validation": 0})
        sides[name] = data.patients["train"], data.patients["test"]
    assert sides == {"b": (["chb02", "chb03"], ["chb01"]), "c": (["chb01", "chb02", "chb03"], ["PN01"])}


def test_the_starter_is_not_tested_on_its_own_patients_under_other_names(tmp_path, refused):
    words = ["evaluate", "--model", "starter", "--dry-run", "--data"]
    assert "was trained on 01, 02, so" in refused(*words, corpus(tmp_path / "a", CHB_MIT, "01", "02", "03"))
    assert "was trained on 03, so" in refused(*words, corpus(tmp_path / "b", SIENA, "01", "03"))
    assert "data" in ictal.evaluate(model="starter", data=corpus(tmp_path / "c", {"Name": "ours"}, "01"), dry_run=True)


def test_a_card_knows_its_patients_corpus_and_an_older_one_any_of_their_names(model, run, tmp_path, refused):
    trained_on = run.metrics["folds"][0]["train_patients"][0]
    namesake = corpus(tmp_path / "a", {"Name": "another hospital"}, trained_on)
    assert "1 subject" in ictal.evaluate(model=model, data=namesake, dry_run=True)["data"]

    older = onnx.load(model)
    entry = next(entry for entry in older.metadata_props if entry.key == "ictal")
    entry.value = json.dumps(
        json.loads(entry.value) | {"format_version": 2, "provenance": {"patients": [trained_on, "01"]}}
    )
    onnx.save(older, tmp_path / "older.onnx")
    words = ["evaluate", "--model", tmp_path / "older.onnx", "--dry-run", "--data"]
    assert trained_on in refused(*words, namesake)
    assert "chb01" in refused(*words, corpus(tmp_path / "b", CHB_MIT, "chb01"))
