"""Turning annotations into seizures, and leaving a recording unlabelled when an annotation is in doubt."""

import edfio
import pytest
from helpers import inspected, only, write_brainvision, write_edf

import ictal
from ictal.cli import main
from ictal.data.labels.annotations import Meaning, Vocabulary

WORDS = {
    Meaning.SEIZURE: "seizure|Seizure 2|SZ|sz_foc_ia_m_hyperkinetic|sz_gen_m_tonicClonic|fnsz|TCSZ|absz|Focal seizure|"
    "ictal|Stimulus/Seizure|Seizure/3|electrographic seizure",
    Meaning.ONSET: "sz_onset|Seizure onset|SeizureStart|sz start #2|start of seizure|Comment/EEG seizure onset",
    Meaning.END: "sz_end|sz-offset|Seizure end|seizure_stop|End of seizure|Seizure/end|sz_foc_end|SZ1 END",
    Meaning.NO_SEIZURE: "bckg|no seizure|non-seizure|seizure-free|sz_free|interictal|post-ictal|Eyes closed|impd",
    Meaning.DOUBTFUL: "seizure?|possible seizure|Anfall|siezure|convulsion|EEG onset|Seizure button|"
    "no seizure until now",
    Meaning.KIND: "GTCS|focal|absence",
    Meaning.UNKNOWN: "Nurse enters|Stimulus/S  1|sleep onset|focal slowing|Recording start|T0|resize",
}


@pytest.mark.parametrize("meaning", WORDS, ids=lambda meaning: meaning.name)
def test_the_fields_words(meaning):
    labels = WORDS[meaning].split("|")
    assert {label: Vocabulary().meaning(label) for label in labels} == dict.fromkeys(labels, meaning)


@pytest.mark.parametrize(
    ("marks", "expected"),
    [
        ([(5, 10, "seizure@@T3"), (5, 10, "seizure@@T5")], [[5, 15]]),
        ([(2, 0, "sz onset"), (6, 0, "sz end"), (9, 0, "sz onset"), (12, 0, "sz end")], [[2, 6], [9, 12]]),
        ([(2, 0, "EEG seizure onset"), (4, 0, "clinical seizure onset"), (9, 0, "seizure end")], [[2, 9]]),
        ([(2, 1, "Seizure onset"), (9, 1, "Seizure end")], [[2, 9]]),
        ([(2, 7, "Seizure"), (3, 0, "Seizure onset"), (9, 0, "Seizure end")], [[2, 9]]),
        ([(1, 0, "Lights off"), (3, 2, "no seizure")], []),
    ],
)
def test_markers_become_seizures(tmp_path, marks, expected):
    write_edf(tmp_path / "a.edf", names=["Cz"], annotations=marks)
    seizures, problems = only(tmp_path, seizure_free=True)
    assert seizures == expected and "unlabelled" not in problems


@pytest.mark.parametrize(
    ("marks", "named"),
    [
        ([(5, 0, "Seizure")], "'Seizure' at 5 s has no duration"),
        ([(5, 0, "Seizure end")], "has no onset"),
        ([(2, 0, "sz onset"), (9, 0, "sz onset"), (12, 0, "sz end")], "at 2 s has no duration"),
        ([(2, 0, "sz onset"), (4, 0, "sz end"), (12, 0, "sz end")], "at 12 s ends a seizure"),
        ([(2, 3, "seizure"), (9, 4, "seizure?")], "'seizure?' may be a seizure"),
    ],
)
def test_what_could_be_a_seizure_leaves_it_unlabelled(tmp_path, marks, named):
    write_edf(tmp_path / "a.edf", names=["Cz"], annotations=marks)
    seizures, problems = only(tmp_path, seizure_free=True)
    assert seizures is None and named in problems


def test_the_user_settles_a_doubt_or_vouches_for_silence(tmp_path):
    write_edf(tmp_path / "a.edf", names=["Cz"], annotations=[(2, 3, "seizure?")])
    write_edf(tmp_path / "b.edf", names=["Cz"])
    assert inspected(tmp_path, seizure_labels="Seizure?")[0] == {"a.edf": [[2, 5]], "b.edf": None}
    assert inspected(tmp_path, other_labels="seizure?", seizure_free=True)[0] == {"a.edf": [], "b.edf": []}


@pytest.mark.parametrize("settings", [{}, {"end_labels": "Seizure end"}])
@pytest.mark.parametrize("kind", ["Comment", "Stimulus", "UserDefined"])
def test_a_brainvision_marker_of_one_sample_is_a_point_whatever_its_type(tmp_path, kind, settings):
    write_brainvision(tmp_path / "a.vhdr", [(kind, "Seizure", 5, 1), (kind, "Seizure end", 15, 1)])
    assert only(tmp_path, **settings) == ([[5, 15]], "")


@pytest.mark.parametrize("name", ["a.txt", "a_annotations.csv", "a.edf.seizures", "a_notes.edf"])
def test_labels_beside_a_file_in_a_form_that_is_not_read(tmp_path, name):
    write_edf(tmp_path / "a.edf", names=["Cz"], annotations=[(1, 0, "Lights off")])
    (tmp_path / name).write_text("5,15,seizure\n")
    if name.endswith(".edf"):
        edfio.Edf([], annotations=[edfio.EdfAnnotation(5, 10, "seizure")]).write(tmp_path / name)
    for path in (tmp_path, tmp_path / "a.edf"):
        seizures, problems = only(path)
        assert seizures is None and f"{name} may list its seizures" in problems


def test_our_own_output_never_passes_for_labels_unasked(tmp_path, model, cohort):
    path = write_edf(tmp_path / "recording.edf", annotations=[(5, 10, "seizure")])
    write_edf(tmp_path / "plain.edf")
    for edf, threshold in ((path, 1), (tmp_path / "plain.edf", 0)):
        extras = {"scores": edf.with_suffix(".csv"), "annotations": edf.with_name(f"{edf.stem}-marks.edf")}
        ictal.detect(edf, edf.with_name(f"{edf.stem}_events.tsv"), model=model, threshold=threshold, **extras)
    ictal.prepare("bandpower", cohort / "sub-sim01", features_to=tmp_path / "features.csv")
    seizures, problems = inspected(tmp_path)
    assert seizures == {"plain.edf": None, "recording.edf": [[5, 15]]} and "own detections" in problems
    for table in tmp_path.glob("*.csv"):
        table.unlink()
    assert inspected(tmp_path, use_detections=True)[0]["plain.edf"] == [[0, 20]]
    (tmp_path / "plain_events.tsv").write_text("onset\tduration\teventType\n3\t4\tsz\n")
    (tmp_path / "recording_events.tsv").write_text("onset\tduration\teventType\n0\t20\tbckg\n")
    assert inspected(tmp_path)[0] == {"plain.edf": [[3, 7]], "recording.edf": [[5, 15]]}


def test_training_shows_such_problems_before_it_starts(tmp_path, capsys):
    for number, label in enumerate(["seizure"] * 25 + ["seizure?"]):
        write_edf(tmp_path / f"p{number}/a.edf", names=["Cz"], annotations=[(2, 5, label), (3, 5, label)])
    assert (
        main(["train", "--config", "bandpower", "--signal.channels", "any", "--data", str(tmp_path), "--dry-run"]) == 0
    )
    assert "p25/a.edf: unlabelled, because 'seizure?' may be a seizure" in capsys.readouterr().err


def test_a_seizure_keeps_the_words_that_it_was_labelled_with(tmp_path):
    write_edf(tmp_path / "a.edf", annotations=[(2, 0, "Focal seizure onset"), (6, 0, "seizure end"), (9, 3, "gnsz")])
    write_edf(tmp_path / "b.edf")
    (tmp_path / "seizures.csv").write_text("file,start,end,type\nb.edf,1,4,absence\nb.edf,8,25,tonic-clonic\n")
    types = [recording.seizure_types() for recording in ictal.read(tmp_path)]
    assert types == [["Focal seizure onset", "gnsz"], ["absence", "tonic-clonic"]]
