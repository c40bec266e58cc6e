"""What the viewer holds and draws, and why it says that an event fired."""

import base64
import io
import json
import re

import numpy as np
import pytest
import scipy.signal
import torch
from helpers import ELECTRODES, noise, write_edf, write_gapped_edf
from PIL import Image

import ictal
from ictal.data.montage import ELECTRODE_POSITIONS

RHYTHMS_HZ = [(2, 3.5), (4.5, 7.5), (8.5, 12.5), (14, 19), (21, 29), (32, 42)]
# The heights of the dark pixels in a column of the traces, at this share of the page.
INK = """(() => {
  const canvas = document.getElementById("traces");
  const column = canvas.getContext("2d").getImageData(92 + %f * (canvas.width - 92), 33, 1, canvas.height - 73).data;
  const rows = [...Array(column.length / 4).keys()];
  return rows.filter((y) => column[4 * y + 3] > 90 && column[4 * y] < 180);
})()"""
VIOLET_ROWS = """(() => {
  const { data, width } = traces.getContext("2d").getImageData(200, 0, 50, traces.height);
  const isViolet = (at) => data[4 * at + 3] > 200 && data[4 * at] > data[4 * at + 1] + 30 && data[4 * at + 2] > 150;
  return [...Array(data.length / 4).keys()].filter(isViolet).map((at) => Math.floor(at / width));
})()"""


def data_of(path):
    return json.loads(re.search('id="page-data">(.*?)</script>', path.read_text())[1])


def test_traces_are_negative_up_at_the_set_gain_beside_any_artefact(tab, model, tmp_path):
    eeg = noise(19, 30) / 300
    eeg[ELECTRODES.index("O1"), 3 * 256 : 5 * 256] -= 100  # P7-O1 and P3-O1 go positive
    eeg[ELECTRODES.index("F4"), 8 * 256 : 9 * 256] += 900
    write_edf(tmp_path / "a.edf", eeg)
    ictal.detect(tmp_path / "a.edf", model=model, threshold=1, report=tmp_path / "page")
    tab.open(tmp_path / "page/index.html")
    for name, value in (("high-pass", "0"), ("gain", "30")):
        tab.page.select_option(f"#{name}", value)
    tab.start_s()

    def lines(share):
        rows = np.array(tab.js(INK % share))
        return np.array([own.mean() for own in np.split(rows, np.flatnonzero(np.diff(rows) > 1) + 1)])

    moved_down = lines(0.45)[:16] - lines(0.65)[:16]
    assert moved_down == pytest.approx(np.isin(range(16), [3, 7]) * 100 / 30 * 96 / 25.4, abs=1.2)
    tab.press("m", "ArrowRight")
    assert tab.start_s() == 10 and tab.text("settings").startswith("Average reference")


def test_the_average_reference_leaves_out_a_loose_electrode(tab, tmp_path):
    eeg = noise(19, 10, 128) / 10
    eeg[ELECTRODES.index("T8")] = noise(1, 10, 128, seed=1) * 100
    write_edf(tmp_path / "a.edf", eeg, sfreq=128)
    ictal.detect(tmp_path / "a.edf", threshold=1, report=tmp_path / "page")
    tab.open(tmp_path / "page/index.html").press("m")
    tab.page.select_option("#gain", "10")
    tab.start_s()
    assert len(tab.js(INK % 0.55)) < 19 * 7, "in the average, it would spread each trace over its whole row"
    violet = np.ptp(tab.js(VIOLET_ROWS))
    assert violet < 1.1 * tab.js("traces.height") / 20, "the loose trace leaves its neighbours' baselines free"


@pytest.fixture(scope="module")
def planted(once):
    """The starter's page of a rhythm in each band, which slows on the left from 30 to 45 s; and of two clips of one."""

    def write(folder):
        times = np.arange(45 * 128) / 128
        background = scipy.signal.lfilter([1], [1, -0.98], noise(19, 45, 128) / 6)
        is_left = [ELECTRODE_POSITIONS[name][0] <= 0 for name in ELECTRODES]
        field = 100 * np.random.default_rng(5).uniform(-1, 1, (19, 1)) * np.c_[is_left]

        def write_rhythm(subject, run, low, high, first_s=0):
            hertz = np.interp(times, [30, 45], [high, low])
            eeg = background + field * np.sin(2 * np.pi * np.cumsum(hertz) / 128) * (times >= 30)
            path = folder / f"eeg/sub-{subject}/eeg/sub-{subject}_task-rest_run-{run}_eeg.edf"
            write_edf(path, eeg[:, first_s * 128 :], sfreq=128)

        for run, (low, high) in enumerate(RHYTHMS_HZ):
            write_rhythm("a", run, low, high)
        write_rhythm("a", 8, 14, 19, first_s=35)
        write_rhythm("b", 9, 14.5, 19, first_s=35)
        ictal.detect(folder / "eeg", threshold=0.35, report=folder / "page", each_alone=True)

    return once("planted", write) / "page/index.html"


@pytest.mark.slow
def test_the_starter_names_the_band_of_a_planted_rhythm_and_none_without_background(planted):
    data = data_of(planted)
    texts = {}
    for event in reversed(data["events"]):  # the strongest of a recording comes last
        texts[data["timelines"][event["timeline"]]["recordings"][0]["short_name"]] = event["why"]["text"]
    bands = ["0 to 4", "4 to 8", "8 to 13", "13 to 20", "20 to 30", "30 to 64"]
    expected = {f"sub-a run-{run}": band for run, band in enumerate(bands)}
    expected["sub-a run-8"] = "13 to 20"  # by the background of the patient's other recordings
    expected["sub-b run-9"] = "No band is named, as there is no background EEG to compare with."
    assert {name: text.partition(" Hz")[0] for name, text in texts.items()} == expected


@pytest.mark.slow
@pytest.mark.parametrize("width", [1280, 800])
def test_the_traces_stay_in_view_at_a_readable_gain_beside_their_recordings_explanation(tab, planted, width):
    tab.page.set_viewport_size({"width": width, "height": 720})
    tab.open(planted).press(*"jjjjjjjakkk")
    tab.choose("sub-a run-3")
    box = tab.page.locator("#traces").bounding_box()
    assert tab.js("[scrollY, document.documentElement.scrollHeight]") == [0, 720]
    assert box["y"] + box["height"] < 720 and box["height"] > 0.6 * 720
    assert tab.text("shown") == "sub-a/eeg/sub-a_task-rest_run-3_eeg.edf" and "13 to 20 Hz" in tab.text("why")
    assert tab.js(
        "[...document.querySelectorAll('#events small')].every((line) => line.scrollWidth <= line.clientWidth)"
    )

    tab.click("#why button")
    tab.start_s()
    assert 15 <= int(tab.value("gain")) <= 30, "the left pairs swing by about 70 µV, and have 20 pixels each"
    assert tab.js("[...traces.getContext('2d').getImageData(500, 1, 1, 1).data]") == [31, 95, 168, 255]
    tab.page.select_option("#recording", label="sub-a run-4")
    assert tab.start_s() == 0 and "Hz" not in tab.text("why")

    tab.js("window.texts = []; trend.getContext('2d').fillText = (text) => texts.push(text); null")
    tab.press("Escape")
    times = [text for text in tab.until("texts.length && texts") if ":" in text]
    assert len(times) > 2 and all(text[-1] in "05" for text in times), "the trend's axis has round times"


@pytest.mark.slow
def test_one_file_holds_the_events_and_a_folder_all_of_it(tab, model, tmp_path):
    eeg = noise(19, 600)
    eeg[:, : 280 * 256] = eeg[:, 320 * 256 :] = 0
    write_edf(tmp_path / "ward/long.edf", eeg)
    write_gapped_edf(tmp_path / "ward/<b>bed & 1.edf")
    for report in ("page.html", "page"):
        ictal.detect(tmp_path / "ward", model=model, threshold=0, report=tmp_path / report)
    assert len(re.findall('id="eeg-', (tmp_path / "page.html").read_text())) == 4 + 2
    assert len(list(tmp_path.glob("page/eeg/*.js"))) == 10 + 2
    fetched = []
    tab.page.on("request", lambda request: fetched.append(request.url))
    for path, is_whole in (("page.html", False), ("page/index.html", True)):
        tab.open(tmp_path / path).choose("long")
        assert tab.page.is_visible("#throughout") == is_whole
        assert "contains patients' EEG" in tab.page.inner_text("header") and "<b>bed & 1.edf" in tab.text("events")
        assert tab.js("document.documentElement.scrollHeight <= innerHeight")
    assert all(url.startswith(("file:", "data:", "about:")) for url in fetched) and len(fetched) < 40
    for path, n_rows in (("page.html", 0), ("page/index.html", 1)):
        tab.open(tmp_path / path).use_whole_pixels().choose("long")
        tab.page.click("#trend", position={"x": 100, "y": 50})
        assert tab.start_s() < 10
        tab.drag(tab.start_s() + 2, tab.start_s() + 5)
        assert len(tab.table()) == n_rows, "nothing is marked where the page has no EEG"
    tab.page.set_viewport_size({"width": 375, "height": 800})
    assert tab.open(tmp_path / "page.html").js("document.documentElement.scrollWidth") <= 375


def test_even_loud_noise_takes_at_most_20_mb_an_hour(model, tmp_path):
    write_edf(tmp_path / "a.edf", noise(19, 120) * 6)
    ictal.detect(tmp_path / "a.edf", model=model, threshold=1, report=tmp_path / "page")
    assert 30 * sum(path.stat().st_size for path in tmp_path.glob("page/eeg/*")) <= 20e6


def test_a_predictor_has_the_same_viewer_without_verdicts(tab, models, cohort, tmp_path):
    ictal.detect(cohort / "sub-sim01", model=models["predictor"], threshold=0, report=tmp_path / "page.html")
    tab.open(tmp_path / "page.html").press("a")
    assert "Event 1" in tab.text("events") and "Why it fired" in tab.text("why")
    assert not tab.page.is_visible("#review-save") and tab.js("localStorage.length") == 0


class Loudness(torch.nn.Module):
    """Scores the power in its planes and nothing else, so the right explanation is known."""

    def forward(self, planes):
        logit = planes.flatten(1).logsumexp(dim=1) - 12
        return torch.stack([torch.zeros_like(logit), logit], dim=1)


@pytest.fixture(scope="module")
def loudness(once):
    settings = {"transform.with_baseline": False, "transform.with_coupling": False}
    module = ictal.Classifier("detection", network=Loudness(), overrides=settings)
    return once("loudness.onnx", lambda path: ictal.export(module, path))


@pytest.mark.slow
def test_a_planted_rhythm_is_shown_in_its_band_and_its_seconds(loudness, tmp_path):
    hertz, band = 6, [4, 8]
    eeg = noise(19, 120) / 3
    times = np.arange(eeg.shape[1]) / 256
    eeg[ELECTRODES.index("F7")] += 200 * np.sin(2 * np.pi * hertz * times) * ((times >= 92) & (times < 98))
    write_edf(tmp_path / "a.edf", eeg)
    (found,) = ictal.detect(tmp_path / "a.edf", model=loudness).values()
    threshold = np.percentile([window.score for window in found.scores], 90)
    ictal.detect(tmp_path / "a.edf", model=loudness, threshold=threshold, report=tmp_path / "page.html")
    data = data_of(tmp_path / "page.html")
    why = data["events"][0]["why"]
    strongest = max(why["bands"], key=lambda own: own["effect"])
    assert "F7" in why["channel"] and [strongest["start"], strongest["end"]] == band
    effects = {why["start"] + own["start"]: own["effect"] for own in why["times"]}
    inside, outside = ([effects[at] for at in effects if (92 <= at < 98) == side] for side in (True, False))
    assert 92 <= max(effects, key=effects.get) < 98 and np.mean(inside) > 3 * np.mean(outside)

    def shades(url):
        return np.array(Image.open(io.BytesIO(base64.b64decode(url.partition(",")[2]))), float)[::-1]

    plane = shades(dict(why["planes"])["sst"])
    row, frame = np.unravel_index(plane.argmax(), plane.shape)
    assert data["freqs"][row] == pytest.approx(hertz, abs=1.5)
    assert 92 <= why["start"] + (frame + 0.5) / plane.shape[1] * why["seconds"] <= 98
    left, right = (shades(data["timelines"][0]["sides"][side])[2 * hertz - 2] for side in ("left", "right"))
    assert 80 <= left.argmax() / len(left) * 120 <= 100 and left.max() > right.max() + 5


@pytest.mark.slow
def test_a_paper_gets_the_figure_from_a_network_and_from_its_file(run, model, cohort, tmp_path):
    unseen = {"data.patients": run.metrics["folds"][0]["test_patients"]}
    stored = ictal.evaluate(model=model, data=cohort, out=tmp_path / "run", overrides=unseen)
    ours, theirs = (json.loads((own.path / "folds/0/explanations.json").read_text()) for own in (run, stored))
    assert ours and ours.keys() == theirs.keys()
    ictal.report(stored, publish=True)
    for kind, why in ours.items():
        assert np.median(np.abs(np.subtract(why["planes"], theirs[kind]["planes"]))) < 0.05
        assert len(why["bands"]) == 6
        assert "band (Hz)" in (stored.path / f"paper/why-{kind.replace(' ', '-')}.svg").read_text()
