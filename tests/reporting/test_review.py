"""Verdicts in the viewer, in Chromium and in Firefox, through to a tuned and a fine-tuned model."""

import datetime
import shutil
import socket

import pandas as pd
import pytest
from helpers import TINY, inspected, noise, write_edf
from tabs import FirefoxTab

import ictal

ODD = "=1+1 \"<script>', x.edf"


@pytest.fixture(scope="module")
def firefox(tmp_path_factory):
    if not (program := shutil.which("firefox-esr") or shutil.which("firefox")):
        pytest.skip("Firefox is not installed")
    from marionette_driver.marionette import Marionette

    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    folder = tmp_path_factory.mktemp("firefox")
    downloads = {"browser.download.folderList": 2, "browser.download.dir": str(folder)}
    downloads["browser.download.alwaysOpenPanel"] = False
    marionette = Marionette(bin=program, port=port, headless=True, prefs=downloads, gecko_log=str(folder / "log"))
    marionette.start_session()
    yield marionette
    marionette.quit(in_app=False, clean=True)


@pytest.fixture(params=["chromium", "firefox"])
def reader(request):
    return (
        request.getfixturevalue("tab")
        if request.param == "chromium"
        else FirefoxTab(request.getfixturevalue("firefox"))
    )


def write_night(path, seed):
    """Flat signal parts the alarms of a threshold of 0: at 0 to 40, 140 to 180 and 280 to 320 s."""
    data = noise(19, 320, seed=seed)
    data[:, 40 * 256 : 140 * 256] = data[:, 180 * 256 : 280 * 256] = 0
    write_edf(path, data)


@pytest.mark.slow
@pytest.mark.usefixtures("without_report")
def test_only_what_was_reviewed_becomes_a_label(reader, model, tmp_path):
    ward = tmp_path / "ward"
    for seed, name in enumerate(["P1/a.edf", "P2/b.edf", "P3/c.edf", f"P4/{ODD}"]):
        write_night(ward / name, seed)
    ictal.detect(ward, model=model, threshold=0, report=tmp_path / "page")
    reader.open(tmp_path / "page/index.html")
    reader.write("#reviewer", "=reader 1")
    reader.choose("a.edf", 140)
    reader.press("a")
    reader.drag(140, 145)
    reader.write("#comment", 'left, then "both" <b>')
    assert "(145.0" in reader.text("bounds") or "(144.9" in reader.text("bounds")
    reader.choose("a.edf", 0)
    reader.press("r")
    for start_s in (0, 140):
        reader.choose("b.edf", start_s)
        reader.click("[data-verdict=rejected]")
    reader.click("#throughout")
    reader.choose("x.edf", 280)
    reader.press("ArrowLeft")
    reader.until("document.getElementById('traces').dataset.start == 267")
    reader.drag(269, 275)
    assert "Unsaved" in reader.text("unsaved")
    reader.open(tmp_path / "page/index.html")
    assert reader.counts() == "1 accepted, 3 rejected, 8 open, 1 added."
    table = reader.save(tmp_path / "review.csv")
    assert not reader.text("unsaved")

    rows = pd.read_csv(table)
    assert set(rows["reviewer"]) == {"'=reader 1"} and set(rows["comment"].dropna()) == {'left, then "both" <b>'}
    seizures = inspected(ward, table=str(table))[0]
    assert seizures.pop("a.edf") == [pytest.approx([145, 180], abs=0.03)]
    assert seizures.pop(ODD) == [pytest.approx([269, 275], abs=0.03)]
    assert seizures == {"b.edf": [], "c.edf": None}

    settings = {"data.table": str(table)}
    run = ictal.evaluate(data=ward, out=tmp_path / "run", model=model, overrides=settings)
    assert "not reviewed" in set(pd.read_csv(run.path / "unscored.csv")["cause"])
    tuning = ictal.tune(model, ward, tmp_path / "tuned.onnx", false_alarms=5000, overrides=settings)
    assert tuning["seizures"] == 2 and tuning["hours"] * 3600 == pytest.approx(40 + 40 + 2 * 40, abs=6)
    tuned = ictal.train("detection", ward, tmp_path / "tuned", init=model, overrides=settings | TINY)
    assert len(tuned.data.recordings) == 3


@pytest.mark.slow
def test_no_verdict_is_lost_or_misplaced(reader, model, tmp_path):
    def page(**options):
        ictal.detect(tmp_path / "ward", model=model, report=tmp_path / "page.html", overwrite=True, **options)
        return reader.open(tmp_path / "page.html")

    write_night(tmp_path / "ward/P1/night.edf", 10)
    page(threshold=0).choose("night", 0)
    reader.hold("r")
    assert reader.counts() == "0 accepted, 1 rejected, 2 open, 0 added."
    reader.press("u")  # once is enough, as the held key acted once
    assert reader.counts() == "0 accepted, 0 rejected, 3 open, 0 added."
    reader.press("r", *["ArrowRight"] * 6, "a")
    assert "nothing was judged" in reader.text("message") and reader.counts().startswith("0 accepted, 1 rejected")

    second = reader.another().open(tmp_path / "page.html")
    reader.choose("night", 140)
    reader.press("a")
    second.until("document.getElementById('review-counts').textContent.startsWith('1 accepted')")
    second.press("n", "r")
    reader.until("document.getElementById('review-counts').textContent == '1 accepted, 2 rejected, 0 open, 0 added.'")
    table = reader.save(tmp_path / "review.csv")

    write_night(tmp_path / "ward/P0/new.edf", 11)
    (tmp_path / "ward/P1/night.edf").rename(tmp_path / "ward/P1/renamed.edf")
    assert page(threshold=0).counts() == "1 accepted, 2 rejected, 3 open, 0 added."
    assert page(threshold=1).counts() == "0 accepted, 0 rejected, 0 open, 1 added."
    assert len(pd.read_csv(reader.save(tmp_path / "again.csv"))) == 3

    shutil.rmtree(tmp_path / "ward")
    write_night(tmp_path / "ward/P1/night.edf", 12)  # another night under the same name
    assert page(threshold=0).counts() == "0 accepted, 0 rejected, 3 open, 0 added."
    assert "3 row(s) are of recordings that are not here" in reader.load(table)
    with pytest.raises(ictal.IctalError, match="not the recording that was reviewed"):
        ictal.read(tmp_path / "ward", overrides={"data.table": table})

    write_night(tmp_path / "ward/P1/night.edf", 10)
    reader.js("localStorage.clear()")
    assert page(threshold=0).counts() == "0 accepted, 0 rejected, 3 open, 0 added."
    reader.load(table)
    assert reader.counts() == "1 accepted, 2 rejected, 0 open, 0 added."


def test_a_browser_that_keeps_nothing_says_so_and_still_saves(tab, model, tmp_path):
    start = datetime.datetime(2001, 2, 3, 10)
    for number in range(2):
        when = start + datetime.timedelta(seconds=20 * number)
        write_edf(tmp_path / f"ward/P1/{number}.edf", noise(19, 20, seed=number), start=when)
    ictal.detect(tmp_path / "ward", model=model, threshold=0, report=tmp_path / "page.html")
    tab.page.add_init_script("Object.defineProperty(window, 'localStorage', { get() { throw Error('denied') } })")
    tab.open(tmp_path / "page.html").press("a")
    assert "keeps nothing" in tab.text("unsaved")
    table = tab.save(tmp_path / "review.csv")
    # The event runs across a cut, and is saved for each file.
    assert inspected(tmp_path / "ward", table=str(table))[0] == {"0.edf": [[0, 20]], "1.edf": [[0, 20]]}
