"""Grouping recordings into timelines by their start times."""

import datetime

import numpy as np
import pytest
from days import MORNING, day, write_part

import ictal
from ictal.data.chronology import find_timelines


def timelines(*starts, patients="PPPPP", first=MORNING, seconds=100.0):
    recordings = []
    for start_s, patient in zip(starts, patients, strict=False):
        recordings.append(ictal.Recording.from_array(np.zeros((1, round(seconds * 10))), 10, ["Cz"], patient=patient))
        recordings[-1].start = None if start_s is None else first + datetime.timedelta(seconds=start_s)
    return [[tuple(member) for member in members] for members in find_timelines(recordings)]


def test_files_are_put_in_order_by_their_clocks_up_to_an_hour_apart():
    assert timelines(207, 0, 100, 3907, 7608) == [[(1, 0), (2, 0), (0, 7), (3, 3600)], [(4, 0)]]


def test_a_start_that_is_rounded_to_seconds_makes_no_gap():
    assert timelines(0, 100, 201, seconds=100.5) == [[(0, 0), (1, 0), (2, 0)]]
    assert timelines(0, 100.5) == [[(0, 0), (1, 0.5)]]


@pytest.mark.parametrize(
    "options",
    [
        {"starts": (0, 0)},
        {"starts": (0, 99)},
        {"starts": (0, None)},
        {"starts": (0, 100), "patients": "PQ"},
        {"starts": (0, 100), "patients": (None, None)},
        {"starts": (0, 100), "first": datetime.datetime(1985, 1, 1, 10)},
    ],
    ids=str,
)
def test_what_continues_nothing(options):
    assert timelines(*options["starts"], **{key: options[key] for key in options if key != "starts"}) == [
        [(0, 0)],
        [(1, 0)],
    ]


def test_an_overlap_leaves_the_other_files_together():
    assert timelines(0, 100, 200, 250, 400) == [[(0, 0), (1, 0)], [(2, 0)], [(3, 0)], [(4, 0)]]


def test_inspect_counts_them_and_detect_says_where_only_the_patient_is_missing(tmp_path, model, caplog):
    for start_s, patient in ((0, "P"), (25, "P"), (9000, "P"), (50, "X"), (75, "X")):
        write_part(tmp_path / f"{start_s}.edf", day(20, 128, seed=start_s), 128, start_s, patient=patient)
    assert ictal.inspect(tmp_path)["timelines"] == 5
    assert ictal.inspect(tmp_path, overrides={"data.patients_from": "header"})["timelines"] == 4
    caplog.set_level("INFO", "ictal")
    ictal.detect(tmp_path, model=model)
    assert "by the EDF+ headers, which suggest 1 patient: P (3 files), and none for 2 files" in caplog.text
    assert "5 recordings on 4 timelines" in caplog.text
    ictal.detect([tmp_path / "50.edf", tmp_path / "75.edf"], model=model)
    assert "their patient is unknown" in caplog.text
