"""The streaming file follows the rules of the pipeline, in every runtime."""

import json
import os
import select
import shutil
import subprocess
import sys
import time

import numpy as np
import onnx
import onnxruntime
import pytest
from course import PAIRS, SFREQ, course
from days import NAMES, day, write_part
from helpers import ROOT, SHARED, middling_threshold, needs_real_eeg, with_card
from signals import loose

import ictal
from ictal.cli import main
from ictal.deployment.stream.export import run_stream_file

SEIZURES = ((95, 135), (200, 230))
ALARMS = {"windows": 4, "share": 0.5, "horizon_s": 5, "occurrence_s": 20}


def assert_follows_detect(model, eeg, sfreq, names, tmp_path, atol=1e-3, **options):
    """Gives the file's outputs."""
    eeg = eeg.astype(np.float32)
    live = ictal.export(
        model, tmp_path / "live.onnx", stream=True, sfreq=sfreq, channels=names, overwrite=True, **options
    )
    outputs = run_stream_file(live.read_bytes(), eeg)
    scores, ends, alarms = outputs.T
    detector = ictal.Detector(model, **options)
    found = detector.run(ictal.Recording.from_array(eeg, sfreq, names))

    last_s = np.nanmax(ends)  # a stream does not know that it is about to end
    expected = np.array([window[1:] for window in found.scores if window.end_s <= last_s])
    has_score = ~np.isnan(scores)
    np.testing.assert_allclose(ends[has_score], expected[:, 0], atol=1e-3)
    n_settled = len(expected) - detector.decision.steps_waited
    np.testing.assert_allclose(scores[has_score][:n_settled], expected[:n_settled, 1], atol=atol)

    decision = detector.decision
    if decision.alarms:
        raised = ends[alarms > 0] + decision.steps_waited * decision.step_s
        np.testing.assert_allclose(raised, [event.start_s for event in found.events if event.start_s <= last_s])
    else:
        length_s = found.scores[0].end_s - found.scores[0].start_s
        earliest = [event.start_s + max(length_s, decision.min_duration_s) for event in found.events]
        raised = ends[np.diff(alarms, prepend=0) > 0]
        assert len(raised) == sum(at <= last_s for at in earliest)
        assert decision.min_duration_s or raised.tolist() == pytest.approx(earliest[: len(raised)])
    return outputs


def with_faults(eeg, sfreq, rng):
    """One of each kind that the pipeline has a rule for, at random places."""
    eeg = eeg + rng.choice([0, 2000])
    for kind, first in enumerate(rng.integers(0, eeg.shape[1] - 20 * sfreq, 10)):
        rows = slice(None) if rng.random() < 0.6 else slice(rng.integers(5), None, 3)
        part = eeg[rows, first : first + round(sfreq * (rng.choice([0.01, 0.15, 0.7, 3, 14]) if kind < 5 else 14))]
        times = np.arange(part.shape[1]) / sfreq
        faults = [
            np.nan,
            np.nan,
            0,
            part[:, :1],
            np.inf,
            part + 300 * times,
            100 * np.sin(20 * times) * part[:, :1] / 50,
        ]
        faults += [loose(len(part), part.shape[1] / 128), rng.normal(0, 1, part.shape)]
        faults.append(part + 900 * np.diff(rng.normal(size=part.shape), prepend=0))  # muscle
        part[:] = faults[kind]
    return eeg


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_for_any_rate_faults_and_rules_it_gives_the_scores_and_alarms_of_detect(seed, models, tmp_path):
    rng = np.random.default_rng(seed)
    sfreq = [128, 250, 256, 500][seed % 4]
    eeg = with_faults(day(260, sfreq, SEIZURES), sfreq, rng)
    decision = [
        {},
        {"smoother": "causal", "smoothing": 3, "min_duration_s": 12},
        {"smoother": "centred", "smoothing": 5, "merge_gap_s": 0},
        {"smoothing": 1, "alarms": ALARMS | {"rule": "block", "silence_s": 0}},
        {"smoother": "centred", "smoothing": 3, "alarms": ALARMS | {"silence_s": 22}},
    ][seed % 5]
    signal = {"signal.notch": [50], "signal.bandpass": [0.5, 45]} if seed % 3 == 2 else {}
    model = with_card(models["older detector" if seed % 2 else "detector"], tmp_path / "m.onnx", decision, signal)
    outputs = assert_follows_detect(model, eeg, sfreq, NAMES, tmp_path, threshold=middling_threshold(model, eeg, sfreq))
    scores, ends, alarms = outputs.T
    assert alarms.any() and np.isnan(scores[~np.isnan(ends)]).any()


@pytest.mark.slow
@pytest.mark.parametrize("memory", ["long", "short"])
def test_it_remembers_and_forgets_as_detect_does(memory, models, tmp_path, monkeypatch):
    from ictal.preprocessing.baseline import RESET_LIMITS, ResetLimits

    monkeypatch.setitem(
        RESET_LIMITS, "long", ResetLimits(raised_s=300, lowered_s=75, absent_s=40)
    )  # so that each runs out
    level = {"level": {"share": 0.5, "usual": -5, "memory": memory}}
    model = with_card(models["older detector"], tmp_path / "m.onnx", level, {"windows.memory": memory})
    assert_follows_detect(model, course(), SFREQ, PAIRS, tmp_path)


def test_a_predictor_and_a_network_on_the_waveform(models, tmp_path):
    eeg = day(260, 200, SEIZURES)
    for model in (models["predictor"], models["predictor"].with_name("waveform.onnx")):
        assert_follows_detect(
            model, eeg[::-1], 200, NAMES[::-1], tmp_path, threshold=middling_threshold(model, eeg, 200)
        )


@pytest.mark.slow
@needs_real_eeg
@pytest.mark.parametrize("patient", ["chbmit-clips/sub-chb05", "siena-clips/sub-PN05"])
def test_the_starter_on_real_clips(patient, tmp_path):
    clips = ictal.read(SHARED / patient)[-2:]
    names = [name for name in clips[0].ch_names if name in clips[1].ch_names]
    eeg = np.concatenate([clip.read([clip.ch_names.index(name) for name in names]) for clip in clips], axis=1)
    assert assert_follows_detect("starter", eeg, clips[0].sfreqs[0], names, tmp_path)[:, 2].any()


@pytest.fixture(scope="module")
def live(once, model):
    def export(folder):
        words = ["export", model, "--stream", "--sfreq", 250, "--channels", "Fp1,F7,T3,T5,O1,ECG", "--threshold", 0]
        assert main([*map(str, words), "--to", str(folder / "live.onnx")]) == 0

    return once("live", export) / "live.onnx"


@pytest.fixture
def check(live):
    stored = json.loads(live.with_name("live.check.json").read_text())
    return {name: np.array(stored[name], np.float32) for name in ("eeg", "score", "end_s", "alarm")}


def test_the_contract(live, check):
    session = onnxruntime.InferenceSession(live)
    (eeg, state), outputs = session.get_inputs(), session.get_outputs()
    assert (eeg.name, eeg.shape, state.name, len(state.shape)) == ("eeg", [6, 250], "state", 1)
    assert [output.name for output in outputs] == ["score", "end_s", "alarm", "next_state"] and outputs[
        3
    ].shape == state.shape
    assert {value.type for value in (eeg, state, *outputs)} == {
        "tensor(float)"
    } and not session.get_overridable_initializers()
    onnx.checker.check_model(live, full_check=True)
    card = json.loads(live.with_name("live.json").read_text())
    assert (card["threshold"], card["stream"]["sfreq"], card["stream"]["channels"][-1]) == (0, 250, "ECG")
    assert check["alarm"].any() and not check["alarm"][-1] and np.isnan(check["eeg"]).any()


def test_a_signal_that_is_lost_or_flat_has_no_score(live):
    for value in (np.nan, 0, 500):
        scores, ends, alarms = run_stream_file(live.read_bytes(), np.full((6, 250 * 30), value)).T
        assert np.isnan(scores).all() and not alarms.any() and np.nanmax(ends) >= 20


@pytest.mark.slow
@pytest.mark.parametrize("runtime", ["python", "onnxruntime-node", "onnxruntime-web"])
def test_the_example_clients_give_the_outputs_that_come_with_the_file(runtime, live, check, tmp_path):
    check["eeg"].T.astype("<f4").tofile(tmp_path / "samples.f32")
    words = [sys.executable, ROOT / "examples/stream.py", live, tmp_path / "samples.f32"]
    if runtime != "python":
        if not shutil.which("node") or not (ROOT / "examples/node_modules" / runtime).exists():
            pytest.skip("it needs Node.js, and 'npm install --ignore-scripts' in examples")
        words = ["node", ROOT / "examples/stream.js", *words[2:], runtime]
    lines = [
        line.split() for line in subprocess.run(words, capture_output=True, text=True, check=True).stdout.splitlines()
    ]
    windows = np.array([line[1:] for line in lines if line[0] == "window"], float)
    expected = np.stack([check["end_s"], check["score"]], axis=1)[~np.isnan(check["end_s"])]
    np.testing.assert_allclose(windows, expected, atol=1e-3)
    raised = check["end_s"][np.diff(check["alarm"], prepend=0) > 0]
    assert [float(line[1]) for line in lines if line[0] == "ALARM"] == raised.tolist()
    assert len((ROOT / "examples/stream.js").read_text().splitlines()) < 50


def test_openvino_gives_them_too(live, check, monkeypatch):
    monkeypatch.setitem(sys.modules, "openvino_telemetry", None)  # or its import would report to its makers
    openvino = pytest.importorskip("openvino")
    compiled = openvino.Core().compile_model(live, "CPU", {"INFERENCE_PRECISION_HINT": "f32"})
    state = np.zeros(compiled.input("state").shape, np.float32)
    outputs = []
    for chunk in np.split(check["eeg"], len(check["score"]), axis=1):
        result = compiled({"eeg": chunk, "state": state})
        state = result["next_state"]
        outputs.append([result[name][0] for name in ("score", "end_s", "alarm")])
    np.testing.assert_allclose(np.transpose(outputs), [check["score"], check["end_s"], check["alarm"]], atol=1e-3)


def test_the_device_may_be_a_recording_or_a_few_pairs(model, tmp_path, caplog):
    recording = write_part(tmp_path / "a.edf", day(20, 200), 200)
    ictal.export(model, tmp_path / "like.onnx", stream=True, like=recording)
    assert json.loads((tmp_path / "like.json").read_text())["stream"]["channels"] == NAMES
    for channels in ("Fp1-C3,C3-O1", "Fp1,C3,O1"):
        ictal.export(model, tmp_path / "few.onnx", stream=True, sfreq=128, channels=channels, overwrite=True)
        assert json.loads((tmp_path / "few.json").read_text())["stream"]["scored_channels"][-2:] == ["FP1-C3", "C3-O1"]
    assert "as by detect --channels Fp1-C3,C3-O1" in caplog.text


@pytest.mark.parametrize(
    ("words", "reason"),
    [
        (["--stream"], "needs the device"),
        (["--sfreq", 256], "Add --stream"),
        (["--stream", "--sfreq", 173.61, "--channels", "Fp1,F7,T3,T5,O1"], "no whole number of samples"),
        (["--stream", "--sfreq", 256, "--channels", "A,B,C"], "no pair of 10-20 electrodes"),
        (["--stream", "--sfreq", 0, "--channels", "Fp1,F7"], "rate"),
        (["--stream", "--sfreq", 256, "--channels", "Fp1,F7", "--images"], "Give one of them"),
    ],
)
def test_what_cannot_be_a_stream_is_refused_with_the_reason(model, tmp_path, refused, words, reason):
    assert reason in refused("export", model, "--to", tmp_path / "live.onnx", *words)
    assert not list(tmp_path.iterdir())


def test_a_streaming_file_is_no_model_to_detect_with_or_train_from(live, cohort, refused):
    assert "streaming file" in refused("detect", cohort, "--model", live)
    assert "streaming file" in refused("train", "--init", live, "--data", cohort, "--dry-run")


def test_a_file_that_strays_from_the_pipeline_is_not_written(model, tmp_path, monkeypatch, refused):
    monkeypatch.setattr("ictal.deployment.stream.graph.follow_baseline", lambda eeg, *_: eeg.slice(0, 41) * 0)
    words = ["--stream", "--sfreq", 256, "--channels", "Fp1,F7,T3,T5,O1", "--to", tmp_path / "live.onnx"]
    assert "their scores differ" in refused("export", model, *words)
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_hostile_chunks_leave_the_state_finite_and_the_scores_recover(seed, tmp_path):
    rng = np.random.default_rng(seed)
    clean = day(200, 128, (), seed).astype(np.float32)
    eeg = clean.copy()
    for value in (3.4e38, -1e20, 1e7, np.inf, -np.inf, np.nan, 1e-42):
        first = rng.integers(5 * 128, 100 * 128)
        rows = slice(None) if rng.random() < 0.3 else rng.integers(len(eeg))
        eeg[rows, first : first + rng.choice([1, 2, 20, 300])] = value
    eeg[rng.integers(len(eeg)), 40 * 128 : 70 * 128] += rng.choice([3e4, 5e5, 1e9])
    scores = assert_follows_detect("starter", eeg, 128, NAMES, tmp_path, atol=0.02)[:, 0]

    session = onnxruntime.InferenceSession(tmp_path / "live.onnx")
    state = np.zeros(session.get_inputs()[1].shape, np.float32)
    for chunk in np.split(eeg, 200, axis=1):
        (state,) = session.run(["next_state"], {"eeg": chunk, "state": state})
        assert np.isfinite(state).all()
    undisturbed = run_stream_file((tmp_path / "live.onnx").read_bytes(), clean)[:, 0]
    np.testing.assert_allclose(scores[-30:], undisturbed[-30:], atol=0.1)


@pytest.mark.parametrize("value", [3e38, 1e20, 1e7])
def test_one_impossible_sample_changes_next_to_nothing(value):
    def scores(eeg):
        return np.array(ictal.Detector().stream(128, NAMES).feed(eeg).scores)

    eeg = day(40, 128, ())
    expected = scores(eeg)
    eeg[3, 1500] = value
    np.testing.assert_allclose(scores(eeg), expected, atol=0.02)


def test_both_files_load_in_silence_and_have_no_operator_that_tensorrt_lacks(live, model, capfd):
    def operators(graph):
        inner = [operators(field.g) for node in graph.node for field in node.attribute if field.HasField("g")]
        return {node.op_type for node in graph.node}.union(*inner)

    # Of those that an exporter might choose here, the ones that its parser's table marks with N.
    lacking = {"DFT", "STFT", "IsInf", "Mod", "NonZero", "Compress", "Unique", "OneHot", "HannWindow"}
    for path in (live, model):
        onnxruntime.InferenceSession(path)
        assert not operators(onnx.load(path).graph) & lacking
    assert capfd.readouterr().err == ""


@pytest.mark.parametrize("client", [[sys.executable, "stream.py"], ["node", "stream.js"]])
def test_a_client_follows_a_pipe_that_gives_a_little_at_a_time(client, live, check, tmp_path):
    if not shutil.which(client[0]) or not (ROOT / "examples/node_modules").is_dir():
        pytest.skip("Node.js and the examples' packages are not installed")
    os.mkfifo(tmp_path / "device")
    words = [client[0], ROOT / "examples" / client[1], live, tmp_path / "device"]
    environment = {key: value for key, value in os.environ.items() if key != "PYTHONUNBUFFERED"}
    samples = np.array(check["eeg"], "<f4").T.tobytes()
    with subprocess.Popen(words, stdout=subprocess.PIPE, text=True, env=environment) as process:
        with (tmp_path / "device").open("wb", buffering=0) as device:
            for first in range(0, len(samples), 999):
                device.write(samples[first : first + 999])
                time.sleep(0.001)
            assert select.select([process.stdout], [], [], 60)[0], "it said nothing while the device was open"
        assert process.stdout.read().count("window") == np.isfinite(np.array(check["end_s"], float)).sum()


def test_a_rate_that_is_too_low_is_refused(model, tmp_path, refused):
    words = ["export", model, "--stream", "--channels=Fp1,F7,T3,T5,O1", "--to", tmp_path / "live.onnx"]
    assert "64 Hz or more" in refused(*words, "--sfreq=32")
