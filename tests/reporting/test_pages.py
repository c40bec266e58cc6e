import csv
import shutil

import pytest
from helpers import QUICK_FEATURES

import ictal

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
        "too little to estimate",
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
    ) == [0]
    assert page.locator("script").count() == 0 and page.get_by_role("cell", name=NAMES[0], exact=True).count()
    assert all(url.endswith("report.html") or url.startswith("data:") for url in fetched)
