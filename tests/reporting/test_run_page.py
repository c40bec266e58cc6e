"""What a run's page opens with, its order of patients, the EEG of its mistakes, and its curves."""

import re

import numpy as np
import pytest
from helpers import QUICK_FEATURES
from scored import facts, flagged, made_up_run, metrics_of

import ictal
from ictal.reporting.figures import curves
from ictal.reporting.figures.traces import traces
from ictal.reporting.run_summary import format_run, result_table, title_lines
from ictal.reporting.run_tables import patients_table, worst_first

WARD = [
    (facts("quiet", 7200, [(100, 140)]), flagged(7200, (100, 140))),
    (facts("noisy", 600, [(100, 140)], timeline=1), flagged(600, (100, 140), (400, 420))),
    (facts("missed", 3600, [(100, 140), (900, 940), (2000, 2040)], timeline=2), flagged(3600, (100, 140))),
]


@pytest.fixture(scope="module")
def erring(cohort, tmp_path_factory):
    """A detector's run in which one patient's label lies elsewhere, which gives a miss and a false alarm."""
    recordings = ictal.read(cohort)
    extra = ictal.simulate(
        tmp_path_factory.mktemp("long") / "eeg", patients=1, recordings=1, duration_s=600, seizures=1
    )
    (moved,) = ictal.read(extra)
    start_s = (moved.seizures[0].start_s + 300) % 550
    moved.seizures = [moved.seizures[0]._replace(start_s=start_s, end_s=start_s + 10)]
    moved.patient = moved.name = "moved"
    settings = QUICK_FEATURES | {"split.refit": False}
    return ictal.evaluate(
        "bandpower", [*recordings, moved], tmp_path_factory.mktemp("run"), folds=2, overrides=settings
    )


def test_patients_come_worst_first():
    metrics = metrics_of(made_up_run(WARD))
    assert [row["subject"] for row in patients_table(metrics).rows] == ["missed", "noisy", "quiet"]
    assert "Most missed: missed (2 of 3)\n" in format_run(metrics)


def test_a_bootstrap_without_spread_gives_no_interval():
    faultless = [WARD[0], (facts("b", 600, [(100, 140)], timeline=1), flagged(600, (100, 140)))]
    text = format_run(metrics_of(made_up_run(faultless)))
    assert re.search(r"window ROC-AUC +1\n", text)


def test_a_predictors_horizon_and_period_are_not_rounded():
    metrics = metrics_of(made_up_run(WARD)) | {"warnings": {"horizon_s": 300.0, "occurrence_s": 270.0}}
    assert title_lines(metrics)[1] == "Prediction horizon 5 min, occurrence period 270 s"


def test_the_curve_of_false_alarms_passes_through_the_tables_means():
    table = made_up_run(WARD)
    metrics = metrics_of(table)
    assert (metrics["mean"]["false_alarms_per_day"], metrics["mean"]["event_sensitivity"]) == pytest.approx((48, 7 / 9))
    assert pytest.approx([48, 7 / 9]) in table.event_scorer.mean_trade_off()


def test_the_area_under_the_roc_curve_is_the_tables_mean():
    """Each subject's classes are told apart without error, but at levels of their own."""
    labels = np.array([0, 1, 0, 1])
    scores = np.array([0.1, 0.2, 0.8, 0.9])
    for is_mean, area in ((True, 1), (False, 0.75)):
        figure = curves.roc(labels, np.column_stack([1 - scores, scores]), ["a", "b"], np.array([0, 0, 1, 1]), is_mean)
        (curve,) = [line for line in figure.axes[0].lines if line.get_label() == "b"]
        assert curve.get_ydata().mean() == pytest.approx(area, abs=0.005)


def test_traces_leave_out_empty_channels_and_keep_names_as_text():
    eeg = np.random.default_rng(0).normal(0, 20, (3, 256))
    eeg[1] = eeg[0, 100:150] = np.nan
    svg = traces(eeg, ["<b>", "empty", "O1"], (10, 12), (11, 30))
    assert "&lt;b&gt;" in svg and "empty" not in svg and '<rect x="600.0" width="600.0"' in svg


@pytest.mark.slow
def test_the_page_opens_with_the_terminals_table_and_then_the_patients(erring):
    page = (erring.path / "report.html").read_text()
    opening, patients, *_ = page.split("<h2")
    assert result_table(erring.metrics).__html__() in opening
    assert re.findall("<tr><td>(.*?)</td>", patients) == worst_first(erring.metrics)
    assert "sub-sim01/ses" not in page.partition("config.yaml")[0]


@pytest.mark.slow
def test_each_mistake_is_one_click_from_its_eeg(erring, browser):
    counts = erring.metrics["counts"]
    page = browser.new_page(viewport={"width": 800, "height": 720})
    page.goto((erring.path / "report.html").as_uri())
    links = page.get_by_role("link", name="show")
    assert links.count() == counts["true"] - counts["hit"] + counts["false"] and counts["false"] > 0
    for link in links.all():
        assert page.locator(".eeg:visible").count() == 0
        link.click()
        shown = page.locator(".eeg:visible")
        assert "FP1-F7" in shown.text_content() and shown.bounding_box()["y"] == 0
        shown.get_by_role("link", name="Close").click()


@pytest.mark.slow
def test_a_page_of_three_classes_names_them_and_has_nothing_of_events(tmp_path):
    rng = np.random.default_rng(0)
    for gain, folder in enumerate("ZFS", 1):
        (tmp_path / "bonn" / folder).mkdir(parents=True)
        for number in range(1, 5):
            np.savetxt(tmp_path / f"bonn/{folder}/{folder}00{number}.txt", rng.normal(0, 30 * gain, 4097), fmt="%d")
    settings = {"task.classes": {"healthy": ["Z"], "interictal": ["F"], "ictal": ["S"]}, "features.measures": ["rms"]}
    run = ictal.evaluate("bonn-dwt", tmp_path / "bonn", tmp_path / "run", folds=2, overrides=settings)
    page = (run.path / "report.html").read_text().partition("<body>")[2].partition("config.yaml")[0]
    text = re.sub("<.*?>", " ", page)
    assert "Classes: healthy, interictal, ictal" in text
    assert re.findall("(?i)threshold|smoothing|event|alarm|seizure", text) == []
