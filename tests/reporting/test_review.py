"""Verdicts on the detection page, in a browser, through to a tuned and a fine-tuned model."""

import csv
import datetime

import pandas as pd
import pytest
from helpers import TINY, inspected, noise, write_edf

import ictal

ODD = "=1+1 \"<script>', x.edf"


@pytest.fixture
def ward(tmp_path):
    """Flat signal parts the alarms of a threshold of 0: at 0 to 40, 140 to 180 and 280 to 320 s."""
    for number, name in enumerate(["P1/a.edf", "P2/b.edf", "P3/c.edf", ODD]):
        data = noise(19, 320, seed=number)
        data[:, 40 * 256 : 140 * 256] = data[:, 180 * 256 : 280 * 256] = 0
        write_edf(tmp_path / "ward" / name, data)
    return tmp_path / "ward"


def opened(browser, path):
    page = browser.new_page()
    page.on("pageerror", lambda error: pytest.fail(str(error)))
    page.goto(path.as_uri())
    return page


def event(page, name, start_s):
    sections = page.locator("section:has([data-event])").filter(has_text=name)
    return sections.filter(has_text=f"from {start_s} s")


def recording(page, name):
    return page.locator("section:has([data-recording])").filter(has_text=name)


def saved(page, path):
    with page.expect_download() as download:
        page.get_by_role("button", name="Save").click()
    download.value.save_as(path)
    return path


@pytest.mark.usefixtures("without_report")
def test_only_what_was_reviewed_becomes_a_label(browser, model, ward, tmp_path):
    ictal.detect(ward, model=model, threshold=0, report=tmp_path / "page.html")
    page = opened(browser, tmp_path / "page.html")
    event(page, "a.edf", 0).get_by_role("button", name="Seizure", exact=True).click()
    event(page, "a.edf", 0).get_by_label("to").fill("25")
    event(page, "a.edf", 140).get_by_label("from").focus()
    event(page, "a.edf", 140).get_by_role("button", name="Open").focus()
    page.keyboard.press("r")
    for start_s in (0, 140):
        event(page, "b.edf", start_s).get_by_role("button", name="No seizure").click()
    recording(page, "b.edf").get_by_label("Reviewed throughout").check()
    missed = recording(page, "x.edf")
    for start_s, end_s in ((90, 30), (285, 315)):
        missed.get_by_label("from").fill(str(start_s))
        missed.get_by_label("to", exact=True).fill(str(end_s))
        missed.get_by_role("button", name="Add").click()
    page.reload()
    assert page.inner_text("#review-counts") == "1 accepted, 3 rejected, 8 open, 1 added."
    table = saved(page, tmp_path / "review.csv")

    assert f"'{ODD}" in {row["file"] for row in csv.DictReader(table.open(encoding="utf-8-sig"))}
    seizures = inspected(ward, table=str(table))[0]
    assert seizures == {ODD: [[285, 315]], "a.edf": [[0, 25]], "b.edf": [], "c.edf": None}

    settings = {"data.table": str(table)}
    run = ictal.evaluate(data=ward, out=tmp_path / "run", model=model, overrides=settings)
    labelled = run.predictions[run.predictions["label"] == "background"]
    stretches = {(name, start_s // 140) for name, start_s in labelled[["recording", "start_s"]].to_numpy()}
    assert stretches == {("P1/a.edf", 1), ("P2/b.edf", 0), ("P2/b.edf", 1)}

    tuning = ictal.tune(model, ward, tmp_path / "tuned.onnx", false_alarms=5000, overrides=settings)
    assert tuning["seizures"] == 2 and tuning["hours"] * 3600 == pytest.approx(25 + 30 + 3 * 40, abs=1)
    assert run.metrics["events"]["hours"] == pytest.approx(tuning["hours"])
    assert "not reviewed" in set(pd.read_csv(run.path / "unscored.csv")["cause"])

    settings |= TINY
    tuned = ictal.train("detection", ward, tmp_path / "tuned", init=model, overrides=settings)
    assert len(tuned.data.recordings) == 3


def test_an_event_across_a_cut_is_saved_for_each_file(browser, model, tmp_path):
    start = datetime.datetime(2001, 2, 3, 10)
    for number in range(2):
        write_edf(tmp_path / f"ward/P1/{number}.edf", start=start + datetime.timedelta(seconds=20 * number))
    ictal.detect(tmp_path / "ward", model=model, threshold=0, report=tmp_path / "page.html")
    page = opened(browser, tmp_path / "page.html")
    page.get_by_role("link", name="Event 1").click()
    page.keyboard.press("a")
    table = saved(page, tmp_path / "review.csv")
    assert inspected(tmp_path / "ward", table=str(table))[0] == {"0.edf": [[0, 20]], "1.edf": [[0, 20]]}
