import subprocess
import sys

import mne
import numpy as np
import onnx
import pandas as pd
import pytest
from helpers import ELECTRODES, TINY, noise, write_edf, write_gapped_edf
from scipy.signal import resample_poly

import ictal
from ictal.cli import main
from ictal.data.labels.events_tsv import read_events
from ictal.preprocessing import conditioning


@pytest.fixture(scope="module")
def edf(cohort):
    return next(cohort.rglob("*.edf"))


def test_detect_gives_the_scores_of_evaluate(run, model, cohort, tmp_path):
    ictal.detect(cohort, tmp_path / "out", model=model, scores=tmp_path / "scores.csv")
    scores = pd.read_csv(tmp_path / "scores.csv")
    assert list(scores) == ["recording", "start_s", "end_s", "score"]
    both = run.predictions.query("fold == 0").merge(scores, on=["recording", "start_s", "end_s"])
    assert len(both) == 80 and both["score_x"].std() > 0.01
    np.testing.assert_allclose(both["score_x"], both["score_y"], atol=1e-3)
    assert ictal.score(cohort, tmp_path / "out")["missing"] == []


@pytest.mark.parametrize(("sfreq", "seconds"), [(128, 100), (200, 98)])
def test_live_equals_offline_whatever_the_chunks_and_blocks(model, edf, sfreq, seconds, monkeypatch):
    data = resample_poly(ictal.read(edf)[0].read(range(19), 0, 256 * seconds), sfreq, 256, axis=1)
    recording = ictal.Recording.from_array(data, sfreq, ELECTRODES)
    detector = ictal.Detector(
        model, threshold=np.median([s.score for s in ictal.Detector(model).run(recording).scores]) + 1e-4
    )
    offline = detector.run(recording)
    monkeypatch.setattr(conditioning, "_BLOCK_SAMPLES", 777)
    assert detector.run(recording) == offline and offline.events
    stream = detector.stream(sfreq, ELECTRODES)
    cuts = np.sort([0, 1, 1, *np.random.default_rng(0).integers(0, data.shape[1], 60)])
    updates = [*(stream.feed(chunk) for chunk in np.split(data, cuts, axis=1)), stream.close()]
    np.testing.assert_allclose([s for update in updates for s in update.scores], offline.scores, atol=1e-5)
    assert [event for update in updates for event in update.events] == offline.events


def test_a_stream_shorter_than_a_window_is_scored_and_one_in_volts_warns(model, caplog):
    detector, data = ictal.Detector(model), noise(19, 3)
    stream, in_volts = detector.stream(256, ELECTRODES), detector.stream(256, ELECTRODES)
    (score,) = stream.feed(data).scores + stream.close().scores
    assert [score] == detector.run(ictal.Recording.from_array(data, 256, ELECTRODES)).scores and score[:2] == (0, 3)
    assert "implausible" not in caplog.text
    in_volts.feed(noise(19, 20) * 1e-6)
    assert caplog.text.count("implausible") == 1


def test_any_number_of_jobs_gives_the_same(model, cohort):
    alone = ictal.detect(cohort, model=model, jobs=1)
    assert list(alone.items()) == list(ictal.detect(cohort, model=model, jobs=3).items())


def test_a_live_score_comes_as_its_window_ends(model):
    stream, data = ictal.Detector(model).stream(128, ELECTRODES), noise(19, 5, 128)
    assert stream.feed(data[:, :-1]).scores == []
    assert [score[:2] for score in stream.feed(data[:, -1:]).scores] == [(0, 5)]


def test_short_flat_and_gapped_files(model, tmp_path, caplog):
    write_edf(tmp_path / "in/short.edf", seconds=2)
    write_edf(tmp_path / "in/flat.edf", np.zeros((19, 2560)))
    write_gapped_edf(tmp_path / "in/gapped.edf")
    found = ictal.detect(tmp_path / "in", tmp_path / "out", model=model, threshold=1e-9, report=tmp_path / "r.html")
    assert read_events(tmp_path / "out/short_events.tsv").events == [(0, 2, "sz")]
    assert found["flat.edf"].scores == [] and read_events(tmp_path / "out/flat_events.tsv").events == [(0, 0, "bckg")]
    assert read_events(tmp_path / "out/gapped_events.tsv").events == [(0, 20, "sz"), (50, 70, "sz")]
    assert [found[f"{name}.edf"].unscored for name in ("short", "flat", "gapped")] == [
        [],
        [(0, 10, "unscored")],
        [(20, 50, "unscored")],
    ]
    assert "nothing in it could be scored" in caplog.text and '"start": 50.0' in (tmp_path / "r.html").read_text()


def test_one_bad_file_does_not_stop_the_rest(model, tmp_path, refused, caplog):
    write_edf(tmp_path / "in/a.edf", names=["EMG1", "ECG"])
    write_edf(tmp_path / "in/deep/b.edf")
    assert "a.edf" in refused("detect", tmp_path / "in", "--model", model, "--out", tmp_path / "out")
    assert "EMG1, ECG; needed: at least 4 of FP1-F7" in caplog.text
    assert [path.name for path in (tmp_path / "out").rglob("*.tsv")] == ["b_events.tsv"]


def test_a_single_channel_clip_is_refused_by_a_montage_model(model, tmp_path, refused):
    np.savetxt(tmp_path / "Z001.txt", noise(1, 16)[0])
    assert "too few usable EEG channels" in refused("detect", tmp_path / "Z001.txt", "--model", model)


def test_annotations_open_in_mne(model, edf, tmp_path):
    ictal.detect(edf, tmp_path / "e.tsv", model=model, threshold=0, annotations=True)
    marks = mne.read_annotations(tmp_path / "e.edf")
    assert (list(marks.description), list(marks.onset), list(marks.duration)) == (["seizure"], [0], [100])


def test_nothing_is_overwritten_unasked(model, cohort, edf, refused):
    assert "already exists" in refused("detect", cohort, "--model", model, "--out", cohort)
    assert "share a path" in refused("detect", edf, "--model", model, "--annotations", edf, "--overwrite")


def test_a_foreign_model_is_refused(model, edf, tmp_path, refused):
    proto = onnx.load(model)
    del proto.metadata_props[:]
    onnx.save(proto, tmp_path / "other.onnx")
    assert "not an ictal model" in refused("detect", edf, "--model", tmp_path / "other.onnx")
    assert "not a readable ONNX" in refused("detect", edf, "--model", edf)


@pytest.mark.slow
def test_a_prediction_model_gives_alarms(tmp_path):
    data = ictal.simulate(tmp_path / "data", patients=1, recordings=1, duration_s=300, seizures=1, sfreq=128)
    spans = {
        "task.preictal_s": 60,
        "task.horizon_s": 10,
        "task.interictal_gap_s": 70,
        "alarms.windows": 4,
        "augment.channels": None,
    }
    run = ictal.train("prediction", data, tmp_path / "run", overrides=TINY | spans | {"model": "squeezenet"})
    ictal.detect(
        next(data.rglob("*.edf")), tmp_path / "a.tsv", model=ictal.export(run, tmp_path / "m.onnx"), threshold=0
    )
    assert read_events(tmp_path / "a.tsv").events[:2] == [(15, 85, "alarm"), (85, 155, "alarm")]


def test_help_and_detect_import_little(model, edf):
    code = f"""
import contextlib, sys
from ictal.cli import main
with contextlib.suppress(SystemExit):
    main(["--help"])
assert "numpy" not in sys.modules
assert main(["detect", {str(edf)!r}, "--model", {str(model)!r}]) == 0
assert not {{"torch", "pandas", "sklearn", "scipy.signal", "mne", "onnx", "matplotlib"}} & set(sys.modules)
"""
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


def test_the_terminal_lists_every_event_unless_a_file_has_them(model, tmp_path, capsys):
    for number in range(25):
        write_edf(tmp_path / f"eeg/{number}.edf", noise(19, 6, seed=number))
    words = ["detect", str(tmp_path / "eeg"), f"--model={model}", "--threshold=0"]
    main(words)
    assert capsys.readouterr().out.count("seizure ") == 25
    main([*words, f"--out={tmp_path / 'found'}"])
    printed = capsys.readouterr().out
    assert "25 events" in printed and len(printed.splitlines()) < 20 and len(printed.split()) < 150
    main([*words, f"--out={tmp_path / 'found'}", "--verbose"])
    assert capsys.readouterr().out.count("seizure ") == 25


@pytest.mark.parametrize(("seconds", "is_doubted"), [(2, True), (6, False)])
def test_a_very_short_recording_is_scored_with_a_warning(seconds, is_doubted, tmp_path, caplog):
    (recording,) = ictal.read(write_edf(tmp_path / "short.edf", seconds=seconds))
    (window,) = ictal.Detector().run(recording).scores
    assert window.end_s == seconds and ("under half a window" in caplog.text) == is_doubted
