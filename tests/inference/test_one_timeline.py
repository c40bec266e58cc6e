"""However a day is cut, files and a stream give one result, and so do all commands."""

import numpy as np
import pandas as pd
import pytest
from days import NAMES, day, on_one_clock, write_day, write_part
from helpers import TINY, middling_threshold, with_card

import ictal
from ictal.cli import main
from ictal.preprocessing.stores import BASELINE
from ictal.training.window_loader import CPU

SECONDS = 400
SEIZURES = ((95, 135), (290, 330))


def drawn(seed):
    """A day with some lost signal; the spans of its files, of which some touch; and the generator."""
    rng = np.random.default_rng(seed)
    sfreq = int(rng.choice([128, 200, 256]))
    eeg = day(SECONDS, sfreq, SEIZURES, seed % 2).copy()
    for first_s in rng.uniform(0, SECONDS, 2):
        eeg[:, round(first_s * sfreq) : round((first_s + rng.choice([0.3, 6, 25])) * sfreq)] = 0
    cuts = np.sort(rng.choice(np.arange(20, SECONDS - 20, 17), 4, replace=False)) + rng.integers(3, size=4)
    gaps = rng.choice([0, 0, 0, 1, 7, 13], 4)
    return eeg, sfreq, list(zip([0, *(cuts + gaps).tolist()], [*cuts.tolist(), SECONDS], strict=True)), rng


def streamed(detector, eeg, sfreq, spans, rng):
    stream = detector.stream(sfreq, NAMES)
    updates = []
    reached_s = 0
    for first_s, last_s in spans:
        updates.append(stream.gap(first_s - reached_s))
        part = eeg[:, first_s * sfreq : last_s * sfreq]
        updates += map(stream.feed, np.split(part, np.sort(rng.integers(part.shape[1], size=9)), axis=1))
        reached_s = last_s
    return [*updates, stream.close()]


def spans_of(updates, part):
    return np.array([row[:2] for update in updates for row in getattr(update, part)]).reshape(-1, 2)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("kind", ["detector", "older detector", "predictor"])
def test_files_and_a_stream_agree(kind, seed, models, tmp_path):
    eeg, sfreq, spans, rng = drawn(seed)
    threshold = middling_threshold(models[kind], eeg, sfreq)
    starts = write_day(tmp_path, eeg, sfreq, spans)
    found = ictal.detect(tmp_path, model=models[kind], threshold=threshold, jobs=1 + seed % 2)
    updates = streamed(ictal.Detector(models[kind], threshold=threshold), eeg, sfreq, spans, rng)

    scores = [score for update in updates for score in update.scores]
    np.testing.assert_allclose(on_one_clock(found, starts, "scores"), scores, atol=1e-5)
    events = spans_of(updates, "events")
    assert len(events)
    np.testing.assert_allclose(on_one_clock(found, starts, "events"), events, atol=1e-5)
    np.testing.assert_allclose(spans_of(updates, "started")[:, 0], events[:, 0])
    between_files_s = SECONDS - sum(last_s - first_s for first_s, last_s in spans)
    unscored_s = np.diff(on_one_clock(found, starts, "unscored")).sum()
    assert np.diff(spans_of(updates, "unscored")).sum() == pytest.approx(unscored_s + between_files_s, abs=2)


@pytest.mark.parametrize("kind", ["detector", "predictor"])
def test_files_that_touch_give_what_one_joined_file_gives(kind, models, tmp_path):
    eeg = day(SECONDS, 200, SEIZURES)
    settings = {"model": models[kind], "threshold": middling_threshold(models[kind], eeg, 200)}
    starts = write_day(tmp_path / "cut", eeg, 200, [(0, 103), (103, 106), (106, 301), (301, SECONDS)])
    cut = ictal.detect(tmp_path / "cut", **settings)
    joined = ictal.detect(write_part(tmp_path / "day.edf", eeg, 200), **settings)
    for part in ("scores", "events", "unscored"):
        np.testing.assert_allclose(
            on_one_clock(cut, starts, part), on_one_clock(joined, {"day.edf": 0}, part), atol=1e-5
        )

    alone = ictal.detect(tmp_path / "cut", each_alone=True, **settings)
    assert alone["2.edf"] == ictal.detect(tmp_path / "cut/2.edf", **settings)["2.edf"] != cut["2.edf"]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("kind", ["detector", "predictor"])
@pytest.mark.usefixtures("without_report")
def test_detect_evaluate_and_score_agree(kind, seed, models, tmp_path):
    eeg, sfreq, spans, _ = drawn(seed)
    model = with_card(
        models[kind], tmp_path / "model.onnx", {"threshold": middling_threshold(models[kind], eeg, sfreq)}
    )
    write_day(tmp_path / "day", eeg, sfreq, spans, SEIZURES)
    found = ictal.detect(tmp_path / "day", tmp_path / "found", model=model)
    said = {"data.seizure_free": True, "data.patients_from": "header"}
    run = ictal.evaluate(model=model, data=tmp_path / "day", out=tmp_path / "run", overrides=said)
    scored = ictal.score(tmp_path / "day", tmp_path / "found", overrides=said)

    unscored = pd.read_csv(run.path / "unscored.csv")
    for name, detection in found.items():
        own = run.predictions.loc[run.predictions["recording"] == name, ["start_s", "end_s", "score"]]
        np.testing.assert_allclose(own, np.reshape(detection.scores, (-1, 3)), atol=1e-5)
        listed = unscored[unscored["recording"] == name]
        assert listed["cause"].tolist() == [span.cause for span in detection.unscored]
        assert listed["end_s"].tolist() == pytest.approx([span.end_s for span in detection.unscored])
    counts = run.metrics["counts"]
    assert counts["hit"] + counts["false"] > 0 and (run.metrics["timelines"], run.metrics["each_alone"]) == (1, False)
    assert [scored["counts"][key] for key in ("true", "hit", "false")] == [
        counts[key] for key in ("true", "hit", "false")
    ]
    if kind == "predictor":
        assert scored["prediction"] == pytest.approx({key: run.metrics["pooled"][key] for key in scored["prediction"]})
    else:
        assert scored["event_results"] == pytest.approx(run.metrics["szcore"])
        assert scored["time_in_alarm"] == pytest.approx(run.metrics["events"]["time_in_alarm"], abs=1e-3)


@pytest.mark.slow
@pytest.mark.usefixtures("without_report")
def test_a_trained_folds_test_is_detect_on_its_model_and_its_training_has_the_past(tmp_path):
    for seed, patient in enumerate("PQRS"):
        eeg = day(200, 128, ((95, 135),), seed)
        for first_s, last_s in ((0, 103), (103, 150), (157, 200)):
            part = eeg[:, first_s * 128 : last_s * 128]
            write_part(tmp_path / f"eeg/{patient}/{first_s}.edf", part, 128, first_s, [(95, 135)], patient)
    settings = TINY | {"data.seizure_free": True, "data.patients_from": "header", "split.folds": 2}
    run = ictal.evaluate("detection", tmp_path / "eeg", tmp_path / "run", fold=0, overrides=settings)
    found = ictal.detect(tmp_path / "eeg", model=run)
    for name, own in run.predictions.groupby("recording"):
        np.testing.assert_allclose(own[["start_s", "end_s", "score"]], found[name].scores, atol=1e-4)
    assert own["label"].iloc[0] == "seizure" or run.predictions.query("end_s == 105")["label"].eq("seizure").all()

    for each_alone in (False, True):
        data = ictal.DataModule("detection", tmp_path / "eeg", overrides=settings | {"data.each_alone": each_alone})
        data.prepare_data()
        rows = data.fold.train
        is_early = data.windows.describe(rows).eval("start_s < 20 and not recording.str.endswith('/0.edf')")
        assert (data.preprocessor.baselines[rows[is_early]][:, :, BASELINE].any(axis=(1, 2)) != each_alone).all()
        from_cache = np.concatenate(
            [batch.baselines for batch in data.cache_loader(data.share_of(data.fold.test), CPU)]
        )
        np.testing.assert_allclose(
            from_cache, np.concatenate([batch.baselines for batch in data.test_dataloader()]), rtol=0.02, atol=0.02
        )


def test_a_channel_keeps_its_past_where_the_next_file_has_others(models, tmp_path):
    eeg = day(SECONDS, 128, SEIZURES)
    write_part(tmp_path / "a.edf", eeg[:, : 80 * 128], 128)
    write_part(tmp_path / "same/b.edf", eeg[:, 85 * 128 : 140 * 128], 128, 85)
    write_part(tmp_path / "reordered/b.edf", eeg[::-1, 85 * 128 : 140 * 128], 128, 85, names=NAMES[::-1])
    scores = {}
    for kind in ("same", "reordered"):
        found = ictal.detect([tmp_path / "a.edf", tmp_path / kind / "b.edf"], model=models["detector"], channels="any")
        scores[kind] = found[f"{kind}/b.edf"].scores
    cold = ictal.detect(tmp_path / "same/b.edf", model=models["detector"], channels="any")["b.edf"].scores
    np.testing.assert_allclose(scores["reordered"], scores["same"], atol=1e-4)
    assert not np.allclose(cold, scores["same"], atol=1e-3)


@pytest.mark.parametrize("gap_s", [0, 7])
def test_the_terminal_and_the_page_show_an_event_across_a_cut_once(gap_s, models, tmp_path, capsys):
    write_day(tmp_path / "day", day(SECONDS, 128, SEIZURES), 128, [(0, 60), (60 + gap_s, 120)])
    words = ["detect", tmp_path / "day", "--model", models["detector"], "--threshold", 0, "--out", tmp_path / "found"]
    assert main([*map(str, words), "--report", str(tmp_path / "page.html")]) == 0
    said = capsys.readouterr().out
    assert "1 event in 2 recordings" in said and "2.edf, into 1.edf  seizure" in said and " 120 " in said
    page = (tmp_path / "page.html").read_text()
    assert "1 possible seizure" in page and '"end": 120.0' in page
    for name, length_s in (("2", 60), ("1", 60 - gap_s)):
        written = pd.read_csv(tmp_path / f"found/{name}_events.tsv", sep="\t")
        assert written[["onset", "duration", "eventType"]].to_numpy().tolist() == [[0, length_s, "sz"]]


def test_a_stream_says_that_an_alarm_starts_with_the_first_score_that_raises_it(models):
    eeg = day(SECONDS, 128, SEIZURES)
    detector = ictal.Detector(models["detector"], threshold=middling_threshold(models["detector"], eeg, 128))
    stream = detector.stream(128, NAMES)
    is_open = False
    n_alarms = 0
    for second in np.split(eeg, SECONDS, axis=1):
        update = stream.feed(second)
        is_raised = any(window.score >= detector.threshold for window in update.scores)
        assert bool(update.started) == (is_raised and not is_open)
        is_open = (is_open or is_raised) and not update.events
        n_alarms += len(update.started)
    assert n_alarms > 1


def test_a_gap_ends_an_alarm_at_once_and_is_unscored(models):
    stream = ictal.Detector(models["detector"], threshold=0).stream(128, NAMES)
    assert stream.feed(day(SECONDS, 128, SEIZURES)[:, : 40 * 128]).started
    update = stream.gap(30)
    assert update.events == [(0, 40, "seizure")] and update.unscored == [(40, 70, "unscored")]
    for wrong in (-1, np.nan, "3"):
        with pytest.raises(ictal.IctalError, match="is not possible"):
            stream.gap(wrong)


@pytest.mark.usefixtures("without_report")
def test_unscored_time_is_one_figure_where_the_step_is_longer_than_the_window(cohort, tmp_path):
    recordings = []
    for recording in ictal.read(cohort):
        eeg = recording.read(range(19))
        eeg[:, 31 * 256 : 44 * 256] = np.nan
        labels = {"name": recording.name, "patient": recording.patient, "seizures": recording.seizures}
        recordings.append(ictal.Recording.from_array(eeg, 256, recording.ch_names, **labels))
    settings = {"features.classifier": "logistic", "windows": {"length_s": 2, "step_s": 7}}
    metrics = ictal.evaluate("bandpower", recordings, tmp_path, folds=2, overrides=settings).metrics
    assert sum(metrics["unscored_hours"].values()) == pytest.approx(metrics["events"]["unscored_hours"])
    assert metrics["events"]["unscored_hours"] * 3600 == pytest.approx(8 * 14)
