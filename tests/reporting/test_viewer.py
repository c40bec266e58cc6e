"""What the viewer holds and draws, and why it says that an event fired."""

import base64
import io
import json
import re

import numpy as np
import pytest
import torch
from helpers import ELECTRODES, noise, write_edf, write_gapped_edf
from PIL import Image

import ictal

# The heights of the dark pixels in a column of the traces, at this share of the page.
INK = """(() => {
  const canvas = document.getElementById("traces");
  const column = canvas.getContext("2d").getImageData(92 + %f * (canvas.width - 92), 20, 1, canvas.height - 60).data;
  const rows = [...Array(column.length / 4).keys()];
  return rows.filter((y) => column[4 * y + 3] > 90 && column[4 * y] < 180);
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
    tab.until("document.getElementById('settings').textContent.includes('30 µV/mm, low-pass 70 Hz')")

    def lines(share):
        rows = np.array(tab.js(INK % share))
        return np.array([own.mean() for own in np.split(rows, np.flatnonzero(np.diff(rows) > 1) + 1)])

    moved_down = lines(0.45)[:16] - lines(0.65)[:16]
    assert moved_down == pytest.approx(np.isin(range(16), [3, 7]) * 100 / 30 * 96 / 25.4, abs=1.2)
    tab.press("m", "ArrowRight")
    tab.until("document.getElementById('settings').textContent.startsWith('average reference')")
    tab.until("document.getElementById('traces').dataset.start == 10")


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
        tab.open(tmp_path / path).choose("long", 280)
        assert tab.page.is_visible("#throughout") == is_whole
        assert "contains patients' EEG" in tab.page.inner_text("header") and "<b>bed & 1.edf" in tab.text("events")
        assert tab.js("document.documentElement.scrollHeight <= innerHeight")
    assert all(url.startswith(("file:", "data:", "about:")) for url in fetched) and len(fetched) < 40
    tab.page.click("#trend", position={"x": 100, "y": 50})
    tab.until("document.getElementById('traces').dataset.start < 10")
    tab.page.set_viewport_size({"width": 375, "height": 800})
    assert tab.js("document.documentElement.scrollWidth") <= 375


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
@pytest.mark.parametrize(("hertz", "band"), [(6, [4, 8]), (16, [13, 20])])
def test_a_planted_rhythm_is_shown_in_its_band_and_its_seconds(hertz, band, loudness, tmp_path):
    eeg = noise(19, 120) / 3
    times = np.arange(eeg.shape[1]) / 256
    eeg[ELECTRODES.index("F7")] += 200 * np.sin(2 * np.pi * hertz * times) * ((times >= 92) & (times < 98))
    write_edf(tmp_path / "a.edf", eeg)
    ictal.detect(tmp_path / "a.edf", model=loudness, threshold=0, report=tmp_path / "page.html")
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
        assert "band (Hz)" in (stored.path / f"paper/why-{kind.replace(' ', '-')}.svg").read_text()
