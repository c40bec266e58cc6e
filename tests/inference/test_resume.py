"""A folder that grows: the same command scans only what is left, and gives what one run would have."""

import errno

import pandas as pd
import pytest
from days import day, write_part

import ictal
from ictal.io.edf import EdfSource

pytestmark = pytest.mark.usefixtures("without_report")
SEIZURES = ((95, 135),)
SPANS = [(0, 70), (70, 113), (120, 180), (180, 240)]  # with a seizure open at the end of the second


def add_file(folder, number, seed=0):
    first_s, last_s = SPANS[number]
    eeg = day(240, 200, SEIZURES, seed)[:, first_s * 200 : last_s * 200]
    write_part(folder / f"{number}.edf", eeg, 200, first_s, SEIZURES)


@pytest.fixture
def files_read(monkeypatch):
    """Gives the stems of the files whose signal has been read since it was last called."""
    stems = set()
    read = EdfSource.read

    def noting(self, picks, first, stop):
        if stop - first > 30 * 200:  # or it is a glance, or an excerpt for a picture
            stems.add(self.path.stem)
        return read(self, picks, first, stop)

    def take():
        taken = "".join(sorted(stems))
        stems.clear()
        return taken

    monkeypatch.setattr(EdfSource, "read", noting)
    return take


def results_in(folder):
    return {path.name: path.read_bytes() for path in folder.glob("[!.]*")}


@pytest.mark.parametrize("kind", ["older detector", "detector", "predictor"])
def test_detect_scans_only_the_new_files(kind, models, tmp_path, files_read):
    def detect(out):
        options = {"scores": tmp_path / out / "scores.csv", "annotations": True, "threshold": 0.3}
        return ictal.detect(tmp_path / "day", tmp_path / out, model=models[kind], **options)

    for number in range(4):
        add_file(tmp_path / "day", number)
        grown = detect("grown")
        assert files_read() == str(number)
    assert detect("grown") == grown and files_read() == ""
    fresh = detect("fresh")
    assert grown == fresh and results_in(tmp_path / "grown") == results_in(tmp_path / "fresh")
    assert [event.channels for event in grown["2.edf"].events] == [event.channels for event in fresh["2.edf"].events]


def test_a_changed_file_is_scanned_again_with_those_that_follow_it(models, tmp_path, files_read):
    for number in range(4):
        add_file(tmp_path / "day", number)
    before = ictal.detect(tmp_path / "day", tmp_path / "found", model=models["detector"])
    for number, expected in ((3, "3"), (1, "0123")):  # only the last two files keep the state that they ended in
        add_file(tmp_path / "day", number, seed=1)
        files_read()
        after = ictal.detect(tmp_path / "day", tmp_path / "found", model=models["detector"])
        assert files_read() == expected
        assert after == ictal.detect(tmp_path / "day", model=models["detector"]) != before

    (tmp_path / "day/3.edf").write_bytes(b"no EEG")
    with pytest.raises(ictal.IctalError, match="1 could not be used"):
        ictal.detect(tmp_path / "day", tmp_path / "found", model=models["detector"])
    assert not (tmp_path / "found/3_events.tsv").exists()


def test_nothing_but_the_commands_own_files_is_replaced(models, tmp_path, refused, caplog):
    add_file(tmp_path / "day", 0)
    add_file(tmp_path / "other", 0, seed=1)
    words = ["--out", tmp_path / "found", "--model", models["detector"]]
    ictal.detect(tmp_path / "day", tmp_path / "found", model=models["detector"])
    for other in (["--threshold", 0.1], ["--model", models["older detector"]], ["--each-alone"]):
        assert "from another model" in refused("detect", tmp_path / "day", *words, *other)
    assert "another folder" in refused("detect", tmp_path / "other", *words)
    (tmp_path / "notes.csv").write_text("mine")
    assert "already exists" in refused("detect", tmp_path / "day", *words, "--scores", tmp_path / "notes.csv")

    (tmp_path / "found/0_events.tsv").write_text("reviewed")
    add_file(tmp_path / "day", 1)
    ictal.detect(tmp_path / "day", tmp_path / "found", model=models["detector"])
    assert (tmp_path / "found/0_events.tsv").read_text() == "reviewed" and "has been edited" in caplog.text
    assert (tmp_path / "found/1_events.tsv").exists()


@pytest.mark.parametrize("source", ["day", "day/0.edf"])
def test_after_a_failed_write_the_same_command_finishes(source, models, tmp_path, monkeypatch):
    def full_disk(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    add_file(tmp_path / "day", 0)
    options = {"model": models["detector"], "scores": tmp_path / "scores.csv", "report": tmp_path / "page.html"}
    with monkeypatch.context() as patches, pytest.raises(OSError, match="No space"):
        patches.setattr("ictal.reporting.page.write_text", full_disk)
        ictal.detect(tmp_path / source, tmp_path / "found", **options)
    ictal.detect(tmp_path / source, tmp_path / "found", **options)
    assert (tmp_path / "page.html").exists() and (tmp_path / "found/0_events.tsv").exists()


def test_damaged_progress_only_costs_time(models, tmp_path):
    for number in range(2):
        add_file(tmp_path / "day", number)
    before = ictal.detect(tmp_path / "day", tmp_path / "found", model=models["detector"])
    for path in (tmp_path / "found/.ictal-progress").glob("*.npz"):
        path.write_bytes(path.read_bytes()[:100])
    assert ictal.detect(tmp_path / "day", tmp_path / "found", model=models["detector"]) == before


def test_a_file_that_breaks_midway_is_a_gap_to_the_others(models, tmp_path, monkeypatch):
    for number in range(3):
        add_file(tmp_path / "day", number)
    read = EdfSource.read
    monkeypatch.setattr(EdfSource, "read", lambda self, *where: 1 / 0 if self.path.stem == "1" else read(self, *where))
    with pytest.raises(ictal.IctalError, match="2 files are done; 1 could not be used"):
        ictal.detect(tmp_path / "day", tmp_path / "found", model=models["detector"], threshold=0.3)
    (tmp_path / "day/1.edf").unlink()
    ictal.detect(tmp_path / "day", tmp_path / "without", model=models["detector"], threshold=0.3)
    assert results_in(tmp_path / "found") == results_in(tmp_path / "without")


def test_evaluate_goes_on_after_a_stop_new_files_and_a_changed_one(models, tmp_path, files_read, monkeypatch, refused):
    def evaluate(out):
        return ictal.evaluate(None, tmp_path / "day", tmp_path / out, model=models["detector"], overrides=settings)

    def stopping(self, *where):
        if self.path.stem == "2" and where[2] - where[1] > 30 * 200:
            raise KeyboardInterrupt
        return read(self, *where)

    monkeypatch.setattr("ictal.runs.mistakes.typical_windows", lambda _: {})  # their baselines are measured again
    settings = {"data.seizure_free": True, "data.patients_from": "folder"}
    for number in range(3):
        add_file(tmp_path / "day", number)
    read = EdfSource.read
    with monkeypatch.context() as patches, pytest.raises(KeyboardInterrupt):
        patches.setattr(EdfSource, "read", stopping)
        evaluate("run")
    assert files_read() == "01"
    evaluate("run")
    assert files_read() == "2"
    for seed in (0, 1):
        add_file(tmp_path / "day", 3, seed)
        grown = evaluate("run")
        assert files_read() == "3"
        fresh = evaluate(f"fresh-{seed}")
        pd.testing.assert_frame_equal(grown.predictions, fresh.predictions)
        assert grown.metrics == fresh.metrics and files_read() == "0123"

    words = ["evaluate", "--seizure-free", "--data.patients_from", "folder", "--out", tmp_path / "run", "--model"]
    assert "different run" in refused(*words, models["older detector"], "--data", tmp_path / "day")
    assert "without --each-alone" in refused(*words, models["detector"], "--data", tmp_path / "day", "--each-alone")
    for number in range(4):
        add_file(tmp_path / "elsewhere", number, seed=2)
    assert "recordings, labels or model differ" in refused(*words, models["detector"], "--data", tmp_path / "elsewhere")
