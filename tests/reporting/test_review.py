"""Verdicts in the viewer, in Chromium and in Firefox, through to a tuned and a fine-tuned model."""

import datetime
import json
import os
import shutil
import socket

import numpy as np
import pandas as pd
import pytest
from helpers import TINY, inspected, noise, write_edf
from review_seconds import BACKGROUND, FILES, KNOWN, SEIZURE, UNREVIEWED, RandomReader
from tabs import MODEL_BAR, VERDICT_BAR, ChromiumTab, FirefoxTab, with_events

import ictal

ODD = "=1+1 \"<script>', x.edf"
LEFT_SIDE = ["FP1", "F7", "T7", "P7", "O1", "P3"]
pytestmark = pytest.mark.slow


def write_ward(folder):
    """A night of 35 minutes; the three files of `FILES`, with one known seizure; and `ODD`.

    Most of the signal is flat or slow, as that is quick to score and to draw.
    """
    night = np.zeros((19, 2100 * 128))
    night[:, 1500 * 128 : 1560 * 128] = noise(19, 60, 128)
    write_edf(folder / "eeg/P1/a.edf", night, sfreq=128)
    for name, seconds in FILES.items():
        start = datetime.datetime(2001, 2, 3, 10) + datetime.timedelta(seconds=seconds.start)
        known = [(KNOWN.start - seconds.start, len(KNOWN), "seizure")] if KNOWN.start in seconds else None
        waves = 20 * np.sin(np.arange(seconds.start, seconds.stop, 1 / 128) * np.arange(2, 8)[:, None])
        write_edf(folder / "eeg/P2" / name, waves, LEFT_SIDE, 128, start=start, annotations=known)
    write_edf(folder / "eeg/P3" / ODD, sfreq=128, seconds=40)
    ictal.detect(folder / "eeg", threshold=1, report=folder / "page")


@pytest.fixture(scope="module")
def ward(once):
    return once("reviewed ward", write_ward)


@pytest.fixture(scope="module")
def firefox(tmp_path_factory):
    if not (program := shutil.which("firefox-esr") or shutil.which("firefox")):
        pytest.skip("Firefox is not installed")
    from marionette_driver.marionette import Marionette

    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    log = tmp_path_factory.mktemp("firefox") / "log"
    marionette = Marionette(bin=program, port=port, headless=True, gecko_log=str(log))
    marionette.start_session()
    marionette.set_window_rect(width=1280, height=760)
    yield FirefoxTab(marionette), FirefoxTab(marionette)
    marionette.quit(in_app=False, clean=True)


@pytest.fixture(scope="module")
def chromium(browser):
    context = browser.new_context(viewport={"width": 1280, "height": 720})
    return ChromiumTab(context), ChromiumTab(context)


@pytest.fixture(params=["chromium", "firefox"])
def tabs(request):
    """Two tabs of one browser, which all tests share. Each test leaves nothing in them."""
    first, second = request.getfixturevalue(request.param)
    yield first, second
    second.go("about:blank")
    first.js("location.protocol == 'file:' && localStorage.clear()")


@pytest.fixture
def show(tabs, ward, tmp_path):
    """Opens the ward's page with these events of `a.edf`, as one threshold gives them, and returns the tab."""

    def open_page(*events, tab=tabs[0], name="a.edf"):
        page = with_events(ward / "page/index.html", [(name, *span) for span in events], tmp_path / "index.html")
        return tab.open(page).use_whole_pixels()

    return open_page


@pytest.mark.parametrize("seed", range(int(os.environ.get("REVIEW_SEEDS", 1))))
def test_random_actions_change_what_they_change_in_an_array_of_seconds(tabs, show, tmp_path, seed):
    """Set `REVIEW_SEEDS` to try more sequences after a change to the viewer."""

    def open_page(tab, events):
        show(*events, tab=tab, name="b1.edf").press("-", "-")

    is_firefox = isinstance(tabs[0], FirefoxTab)  # each browser gets its own sequence
    reader = RandomReader(tabs, open_page, tmp_path, seed=[seed, is_firefox])
    for _ in range(60):
        reader.act()


def test_a_click_after_a_comment_selects_what_was_clicked(show):
    reader = show((10, 20), (40, 50), (70, 80), (100, 110))
    reader.press("a")
    reader.type("#comment", "left temporal")
    reader.choose("Event 4")
    reader.press("r")
    assert reader.spans() == [(10, 20, SEIZURE), (100, 110, BACKGROUND)]
    assert [row["comment"] for row in reader.table()] == ["left temporal", ""]
    reader.press("u", "u")  # the comment is one step
    assert [(row["label"], row["comment"]) for row in reader.table()] == [(SEIZURE, "")]
    assert reader.start_s() == 7, "what is undone is shown"


def test_a_verdict_on_a_shorter_alarm_changes_only_its_seconds(show, ward, tmp_path):
    show((0, 90)).press("a")
    reader = show((40, 50))
    reader.press("r")
    assert "10 s changed from seizure to background" in reader.text("message")
    assert reader.spans() == [(0, 40, SEIZURE), (40, 50, BACKGROUND), (50, 90, SEIZURE)]
    show((60, 70)).write("#comment", "spreads")
    seizures, problems = inspected(ward / "eeg/P1", table=str(reader.save(tmp_path / "review.csv")))
    assert len(reader.table()) == 5 and seizures["a.edf"] == [[0, 40], [50, 90]]
    assert "seizure" not in problems.replace("only partly reviewed: its seizures count", "")


def test_a_comment_changes_no_verdict(show):
    show((10, 20), (30, 40), (50, 60)).press("a", "j", "r", "j", "a")
    reader = show((10, 60))
    reader.write("#comment", "two?")
    labels = [SEIZURE, UNREVIEWED, BACKGROUND, UNREVIEWED, SEIZURE]
    assert reader.spans() == [(10 * at, 10 * at + 10, label) for at, label in enumerate(labels, 1)]


def test_an_open_event_stays_unreviewed_at_any_threshold(show):
    show((10, 50)).click("#throughout")
    reader = show()
    assert reader.spans() == [(10, 50, UNREVIEWED)] and reader.table()[0]["reviewed"] == "throughout"
    assert reader.counts() == "0 accepted, 0 rejected, 1 open, 0 added."
    assert show((10, 50), (80, 90)).counts() == "0 accepted, 1 rejected, 1 open, 0 added."


def test_a_click_with_an_unsteady_hand_changes_nothing(show):
    reader = show((20, 125))
    reader.press("a", "-", "-", "-")
    for time_s in (50, 20, 18):  # inside, on the bound, and outside
        ((x, y),) = reader.pixels([time_s])
        reader.mouse([(x, y), (x + 3, y)], presses=True)
    assert reader.spans() == [(20, 125, SEIZURE)] and reader.selected() == (20, 125)


def test_any_bound_can_be_dragged(show):
    reader = show((10, 14), (20, 24), (30, 34))
    reader.press("-", "-", "r")
    reader.drag(14, 16)
    assert reader.spans() == [(10, 16, BACKGROUND)]
    reader.click_at(22, MODEL_BAR)
    reader.press("a")
    reader.drag(10, 12)  # a neighbour's
    reader.drag(20, 21)
    assert reader.spans() == [(12, 16, BACKGROUND), (20, 21, BACKGROUND), (21, 24, SEIZURE)]
    reader.drag(34, 32)  # an open event's, which only changes the selection
    assert len(reader.spans()) == 3 and reader.selected() == (30, 32)
    reader.press("a", "n")
    assert reader.spans()[-1] == (30, 32, SEIZURE) and reader.text("bounds") == "Rest of event 3: 32.00 to 34.00 s"


def test_a_corrected_event_that_is_selected_again_moves_the_bounds_of_its_seizure(show):
    reader = show((10, 40))
    reader.press("a", "ArrowRight")
    for key, time_s in (("s", 19), ("e", 26)):
        reader.point(time_s)
        reader.press(key)
    reader.press("ArrowRight")  # the seizure leaves the page, and its event is selected
    reader.point(30)
    reader.press("e")
    assert reader.spans() == [(10, 19, BACKGROUND), (19, 30, SEIZURE), (30, 40, BACKGROUND)]
    reader.choose("Event 1")
    reader.click_at(8, shift=True)
    assert reader.spans() == [(8, 30, SEIZURE), (30, 40, BACKGROUND)]
    show((20, 22)).point(21)  # a short alarm inside the seizure, whose bounds are not on the page
    reader.press("e")
    assert reader.spans() == [(8, 30, SEIZURE), (30, 40, BACKGROUND)] and reader.selected() == (20, 21)


@pytest.mark.parametrize("key", ["o", "r"])
def test_drags_on_each_page_of_an_open_or_rejected_event_make_one_seizure(show, key):
    reader = show((10, 50))
    reader.press(key)
    for first_s, last_s in ((12, 17), (17, 26.9), (27, 36.7), (37.3, 44)):  # to the edge, or short of it
        reader.drag(first_s, last_s)
        reader.press("ArrowRight")
    assert [span for span in reader.spans() if span[2] == SEIZURE] == [(12, 44, SEIZURE)]


def test_space_does_not_press_what_was_clicked_for_another_event(show):
    reader = show((10, 20), (30, 40))
    reader.click("[data-verdict=rejected]")
    reader.press("j", " ")
    assert reader.spans() == [(10, 20, BACKGROUND)]
    reader.click("label:has(#throughout)")
    reader.press("k", " ")
    assert reader.table()[0]["reviewed"] == "throughout"


def test_nothing_reaches_a_selection_that_is_out_of_view(show):
    reader = show((10, 50))
    reader.press("a")
    box = reader.js("document.getElementById('trend').getBoundingClientRect().toJSON()")
    reader.mouse([(round(box["x"] + 92 + 1930 / 2100 * (box["width"] - 92)), round(box["y"] + 30))], presses=True)
    assert 1900 < reader.start_s() < 1950
    reader.click_at(reader.start_s() + 5, shift=True)
    assert reader.text("message").startswith("Nothing changed")
    reader.press("e", "r")
    assert "nothing was labelled" in reader.text("message") and reader.spans() == [(10, 50, SEIZURE)]


def test_a_colleagues_table_gives_their_bounds_and_says_what_changed(show, tmp_path):
    reader = show((10, 50))
    reader.press("a")
    theirs = reader.save(tmp_path / "theirs.csv")
    theirs.write_bytes(theirs.read_bytes().replace(b"10.00,50.00", b"15.00,42.50"))
    assert "12.5 s changed from seizure to unreviewed" in reader.load(theirs)
    assert reader.spans() == [(15, 42.5, SEIZURE)]
    reader.press("u")
    assert reader.spans() == [(10, 50, SEIZURE)]
    theirs.write_text("file,start,end,label\nP1/a.edf,,5,seizure\n")
    assert "line 2" in reader.load(theirs) and reader.spans() == [(10, 50, SEIZURE)]


def test_known_seizures_are_listed_and_stay_unless_rejected(show, ward, tmp_path):
    def seizures():
        return inspected(ward / "eeg/P2", table=str(reader.save(tmp_path / "review.csv")))[0]["b3.edf"]

    reader = show()
    reader.choose("Known seizure")
    reader.click("#throughout")
    assert reader.spans() == [(6, 14, SEIZURE)] and seizures() == [[6, 14]]
    reader.press("u", "r")
    assert "takes away 8 s of a known seizure" in reader.text("message")
    reader.click("#throughout")
    assert seizures() == []


def test_redo_and_an_undo_after_another_tabs_verdict(show, tabs):
    reader = show((10, 20), (30, 40))
    reader.press("a", "j")
    reader.hold("r")  # a held key acts once
    reader.press("Control+z")
    assert reader.spans() == [(10, 20, SEIZURE)]
    reader.press("Control+Shift+z")
    assert reader.spans() == [(10, 20, SEIZURE), (30, 40, BACKGROUND)]
    other = show((10, 20), (30, 40), tab=tabs[1])
    other.until("document.getElementById('review-counts').textContent.startsWith('1 accepted, 1 rejected')")
    other.press("j", "a")
    reader.until("document.getElementById('review-counts').textContent.startsWith('2 accepted')")
    reader.press("u")
    assert "another tab" in reader.text("message") and reader.spans() == [(10, 20, SEIZURE), (30, 40, SEIZURE)]
    reader.press("u")
    assert reader.spans() == [(30, 40, SEIZURE)]


def test_a_long_seizure_is_one_by_drags_on_each_page_or_by_two_keys(show):
    reader = show((1000, 1010))
    reader.press("ArrowLeft", *["Shift+ArrowLeft"] * 7)
    for start_s in (980, 970, 960, 950):
        reader.drag(start_s + 0.15, start_s + 9.85)
        reader.press("ArrowLeft")
    reader.press("ArrowLeft", "ArrowLeft")
    reader.drag(922, 929.85)
    reader.press("ArrowRight")
    reader.drag(930.15, 934)
    assert reader.spans() == [(922, 934, SEIZURE), (950.15, 989.85, SEIZURE)]
    reader.point(938)
    reader.press("s", *["ArrowRight"] * 6, "e")
    assert reader.spans() == [(922, 934, SEIZURE), (938, 998, SEIZURE)] and reader.selected() == (938, 998)


def test_a_reload_keeps_the_place_and_a_comment_that_is_being_typed(show):
    reader = show((10, 20), (300, 340))
    reader.press("j", "a", "ArrowRight", "-")
    reader.type("#comment", "unsure")
    reader.reload()
    assert reader.start_s() == 307 and reader.selected() == (300, 340) and "Unsaved" in reader.text("unsaved")
    assert (reader.value("comment"), reader.value("length")) == ("unsure", "20")


def test_nothing_is_marked_in_a_gap_and_a_seizure_is_saved_for_each_file(show):
    reader = show((26, 34), name="b1.edf")
    reader.press("a", *["ArrowRight"] * 3)
    reader.drag(56, 59)
    assert "no EEG" in reader.text("message")
    reader.drag(54, 62)
    assert [row["file"][-6:-4] for row in reader.table()] == ["b1", "b2", "b2", "b3"]
    assert [span[:2] for span in reader.spans()] == [(26, 30), (0, 4), (24, 25), (0, 2)]
    reader.click_at(61, VERDICT_BAR)
    assert reader.selected() == (0, 2)


def test_the_reviewed_throughout_of_the_last_release_keeps_open_events_and_known_seizures(show):
    reader = show()
    recordings = reader.js("JSON.parse(document.getElementById('page-data').textContent).timelines[1].recordings")
    mark = {"verdict": "accepted", "comment": "", "reviewer": "reader 1", "start": 26, "end": 28}
    for name, value in {"throughout": {"reviewer": "reader 1"}, "mark 26 28": mark}.items():
        reader.js(f"localStorage.setItem('ictal-review/{recordings[2]['content']}/{name}', '{json.dumps(value)}')")
    expected = [(6, 14, SEIZURE), (16, 20, UNREVIEWED), (26, 28, SEIZURE)]
    assert show((16, 20), (24, 30), name="b3.edf").spans() == expected and "taken over" in reader.text("message")
    assert show().spans() == expected and {row["reviewed"] for row in reader.table()} == {"throughout"}


@pytest.mark.parametrize("tabs", ["chromium"], indirect=True)
@pytest.mark.usefixtures("without_report")
def test_only_what_was_reviewed_becomes_a_label(show, ward, model, tmp_path):
    reader = show((1500, 1520), (1530, 1550))
    reader.write("#reviewer", "=reader 1")
    reader.press("r", "j", "a")
    reader.drag(1530, 1535)
    reader.write("#comment", 'left, then "both" <b>')
    show((10, 20), (30, 40), name=ODD).press("a")
    reader.click("#throughout")
    assert reader.counts() == "1 accepted, 0 rejected, 1 open, 1 added." and "Unsaved" in reader.text("unsaved")
    table = reader.save(tmp_path / "review.csv")
    assert not reader.text("unsaved")

    rows = pd.read_csv(table)
    assert set(rows["reviewer"]) == {"'=reader 1"} and set(rows["comment"].dropna()) == {'left, then "both" <b>'}
    eeg = shutil.copytree(ward / "eeg", tmp_path / "ward", ignore=shutil.ignore_patterns("P2"))
    assert inspected(eeg, table=str(table))[0] == {"a.edf": [[1535, 1550]], ODD: [[10, 20]]}
    settings = {"data.table": str(table)}
    run = ictal.evaluate(data=eeg, out=tmp_path / "run", model=model, overrides=settings)
    assert "not reviewed" in set(pd.read_csv(run.path / "unscored.csv")["cause"])
    events = run.metrics["events"]
    reviewed_s = 2100 + 40 - events["unscored_hours"] * 3600
    assert events["seizures"] == 2 and reviewed_s == pytest.approx(20 + 20 + 30, abs=1)
    with pytest.raises(ictal.IctalError, match="2 are partly reviewed"):  # each still has an open event
        ictal.tune(model, eeg, tmp_path / "tuned.onnx", false_alarms=5000, overrides=settings)
    tuned = ictal.train("detection", eeg, tmp_path / "tuned", init=model, overrides=settings | TINY)
    assert len(tuned.data.recordings) == 2


@pytest.mark.parametrize("tabs", ["chromium"], indirect=True)
def test_a_verdict_belongs_to_the_samples_and_not_to_the_name(tabs, tmp_path):
    def page(name, seed):
        shutil.rmtree(tmp_path / "ward", ignore_errors=True)
        write_edf(tmp_path / "ward/P1" / name, noise(19, 10, seed=seed))
        ictal.detect(tmp_path / "ward", threshold=0, report=tmp_path / "page.html", overwrite=True)
        return tabs[0].open(tmp_path / "page.html")

    page("night.edf", 1).press("a")
    table = tabs[0].save(tmp_path / "review.csv")
    assert page("renamed.edf", 1).counts().startswith("1 accepted")
    reader = page("night.edf", 2)
    assert "1 row(s) are of recordings that are not here" in reader.load(table) and not reader.table()
    with pytest.raises(ictal.IctalError, match="not the recording that was reviewed"):
        ictal.read(tmp_path / "ward", overrides={"data.table": table})


def test_a_browser_that_keeps_nothing_says_so_and_still_saves(tab, ward, tmp_path):
    tab.page.add_init_script("""for (const name of ["localStorage", "sessionStorage"])
        Object.defineProperty(window, name, { get() { throw Error("denied") } })""")
    tab.open(with_events(ward / "page/index.html", [("a.edf", 10, 20)], tmp_path / "index.html")).press("a")
    assert "keeps nothing" in tab.text("unsaved") and tab.spans() == [(10, 20, SEIZURE)]
