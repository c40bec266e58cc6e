"""Which figures a run gets, and those by windows and by people."""

import pytest
from scored import facts, flagged, made_up_run

from ictal.config.schema import Config
from ictal.metrics.summary import summarise

SEIZURES = [(facts(name, 100, [(20, 40)], timeline=at), flagged(100, (20, 40))) for at, name in enumerate("ab")]


def test_a_detection_has_figures_by_windows_and_by_events():
    run = made_up_run(SEIZURES)
    run.predictions["raw_score"] = 1 - run.predictions["score"]
    summary = summarise(run)
    pooled = {name: summary["pooled"][name] for name in ("roc_auc", "roc_auc_unsmoothed", "event_f1", "cross_entropy")}
    assert pooled == pytest.approx(
        {"roc_auc": 1, "roc_auc_unsmoothed": 0, "event_f1": 1, "cross_entropy": 0.10536}, 1e-4
    )
    assert summary["confusion"].tolist() == [[16, 0], [0, 4]]


@pytest.mark.parametrize(
    ("split", "patients_known", "sections"),
    [
        ("pid", True, {"events"}),
        ("pcd", True, set()),
        ("recordings", False, {"per_person"}),
        ("model", False, {"events"}),
    ],
)
def test_events_need_the_course_of_a_recording(split, patients_known, sections):
    run = made_up_run(SEIZURES, split)
    run.patients_known = patients_known
    summary = summarise(run)
    assert {"events", "per_person"} & set(summary) == sections
    assert bool(summary["per_patient"]) == (split != "recordings")
    assert summary["background_hours"] == pytest.approx(160 / 3600)


def labelled_people(classes, **columns):
    """Two windows of each of three people, whose labels are the first, second and last class."""
    run = made_up_run([(facts(name, 20), flagged(20)) for name in "abc"], config=Config(task={"name": "label"}))
    run.classes = classes
    labels = [name for name in (classes[0], classes[1], classes[-1]) for _ in range(2)]
    run.predictions = run.predictions.assign(label=labels, predicted=classes[0], **columns)
    return summarise(run)


def test_a_person_is_judged_by_the_mean_of_their_windows():
    scores = [0.1, 0.7, 0.25, 0.75, 0.2, 0.7]  # means of 0.4, 0.5 and 0.45
    summary = labelled_people(["well", "ill"], score=scores, raw_score=scores)
    figures = summary["per_person"]
    assert [figures[name] for name in ("count", "sensitivity", "specificity", "roc_auc")] == [3, 0.5, 1, 1]
    assert "events" not in summary and "counts" not in summary


def test_of_three_classes_a_person_gets_the_likeliest():
    chances = {
        "p_x": [0.9, 0.3, 0.2, 0.2, 0.5, 0.5],
        "p_y": [0.1, 0.6, 0.7, 0.7, 0.1, 0.1],
        "p_z": [0, 0.1, 0.1, 0.1, 0.4, 0.4],
    }
    assert labelled_people(["x", "y", "z"], **chances)["per_person"]["accuracy"] == pytest.approx(2 / 3)


def test_a_run_without_predictions_has_no_hours():
    run = made_up_run(SEIZURES)
    run.predictions = run.predictions[:0]
    assert summarise(run)["background_hours"] == 0 and not run.has_events
