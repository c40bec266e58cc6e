"""Truncated, paused, split and unsupported files in each format."""

import json
import resource
import warnings

import mne
import numpy as np
import pytest
from helpers import ELECTRODES, inspected, noise, only, patch, run_ictal, write_brainvision, write_edf

import ictal
from ictal.cli import main
from ictal.io import edf, mne_source

PAUSE = ("New Segment", "", 10, 1, "20010203100020")


def test_brainvision_cut_off_before_its_seizure_is_unlabelled(tmp_path):
    write_brainvision(
        tmp_path / "a.vhdr", [("Comment", "Lights off", 0, 1), ("Comment", "Seizure", 12, 500)], seconds=10
    )
    seizures, problems = only(tmp_path)
    assert seizures is None and "data is missing" in problems


def test_edf_cut_off_may_have_lost_its_seizure(tmp_path):
    path = write_edf(tmp_path / "a.edf", annotations=[(0, 0, "Lights off"), (15, 3, "seizure")])
    path.write_bytes(path.read_bytes()[:-80_000])
    seizures, problems = only(tmp_path)
    assert seizures is None and "data is missing" in problems


def test_a_brainvision_pause_stays_on_the_clock(tmp_path):
    write_brainvision(tmp_path / "a.vhdr", [PAUSE, ("Comment", "Seizure", 12, 600)], seconds=30)
    seizures, problems = only(tmp_path)
    assert seizures == [[22, 28]] and "1 gaps (10 s in all)" in problems
    write_brainvision(tmp_path / "a.vhdr", [PAUSE], seconds=30)
    (tmp_path / "seizures.csv").write_text("file,start,end\na.vhdr,10:00:22,10:00:28\n")
    (recording,) = ictal.read(tmp_path)
    assert recording.seizures[0][:2] == (22, 28) and recording.source.segments[1] == (20, 20, 10)


def test_brainvision_keeps_its_unit_without_coordinates_and_can_be_corrected(tmp_path):
    places = "[Coordinates]\nCh1=1,45,45\nCh2=1,45,45\nCh3=0,0,0\nCh4=0,0,0\nCh5=1,45,45\n"
    data = write_brainvision(tmp_path / "a.vhdr", more=places)
    np.testing.assert_allclose(ictal.read(tmp_path)[0].read(range(5)), data, atol=1e-4)
    np.testing.assert_allclose(
        ictal.read(tmp_path, overrides={"data.unit": "mV"})[0].read([0]), data[:1] * 1e3, rtol=1e-5
    )


def test_nihon_kohden_leaves_out_the_nul_between_annotation_lists(tmp_path):
    path = write_edf(
        tmp_path / "a.edf", names=["Cz"], annotations=[(5.9, None, "Seizure"), (12.8, None, "Seizure end")]
    )
    content = path.read_bytes()
    for stamp, text in ((b"+5.9", b"Seizure"), (b"+12.8", b"Seizure end")):
        content = content.replace(b"\x14\x14\0%s\x14%s\x14" % (stamp, text), b"\x14\x14%s\x14%s\x14\0" % (stamp, text))
    assert content != path.read_bytes()
    path.write_bytes(content)
    assert (
        only(tmp_path, end_labels="Seizure end") == ([[5.9, 12.8]], "")
        and not ictal.inspect(tmp_path)["ignored_labels"]
    )
    path.write_bytes(content.replace(b"\x14\x14+5.9", b"\x14\x14\0+?9"))
    assert only(tmp_path)[0] is None


def test_a_pause_in_an_edf_that_calls_itself_continuous(tmp_path):
    path = write_edf(tmp_path / "a.edf", names=["Cz"], annotations=[], seconds=40)
    content = path.read_bytes()
    for second in range(20, 40):
        content = content.replace(b"+%d\x14\x14" % second, b"+%d\x14\x14" % (second + 30))
    path.write_bytes(content)
    assert ictal.read(path)[0].source.segments == [(0, 20, 0), (50, 20, 20)]


def test_a_split_fif_is_one_recording_and_a_namesake_is_another(tmp_path):
    raw = mne.io.RawArray(noise(19, 40, 1000) * 1e-6, mne.create_info(ELECTRODES, 1000, "eeg"), verbose="error")
    raw.set_annotations(mne.Annotations([30], [8], ["seizure"])).save(
        tmp_path / "a_raw.fif", split_size="3MB", verbose="error"
    )
    raw.crop(0, 5).save(tmp_path / "a_raw-9.fif", verbose="error")
    assert (tmp_path / "a_raw-1.fif").exists()
    assert inspected(tmp_path)[0] == {"a_raw.fif": [[30, 38]], "a_raw-9.fif": None}
    assert ictal.read(tmp_path / "a_raw.fif")[0].duration_s == 40


def test_files_that_cannot_be_read_are_named_with_a_way_out(tmp_path, refused):
    write_edf(tmp_path / "a.edf")
    for name in ("b.TRC", "c.e", "d.eeg"):
        (tmp_path / name).write_bytes(bytes(640))
    problems = inspected(tmp_path)[1]
    assert all(
        text in problems
        for text in ("b.TRC: is a Micromed", "c.e: is a Nicolet", "as EDF+", "d.eeg: is EEG data without")
    )
    assert "Micromed" in refused("detect", tmp_path / "b.TRC")


@pytest.mark.parametrize(
    ("name", "package"),
    [
        ("a.set", "pymatreader"),
        ("a.cnt", "antio"),
        ("a.mff", "mffpy"),
        ("a.cdt", "curryreader"),
        ("a.nedf", "defusedxml"),
    ],
)
def test_a_missing_package_is_named(tmp_path, refused, monkeypatch, name, package):
    monkeypatch.setattr(mne_source, "find_spec", lambda _: None)
    (tmp_path / name).write_bytes(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM" + bytes(2000))
    assert f"pip install {package}" in refused("inspect", tmp_path / name)


def test_mnes_prints_stay_off_standard_output_and_its_warnings_are_passed_on(tmp_path, capfd, monkeypatch):
    raw = mne.io.RawArray(noise(2, 10, 100) * 1e-6, mne.create_info(["Fp1", "F7"], 100, "eeg"), verbose="error")
    raw.set_annotations(mne.Annotations([2], [5], ["seizure"])).save(tmp_path / "a_raw.fif", verbose="error")
    read_raw = mne.io.read_raw

    def with_a_print(*arguments, **options):
        print("Reading")
        return read_raw(*arguments, **options)

    def with_a_warning(*arguments, **options):
        warnings.warn("Omitted 1 annotation(s) that were outside data range.", RuntimeWarning, stacklevel=1)
        return read_raw(*arguments, **options)

    monkeypatch.setattr(mne.io, "read_raw", with_a_print)
    assert main(["inspect", str(tmp_path), "--json"]) == 0
    assert json.loads(capfd.readouterr().out)["files"][0]["seizures"] == [[2, 7]]
    monkeypatch.setattr(mne.io, "read_raw", with_a_warning)
    seizures, problems = only(tmp_path)
    assert seizures is None and "MNE warns: Omitted 1 annotation" in problems


@pytest.mark.parametrize(
    ("old", "new", "limit"),
    [
        ("Channels=5", "Channels=999999999", "4,096"),
        ("Interval=10000", "Interval=0.01", "1,000,000 Hz"),
        ("Interval=10000", "Interval=1e11", "a year"),
    ],
)
def test_limits_hold_beyond_edf(tmp_path, refused, old, new, limit):
    write_brainvision(tmp_path / "a.vhdr")
    (tmp_path / "a.vhdr").write_text((tmp_path / "a.vhdr").read_text().replace(old, new))
    assert f"the limit is {limit}" in refused("inspect", tmp_path)


def test_part_of_a_large_record_reads_like_the_whole(tmp_path, monkeypatch):
    (recording,) = ictal.read(write_edf(tmp_path / "a.bdf"))
    expected = recording.read([2, 0], 100, 900)
    monkeypatch.setattr(edf, "_READ_BYTES", 1000)
    np.testing.assert_array_equal(recording.read([2, 0], 100, 900), expected)


@pytest.mark.slow
def test_one_record_of_almost_a_gibibyte_is_scored_in_less_memory(tmp_path, model):
    names, samples = ELECTRODES * 20, 1_400_000  # 380 signals, of which the first 19 are used
    path = patch(write_edf(tmp_path / "a.edf", noise(380, 1), names), 244, b"%-8d" % (samples // 2000))
    patch(path, 256 + 216 * 380, b"%-8d" % samples * 380)
    with path.open("r+b") as file:
        file.truncate(256 * 381 + 2 * 380 * samples)
    capped = lambda: resource.setrlimit(resource.RLIMIT_DATA, (2**30, 2**30))  # noqa: E731
    result = run_ictal("detect", path, "--model", model, "--jobs", 1, preexec_fn=capped)
    assert result.returncode == 0 and "in 1 recording" in result.stdout, result.stderr
