"""Recordings in another scale, with another montage, or handed over in another way."""

import pickle

import edfio
import mne
import numpy as np
import pytest
from helpers import ELECTRODES, write_edf
from signals import SFREQ, during, eeg, recording

import ictal
from ictal.cli import main
from ictal.data.units import expected_amplitude_range
from ictal.io import formats as opening

EEG = eeg(30)


@pytest.fixture(scope="module")
def detector(model):
    return ictal.Detector(model)


def scores(detection):
    return pytest.approx([score.score for score in detection.scores], abs=2e-3)


def raw_scores(detection):
    return [score.score for score in detection.scores]


@pytest.mark.parametrize(
    ("factor", "cause"),
    [(1e-6, "probably V,"), (1e-3, "probably mV"), (1e3, "probably nV"), (1 / EEG.std(), "z-scored"), (30, "counts")],
)
def test_a_wrong_scale_is_named_for_arrays_and_streams_and_a_gain_mends_it(model, detector, factor, cause, caplog):
    detector.run(recording(EEG * factor))
    stream = detector.stream(SFREQ, ELECTRODES)
    stream.feed(EEG * factor)
    stream.close()
    assert caplog.text.count("implausible") == caplog.text.count(cause) == 2

    caplog.clear()
    mended, expected = ictal.Detector(model, gain=1 / factor), scores(detector.run(recording(EEG)))
    stream = mended.stream(SFREQ, ELECTRODES)
    assert raw_scores(mended.run(recording(EEG * factor))) == expected
    assert raw_scores(stream.feed(EEG * factor)) + raw_scores(stream.close()) == expected
    assert not caplog.text


@pytest.mark.parametrize(("odd_part", "is_implausible"), [((0, 280), False), ((280, 900), True)])
def test_the_scale_is_judged_over_the_whole_recording(odd_part, is_implausible):
    data = np.tile(EEG, 30)
    data[:, during(*odd_part)] /= 1000
    problems = str(ictal.inspect(recording(data), check_signals=True)["problems"])
    assert ("implausible" in problems) == is_implausible


def test_a_model_expects_the_amplitudes_of_its_training_data(detector):
    assert expected_amplitude_range([1, 1, np.nan]) == (0.2, 5) and expected_amplitude_range(
        [3] * 9 + [20] * 9 + [200] * 9
    ) == (2, 260)
    low, high = detector.model.card.amplitude_uv
    assert 1 < low < 10 < 40 < high < 200


def test_counts_under_a_blank_unit_take_any_gain_in_every_command(model, detector, tmp_path, capsys):
    path = write_edf(tmp_path / "eeg/P1/a.edf", EEG * 40, sfreq=SFREQ, unit="")
    data = ["--data", str(path), "--seizure-free"]
    for words in (
        ["detect", str(path), f"--model={model}"],
        ["evaluate", f"--model={model}", *data, f"--out={tmp_path / 'run'}", "--overwrite"],
        ["tune", str(model), *data, "--false-alarms=1e4", f"--to={tmp_path / 'tuned.onnx'}", "--overwrite"],
    ):
        main(words)
        assert "unit '' is read as µV" in capsys.readouterr().err
        assert main([*words, "--gain", "0.025"]) == 0 and "Warning" not in capsys.readouterr().err
    assert ictal.Run(tmp_path / "run").predictions["score"].tolist() == scores(detector.run(recording(EEG)))


def test_units_may_differ_within_a_file_and_a_wrong_one_is_named(model, detector, tmp_path, caplog):
    def write(stated):
        signals = [
            edfio.EdfSignal(row / 1000, SFREQ, label=name, physical_dimension=stated)
            if name == "T7"
            else edfio.EdfSignal(row, SFREQ, label=name, physical_dimension="uV")
            for name, row in zip(ELECTRODES, EEG, strict=True)
        ]
        edfio.Edf(signals).write(tmp_path / "a.edf")
        return tmp_path / "a.edf"

    expected = scores(detector.run(recording(EEG)))
    assert raw_scores(detector.run(write("mV"))) == expected and not caplog.text
    detector.run(write("uV"))
    assert "than the other signals: T7." in caplog.text
    assert raw_scores(ictal.detect(write("uV"), model=model, gain={"T3": 1000})["a.edf"]) == expected


def test_a_gain_does_not_use_the_cache_of_another(tmp_path):
    clip = recording(EEG, patient="a", seizures=[(10, 20)])
    for gain in (None, 2):
        cache = ictal.prepare("detection", clip, overrides={"data.gain": gain, "cache.dir": str(tmp_path)})
    assert len(list(cache.rglob("signals/*.npy"))) == len(list(cache.rglob("baselines/*.npy"))) == 2


@pytest.mark.parametrize(
    ("names", "pairs"),
    [
        ("Fp1 Fp2 C3 C4 T3 T4 O1 O2 Cz", "FP1-T7,T7-O1,FP1-C3,C3-O1,FP2-C4,C4-O2,FP2-T8,T8-O2"),
        ("F3-M2 F4-M1 C3-M2 C4-M1 O1-M2 O2-M1", "F3-C3,C3-O1,F4-C4,C4-O2"),
    ],
)
@pytest.mark.usefixtures("without_report")
def test_a_small_montage_is_refused_with_pairs_that_every_command_takes(model, names, pairs, tmp_path, refused, capsys):
    path = write_edf(tmp_path / "P1/a.edf", EEG[: len(names.split())], names.split(), SFREQ)
    assert refused("detect", path, "--model", model).endswith(f"--signal.channels {pairs}")
    data = ["--data", str(path), "--seizure-free"]
    for words in (
        ["detect", str(path), f"--model={model}", "--signal.channels"],
        ["evaluate", f"--model={model}", *data, f"--out={tmp_path / 'run'}", "--channels"],
        ["tune", str(model), *data, "--false-alarms=1e4", f"--to={tmp_path / 'tuned.onnx'}", "--signal.channels"],
    ):
        assert main([*words, pairs]) == 0 and capsys.readouterr().err.count("was not trained or tested on") == 1
    found = ictal.Detector(model, channels=pairs.split(",")).run(path)
    assert ictal.Run(tmp_path / "run").predictions["score"].tolist() == raw_scores(found)


@pytest.mark.parametrize("reference", ["M1/M2", "A1+A2", "(A1+A2)/2", "M1M2"])
def test_a_reference_of_two_parts_is_one(detector, reference):
    linked = recording(EEG, [f"{name}-{reference}" for name in ELECTRODES])
    assert detector.run(linked) == detector.run(recording(EEG))


@pytest.mark.parametrize("layout", ["A{}", "{}"])
@pytest.mark.usefixtures("without_report")
def test_signals_can_be_renamed(model, detector, layout, tmp_path, refused):
    rename = {layout.format(number): name for number, name in enumerate(ELECTRODES, 1)}
    path = write_edf(tmp_path / "a.edf", EEG, list(rename), SFREQ)
    assert "--data.rename" in refused("detect", path, "--model", model)
    expected, text = scores(detector.run(recording(EEG))), ",".join(f"{old}={new}" for old, new in rename.items())
    assert raw_scores(ictal.Detector(model, rename=rename).run(path)) == expected
    assert main(["detect", str(path), f"--model={model}", "--rename", text]) == 0
    words = [f"--model={model}", f"--data={path}", "--seizure-free", f"--out={tmp_path / 'run'}"]
    assert main(["evaluate", *words, "--data.rename", text]) == 0
    assert ictal.Run(tmp_path / "run").predictions["score"].tolist() == expected


def test_a_detector_takes_what_python_users_have(detector, tmp_path):
    path = write_edf(tmp_path / "a.edf", EEG, sfreq=SFREQ)
    expected = scores(detector.run(recording(EEG)))
    from_loadmat = ictal.Recording.from_array(EEG, np.array([[SFREQ]]), [np.array([name]) for name in ELECTRODES])
    from_hdf5 = recording(EEG, np.array(ELECTRODES, "S"))
    for given in (path, str(path), ictal.read(path), mne.io.read_raw(path, verbose="error"), from_loadmat, from_hdf5):
        assert raw_scores(detector.run(given)) == expected
    assert raw_scores(pickle.loads(pickle.dumps(detector)).run(path)) == expected
    flat = pickle.loads(pickle.dumps(detector.run(recording(EEG * 0))))
    assert "flat" in flat.unscored[0].cause


@pytest.mark.parametrize(
    "mistake",
    [
        lambda detector: detector.run(EEG),
        lambda detector: detector.run([]),
        lambda detector: recording(EEG, list(range(19))),
        lambda detector: recording(EEG, "Fp1"),
        lambda detector: recording(EEG, seizures=[3, 4]),
        lambda detector: ictal.Recording.from_array(EEG, [128, 128], ELECTRODES),
        lambda detector: detector.stream(SFREQ, ELECTRODES).feed("samples"),
        lambda detector: ictal.Detector(gain=-1),
    ],
)
def test_other_arguments_get_a_clear_error(detector, mistake):
    with pytest.raises(ictal.IctalError):
        mistake(detector)


def test_what_many_files_share_is_said_once(model, tmp_path, capsys):
    for number in range(12):
        data = np.roll(EEG[:17], number, axis=1) / (30 + number)
        write_edf(tmp_path / f"P{number}/a.edf", data, ELECTRODES[:17], SFREQ)
    for words in (
        ["detect", str(tmp_path)],
        ["evaluate", f"--data={tmp_path}", "--seizure-free", f"--out={tmp_path}/.r"],
    ):
        assert main([*words, f"--model={model}"]) == 0
        missing, scale = (line for line in capsys.readouterr().err.splitlines() if line.startswith("Warning"))
        assert "12 recordings" in missing and "missing channels" in missing
        assert "12 recordings, such as" in scale and "implausible" in scale
    assert main(["inspect", str(tmp_path)]) == 0 and capsys.readouterr().out.count("missing channels") == 1


def test_no_librarys_exception_ends_a_folder(model, tmp_path, refused, monkeypatch):
    write_edf(tmp_path / "in/a.edf")
    (tmp_path / "in/b.set").write_bytes(b"")
    monkeypatch.setattr(opening.MneSource, "open", lambda *_, **__: [][0])
    assert "b.set" in refused("detect", tmp_path / "in", "--model", model, "--out", tmp_path / "out")
    assert (tmp_path / "out/a_events.tsv").exists()
    assert "b.set: cannot be read (IndexError" in str(ictal.inspect(tmp_path / "in")["problems"])


def test_exports_of_signals_are_named_with_a_way_to_use_them(tmp_path, refused):
    write_edf(tmp_path / "a.edf", annotations=[(0, 9, "seizure")])
    (tmp_path / "b.mat").write_bytes(b"MATLAB")
    np.save(tmp_path / "c.npy", EEG)
    np.savetxt(tmp_path / "d.csv", EEG.T, "%.2f", ",", header=",".join(ELECTRODES), comments="")
    found = ictal.inspect(tmp_path)
    (problem,) = found["problems"]
    assert problem.startswith("3 files") and "Recording.from_array" in problem
    assert found["unlabelled"] == 0
    for name in ("b.mat", "c.npy", "d.csv"):
        assert "Recording.from_array" in refused("detect", tmp_path / name)
