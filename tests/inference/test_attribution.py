"""Which channels an event names."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import ELECTRODES, noise

import ictal
from ictal.data.labels.events_tsv import write_detections
from ictal.inference.attribution import (
    DetectedEvent,
    Effect,
    Explainer,
    Explanation,
    WindowInput,
    background_window,
    balanced_halves,
    channel_effects,
    strongest_channels,
)
from ictal.reporting.figures import eeg as eeg_figures

NAMES = list("abcdefg")


def scorer_with(weights):
    """A logit that adds up the weights of the channels that are there."""

    def score(eeg, baselines, names=()):
        target = 1 / (1 + np.exp(-(eeg.any(axis=2) @ np.array(weights, float))))
        return np.stack([1 - target, target], axis=1)

    return score


def window(flat=()):
    eeg = noise(7, 1).astype(np.float32)
    eeg[list(flat)] = 0
    return WindowInput(eeg, np.zeros((7, 0), np.float32), NAMES)


@pytest.mark.parametrize("n_chans", [2, 7, 8, 18])
def test_each_pair_of_channels_is_together_in_a_quarter_of_the_trials(n_chans):
    halves = balanced_halves(n_chans).astype(float)
    np.testing.assert_allclose(halves.T @ halves / len(halves), (1 + np.eye(n_chans)) / 4)


def test_effects_and_names_worked_out_by_hand():
    score = scorer_with([0, 2, -1, 3, 1, 5, 0])
    assert channel_effects(window(flat=[5]), score) == pytest.approx([0, 2, -1, 3, 1, -np.inf, 0], abs=1e-6)
    assert strongest_channels(window(flat=[5]), score) == ("d", "b")
    assert strongest_channels(window(flat=range(6)), score) == ("g",)


def test_events_name_the_same_channels_in_every_output(model, cohort, tmp_path):
    loose = ictal.export(model, tmp_path / "loose.onnx", threshold=0)
    unseen = {"data.exclude": ictal.Detector(model).model.card.provenance.patients}
    run = ictal.evaluate(model=loose, data=cohort, out=tmp_path / "run", overrides=unseen)
    alarms = pd.read_csv(run.path / "alarms.csv")
    alarm = alarms.sort_values("peak_score").iloc[-1]
    outputs = {"out": tmp_path / "events.tsv", "report": tmp_path / "page.html"}
    (found,) = ictal.detect(cohort / alarm["recording"], model=loose, **outputs).values()
    written = pd.read_csv(outputs["out"], sep="\t")
    assert written["channels"].tolist() == [",".join(event.channels) for event in found.events]
    assert alarm["channels"] in written["channels"].tolist()
    assert json.dumps(alarm["channels"].split(",")) in outputs["report"].read_text()
    assert pickle.loads(pickle.dumps(found)).events[0].channels == found.events[0].channels


def test_a_stream_names_them_too_and_quiet_signal_costs_nothing(model, monkeypatch):
    data = noise(19, 40, 128)
    detector = ictal.Detector(model, threshold=0)
    (event,) = detector.run(ictal.Recording.from_array(data, 128, ELECTRODES)).events
    stream = detector.stream(128, ELECTRODES)
    assert not any(stream.feed(chunk).events for chunk in np.split(data, 8, axis=1))
    assert stream.close().events[0].channels == event.channels != ()
    monkeypatch.setattr("ictal.inference.postprocessing.strongest_channels", None)
    assert ictal.Detector(model, threshold=1).run(ictal.Recording.from_array(data, 128, ELECTRODES)).events == []


def test_a_channels_name_stays_text(tmp_path):
    event = DetectedEvent(0, 1)
    write_detections(tmp_path / "a.tsv", [event], 9, None, [1], channels=[["=A1\tB", "C3"]])
    assert (tmp_path / "a.tsv").read_text().split("\n")[1].split("\t")[4] == "_A1_B,C3"


def test_two_channels_are_told_apart_and_a_lone_one_has_no_effect():
    score = scorer_with([0, 0, 0, 0, 0, 1, 3])
    assert strongest_channels(window(flat=range(5)), score) == ("g",)
    assert channel_effects(window(flat=range(6)), score)[-1] == 0


def test_a_channel_that_is_left_out_loses_its_baseline_too():
    def by_baseline(eeg, baselines, names):
        return scorer_with([0, 2, 0, 0, 0, 0, 0])(baselines, eeg)

    with_baseline = window()._replace(baseline=np.ones((7, 3), np.float32))
    assert channel_effects(with_baseline, by_baseline) == pytest.approx([0, 2, 0, 0, 0, 0, 0], abs=1e-6)


def test_small_effects_are_named_but_not_those_of_zero():
    assert strongest_channels(window(), scorer_with([0, 0.4, 0, 0.3, 0.1, 0, 0])) == ("b", "d")
    assert strongest_channels(window(), scorer_with([0] * 7)) == ("a",)


def test_a_trial_without_any_channel_counts_as_no_seizure():
    def score(eeg, baselines, names=()):
        return np.where(eeg.any(axis=(1, 2))[:, None], scorer_with([0] * 7)(eeg, baselines), np.nan)

    assert channel_effects(window(flat=range(5)), score)[-2:].tolist() == [15, 15]


def test_of_many_channels_the_strongest_are_named_in_few_and_small_calls():
    weights = np.zeros(256)
    weights[[7, 200]] = 3, 4
    sizes = []

    def score(eeg, baselines, names):
        sizes.append(eeg.shape[0] * eeg.shape[1])
        return scorer_with(weights)(eeg, baselines)

    many = WindowInput(noise(256, 0.1).astype(np.float32), np.zeros((256, 0), np.float32), tuple(map(str, range(256))))
    assert strongest_channels(many, score) == ("200", "7")
    assert max(sizes) <= 288 and sum(sizes) <= 64 * 256


def test_the_background_has_the_median_score_of_earlier_windows_or_failing_those_of_later_ones():
    scores = np.arange(200.0)
    assert background_window(scores, scores != 100, 100) == 69
    assert background_window(scores, scores > 110, 100) == 116
    assert background_window(scores, scores == 100, 100) is None


def test_every_band_with_half_of_the_highest_effect_is_named():
    def text(*effects):
        bands = [Effect(4 * at, 4 * at + 4, effect) for at, effect in enumerate(effects)]
        return Explanation("a", np.zeros(0), (), bands, [Effect(0, 1, 0.1), Effect(1, 2, 1)]).text

    assert text(0.9, 2, 0) == "4 to 8 Hz raised the score most, from 1 to 2 s."
    assert text(1.9, 0.9, 2) == "8 to 12 Hz raised the score most, then 0 to 4 Hz; together from 1 to 2 s."


def test_a_band_is_replaced_by_the_backgrounds_also_where_that_lacks_a_channel():
    given = []

    def score(eeg, baselines, names=()):
        given.extend(eeg)
        return np.full((len(eeg), 2), 0.5)

    explained = window(flat=[0])
    background = WindowInput(noise(3, 1, seed=1).astype(np.float32), np.zeros((3, 0)), ("c", "b", "a"))
    why = Explainer(score, 256).explain(explained, background, "b")
    trial = given[1]  # without the first band, and with the second
    spectra = [np.fft.rfft(eeg) for eeg in (trial, explained.eeg, background.eeg)]
    assert not trial[0].any() and len(why.bands) == 6
    np.testing.assert_allclose(spectra[0][1:, 1:4], spectra[2][[1, 0, 2, 2, 2, 2], 1:4], atol=0.01)
    np.testing.assert_allclose(spectra[0][1:, 4:8], spectra[1][1:, 4:8], atol=0.01)

    without = Explainer(score, 256).explain(explained, None, "b")
    assert without.text.startswith("No band is named") and len(eeg_figures.explanation(without, [], 1, "").axes) == 1
