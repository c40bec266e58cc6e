import numpy as np
import pytest
from helpers import write_bids, write_edf
from hypothesis import given, settings
from hypothesis import strategies as st
from timescoring.annotations import Annotation
from timescoring.scoring import EventScoring, SampleScoring

import ictal
from ictal.data.labels.events_tsv import write_detections, write_events
from ictal.io.source import Event
from ictal.workflows.score import format_scores


def score(tmp_path, files):
    for name, sides in files.items():
        for side, events in zip(("true", "found"), sides, strict=True):
            (tmp_path / side).mkdir(exist_ok=True)
            if events is not None:
                write_events(tmp_path / side / f"{name}_events.tsv", [Event(*event) for event in events], 3600, None)
    return ictal.score(tmp_path / "true", tmp_path / "found")


@pytest.mark.parametrize(
    ("true", "found", "sensitivity", "false_a_day"),
    [
        ([(1000, 1040)], [(965, 975)], 1, 0),  # within 30 s before
        ([(1000, 1040)], [(950, 965)], 0, 24),
        ([(1000, 1040)], [(1095, 1110)], 1, 0),  # within 60 s after
        ([(1000, 1040)], [(2000, 2010), (2090, 2100)], 0, 24),  # under 90 s apart: one event
        ([(1000, 1600)], [(1000, 1100)], 0.5, 0),  # over 300 s: two events
    ],
)
def test_event_rules(tmp_path, true, found, sensitivity, false_a_day):
    result = score(tmp_path, {"sub-a_run-1": (true, found)})["event_results"]
    assert (result["sensitivity"], result["fpRate"]) == pytest.approx((sensitivity, false_a_day))


def test_counts_sum_per_patient_and_patients_are_averaged(tmp_path):
    files = {
        "sub-a/sub-a_run-1": ([(100, 140)], [(120, 160)]),
        "sub-a/sub-a_run-2": ([], [(500, 510)]),
        "sub-b/sub-b_run-1": ([(100, 140)], None),
    }
    result = score(tmp_path, files)
    # a: 1 hit and 1 false in 2 h, so F1 2/3. b: no file, so F1 0 and no precision.
    events = {"sensitivity": 0.5, "precision": 0.5, "f1": 1 / 3, "fpRate": 6, "f1_std": 1 / 3, "fpRate_std": 6}
    assert {key: result["event_results"][key] for key in events} == pytest.approx(events)
    # a: 20 of 40 s found, 30 s false.
    samples = {"sensitivity": 0.25, "precision": 0.4, "f1": 40 / 90 / 2, "fpRate": 180}
    assert {key: result["sample_results"][key] for key in samples} == pytest.approx(samples)
    assert result["missing"] == ["sub-b/sub-b_run-1_events.tsv"]


def test_edges_are_floored_to_whole_seconds(tmp_path):
    files = {"sub-a": ([(100.6, 110.6)], [(100, 110), (170.2, 175.2)]), "sub-b": ([(100.6, 110.6)], [(170, 175)])}
    result = score(tmp_path, files)
    assert (result["sample_results"]["f1"], result["event_results"]["f1"]) == pytest.approx((0.4, 0.5))


SPANS = st.lists(st.tuples(st.integers(0, 340_000), st.integers(1, 40_000)), max_size=4)


@settings(max_examples=30)
@given(SPANS, SPANS)
def test_it_equals_scoring_a_mask_of_seconds(tmp_path_factory, true, found):
    """As SzCORE's evaluator does."""
    masks = np.zeros((2, 3600))
    for mask, spans in zip(masks, (true, found), strict=True):
        for start, length in spans:
            mask[int(start / 100) : int(start / 100 + length / 100)] = 1
    events = [[(start / 100, (start + length) / 100) for start, length in spans] for spans in (true, found)]
    result = score(tmp_path_factory.mktemp("masks"), {"sub-a": events})
    for kind, scoring in (("sample_results", SampleScoring), ("event_results", EventScoring)):
        theirs = scoring(*(Annotation(mask, 1) for mask in masks))
        for figure in ("sensitivity", "precision", "f1", "fpRate"):
            ours = result[kind][figure]
            assert (np.nan if ours is None else ours) == pytest.approx(getattr(theirs, figure), nan_ok=True)


def detected(path):
    write_detections(path, [Event(5, 15)], 20, None, [0.9])


def test_the_reference_is_anything_that_data_takes(tmp_path):
    write_edf(tmp_path / "own/a.edf")
    write_edf(tmp_path / "own/p/b.edf", annotations=[(5, 0, "go"), (15, 0, "halt")])
    write_edf(tmp_path / "own/unread.edf")
    (tmp_path / "own/seizures.csv").write_text("file,patient,start,end\na.edf,P01,5,15\n")
    for name in ("a", "p/b", "unread"):
        detected(tmp_path / f"own/found/{name}_events.tsv")
    words = {"data.seizure_labels": "go", "data.end_labels": "halt"}
    result = ictal.score(tmp_path / "own", tmp_path / "own/found", overrides=words)
    assert result["sample_results"]["f1"] == 1 and list(result["patients"]) == ["P01", "p/b.edf"]
    assert result["unlabelled"] == ["unread.edf"] and result["counts"]["true"] == 2
    assert ictal.score(tmp_path / "own/a.edf", tmp_path / "own/found/a_events.tsv")["event_results"]["f1"] == 1


@pytest.mark.parametrize("has_signals", [True, False])
def test_markers_count_and_derivatives_are_no_reference(tmp_path, has_signals):
    edf = write_bids(tmp_path, "onset,duration,trial_type\n5,0,seizure\n15,0,seizure end\n")
    write_events(tmp_path / "derivatives/other/sub-01/eeg/sub-01_task-a_events.tsv", [Event(1, 2)], 20, None)
    detected(tmp_path / "derivatives/ictal/sub-01/eeg/sub-01_task-a_events.tsv")
    if not has_signals:
        edf.unlink()
    result = ictal.score(tmp_path, tmp_path / "derivatives/ictal")
    assert result["sample_results"]["f1"] == 1 and result["counts"]["true"] == 1


def test_detections_are_no_reference_and_a_length_is_called_what_it_is(tmp_path, refused):
    detected(tmp_path / "found/a_events.tsv")
    assert "own detections" in refused("score", tmp_path / "found", tmp_path / "found")
    write_events(tmp_path / "true/a_events.tsv", [], 4e7, None)
    assert "up to a year" in refused("score", tmp_path / "true", tmp_path / "found")


def test_time_in_alarm_and_the_closing_words(tmp_path):
    result = score(tmp_path, {"sub-a": ([(0, 40)], [(0, 60), (1000, 1120)]), "sub-b": ([], [])})
    assert result["time_in_alarm"] == 180 / 7200 and result["counts"]["delay_s"] == 0
    assert result["sample_results"]["sensitivity"] == 1 and result["sample_results"]["precision"] == 40 / 180
    text = " ".join(format_scores(result).split())
    assert text.startswith("2 subjects: 1 of 1 seizure detected, with 1 false alarm in 2 h mean over subjects")
    assert "false alarms per 24 h 12 time in alarm 2.5 % (pooled)" in text
    beats_chance = result | {"chance": result["chance"] | {"p_value": 0.01}}
    mostly_unscored = format_scores(beats_chance | {"unscored_s": 5400})
    assert "1.5 h was not scored" in mostly_unscored and "30 min of EEG is too little" in mostly_unscored
    assert "is too little" not in format_scores(beats_chance | {"unscored_s": 3600})


def test_events_files_without_subjects_have_patients_only_where_the_user_says_how(tmp_path):
    for name in ("anna/night", "anna/day", "ben/day"):
        write_events(tmp_path / f"true/{name}_events.tsv", [Event(5, 15)], 20, None)
    (tmp_path / "found").mkdir()
    assert len(ictal.score(tmp_path / "true", tmp_path / "found")["patients"]) == 3
    by_folder = {"data.patients_from": "folder"}
    assert sorted(ictal.score(tmp_path / "true", tmp_path / "found", overrides=by_folder)["patients"]) == [
        "anna",
        "ben",
    ]
    with pytest.raises(ictal.IctalError, match="no patient 'ana'"):
        ictal.score(tmp_path / "true", tmp_path / "found", overrides=by_folder | {"data.exclude": "ana"})


def test_an_unlabelled_recording_does_not_hide_those_after_it(tmp_path):
    write_edf(tmp_path / "own/a.edf")
    write_edf(tmp_path / "own/b.edf", annotations=[(5, 10, "seizure")])
    detected(tmp_path / "found/b_events.tsv")
    result = ictal.score(tmp_path / "own", tmp_path / "found")
    assert (result["unlabelled"], result["counts"]["hit"]) == (["a.edf"], 1)


def test_events_files_without_their_recording_count_beside_those_with_one(tmp_path):
    write_bids(tmp_path, "onset,duration,trial_type\n5,10,seizure\n")
    write_events(tmp_path / "sub-02/eeg/sub-02_task-a_events.tsv", [Event(5, 15)], 20, None)
    detected(tmp_path / "found/sub-01/eeg/sub-01_task-a_events.tsv")
    counts = ictal.score(tmp_path, tmp_path / "found")["counts"]
    assert (counts["true"], counts["hit"]) == (2, 1)


def test_one_events_file_takes_its_length_from_the_recording_beside_it(tmp_path):
    edf = write_bids(tmp_path / "true", "onset,duration,trial_type\n5,10,seizure\n")
    (tmp_path / "found.tsv").write_text("onset\tduration\teventType\n5\t10\tsz\n")
    counts = ictal.score(next(edf.parent.glob("*_events.tsv")), tmp_path / "found.tsv")["counts"]
    assert (counts["hit"], counts["seconds"]) == (1, ictal.read(edf)[0].duration_s)


@pytest.mark.parametrize(("duration_s", "seconds"), [("0.5", 1), ("19.996", 20)])
def test_a_length_is_in_whole_seconds_and_a_subject_is_named_by_the_file(tmp_path, duration_s, seconds):
    path = tmp_path / "sub-a_run-1_events.tsv"
    path.write_text(f"onset\tduration\teventType\trecordingDuration\n0\t0.5\tbckg\t{duration_s}\n")
    result = ictal.score(path, path)
    assert (list(result["patients"]), result["counts"]["seconds"]) == (["a"], seconds)


def test_signals_that_were_never_fetched_are_not_needed_but_a_broken_file_is_refused(tmp_path, refused):
    edf = write_bids(tmp_path / "true", "onset,duration,trial_type\n5,10,seizure\n")
    (tmp_path / "found").mkdir()
    unfetched = tmp_path / "true/sub-00/eeg/sub-00_task-a_eeg.edf"
    write_events(unfetched.with_name("sub-00_task-a_events.tsv"), [Event(5, 15)], 20, None)
    unfetched.symlink_to("nowhere")
    assert ictal.score(tmp_path / "true", tmp_path / "found")["counts"]["true"] == 2
    edf.write_bytes(b"broken")
    assert edf.name in refused("score", tmp_path / "true", tmp_path / "found")
    assert ictal.score(tmp_path / "true", tmp_path / "found", overrides={"data.skip_bad": True})["counts"]["true"] == 1


def test_an_unknown_length_and_one_file_for_several_are_refused(tmp_path, refused):
    (tmp_path / "a_events.tsv").write_text("onset\tduration\teventType\n5\t10\tsz\n")
    assert "length is unknown" in refused("score", tmp_path / "a_events.tsv", tmp_path / "a_events.tsv")
    for name in "bc":
        write_events(tmp_path / f"true/{name}_events.tsv", [], 20, None)
    assert "has 2 recordings" in refused("score", tmp_path / "true", tmp_path / "a_events.tsv")


def test_it_says_where_the_evaluator_would_drop_a_file_of_another_length(tmp_path, caplog):
    for side, length_s in (("true", 3599.5), ("found", 3600)):
        (tmp_path / side).mkdir()
        text = f"onset\tduration\teventType\trecordingDuration\n100\t40\tsz\t{length_s}\n"
        (tmp_path / side / "a_events.tsv").write_text(text)
    assert ictal.score(tmp_path / "true", tmp_path / "found")["counts"]["hit"] == 1
    assert "evaluator would not give these results" in caplog.text
