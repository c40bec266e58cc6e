import csv
import shutil

import numpy as np
import pytest
from helpers import QUICK_FEATURES, noise, write_edf, write_gapped_edf

import ictal
from ictal.reporting.eeg_figures import of_recording

NAMES = ["<script>document.title='hit'</script>", "=1+1", "$\\frac{$", "007"]
ALL_PICTURES_LOAD = "Promise.all([...document.images].map(i => (i.loading = 'eager', i.decode()))).then(a => a.length)"


@pytest.fixture(scope="module")
def awkward(cohort, tmp_path_factory):
    recordings = ictal.read(cohort)
    for recording in recordings:
        recording.patient = NAMES[int(recording.patient[-1]) - 1]
    settings = QUICK_FEATURES | {"features.breakdown": True, "features.eliminate_to": 5}
    return ictal.evaluate("bandpower", recordings, tmp_path_factory.mktemp("awkward"), folds=2, overrides=settings)


def test_names_stay_text_in_a_spreadsheet_and_come_back_whole(awkward):
    with (awkward.path / "predictions.csv").open() as file:
        assert "'=1+1" in {row["patient"] for row in csv.DictReader(file)}
    assert set(awkward.predictions["patient"]) == set(awkward.metrics["per_patient"]) == set(NAMES)


@pytest.mark.usefixtures("rendered")
def test_a_report_is_drawn_from_the_run_folder_alone(run, tmp_path):
    moved = shutil.copytree(run.path, tmp_path / "moved", ignore=shutil.ignore_patterns("report.html", "metrics.json"))
    page = ictal.report(moved).read_text()
    assert ictal.Run(moved).metrics == run.metrics
    for part in (
        "never saw",
        "simulated",
        "too little to support",
        "ROC curve",
        "Confusion",
        "Calibration",
        "Timelines",
    ):
        assert part in page
    for part in ("Sensitivity against false alarms", "Training curves", "Sample images", "saliency", "n_freqs: 16"):
        assert part in page


def test_a_feature_run_shows_channels_and_ranking(awkward):
    page = (awkward.path / "report.html").read_text()
    for part in ("Scalp map", "hemisphere", "left temporal", "ANOVA F", "elimination rank"):
        assert part in page


@pytest.mark.usefixtures("rendered")
def test_a_report_in_a_browser_wide_and_narrow(awkward, run, browser):
    page, fetched = browser.new_page(), []
    page.on("request", lambda request: fetched.append(request.url))
    for shown, width in ((run, 1280), (run, 375), (awkward, 1280), (awkward, 375)):
        page.set_viewport_size({"width": width, "height": 800})
        page.goto((shown.path / "report.html").as_uri())
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        assert page.evaluate(ALL_PICTURES_LOAD) > 5 and page.locator(".answer").bounding_box()["y"] < 200
    page.set_viewport_size({"width": 1280, "height": 800})
    assert page.evaluate(
        "[...document.querySelectorAll('.beside .scroll')].map(t => t.scrollWidth - t.clientWidth)"
    ) == [0, 0]
    assert page.locator("script").count() == 0 and page.get_by_role("cell", name=NAMES[0], exact=True).count()
    assert all(url.endswith("report.html") or url.startswith("data:") for url in fetched)


@pytest.mark.usefixtures("rendered")
def test_the_detection_page_in_a_browser_wide_and_narrow(browser, model, tmp_path):
    write_gapped_edf(tmp_path / "ward/<b>bed & 1.edf")
    write_edf(tmp_path / "ward/bed2.edf", seconds=90)
    found = ictal.detect(tmp_path / "ward", model=model, threshold=0, report=tmp_path / "page.html")
    page = browser.new_page()
    for width in (1280, 375):
        page.set_viewport_size({"width": width, "height": 800})
        page.goto((tmp_path / "page.html").as_uri())
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        assert page.evaluate("[...document.links].every(link => document.querySelector(link.hash))")
        assert page.evaluate(ALL_PICTURES_LOAD) == 2 + 3 + 1  # recordings, events, and the long event's close-up
    index, events = (
        [row.split("\t") for row in rows.locator("tr").all_inner_texts()] for rows in page.locator("tbody").all()
    )
    assert [(row[0], row[-1].strip()) for row in index] == [("<b>bed & 1.edf", "30 s"), ("bed2.edf", "")]
    assert sorted(row[2] for row in events) == ["2001-02-03 10:00:00"] * 2 + ["2001-02-03 10:00:50"]
    peaks = [float(row[1].lstrip("<>")) for row in events]
    assert peaks == sorted(peaks, reverse=True) and peaks[0] == pytest.approx(
        max(s.score for d in found.values() for s in d.scores), abs=0.01
    )
    assert "30 s from 2001-02-03 10:00:20" in page.inner_text("body")


@pytest.mark.usefixtures("rendered")
def test_long_names_do_not_push_columns_off_the_detection_page(browser, model, cohort, tmp_path):
    patient = shutil.copytree(cohort / "sub-sim01", tmp_path / "ward/a-long-study-name/sub-sim01")
    ictal.detect(patient.parents[1], model=model, threshold=0, report=tmp_path / "page.html")
    page = browser.new_page(viewport={"width": 900, "height": 800})
    page.goto((tmp_path / "page.html").as_uri())
    assert [table.bounding_box()["width"] < 900 for table in page.locator("table").all()] == [True, True]


def test_a_short_rhythm_shows_on_its_side_of_a_days_spectrogram():
    windows = noise(8640 * 2, 2, 64).reshape(8640, 2, -1)
    windows[5000, 0] += 60 * np.sin(2 * np.pi * 6 * np.arange(128) / 64)
    spans = np.arange(8640)[:, None] * 10.0 + [0, 10]
    seen = of_recording(np.split(windows, 10), spans, ["F7-T7", "F8-T8"], 64, 86400, 1000)
    left, right = (seen.sides[side][seen.freqs == 6][0] for side in ("left", "right"))
    assert left.argmax() == 5000 * 1000 // 8640 and left.max() > right.max() + 5
