"""BIDS data sets: events files and the other sidecars."""

import json
from datetime import datetime

import numpy as np
import pytest
from helpers import ELECTRODES, inspected, noise, only, write_bids, write_brainvision, write_edf

import ictal
from ictal.data.chronology import clock_offsets
from ictal.preprocessing.windows import load_windows

ONE = [[5, 15]]
SZCORE = "onset,duration,eventType,confidence,channels,dateTime,recordingDuration\n"


@pytest.mark.parametrize(
    ("events", "settings"),
    [
        ("onset,duration,trial_type,value\n1,0,stimulus,photic\n5,10,n/a,seizure\n", {}),
        ("onset,duration,trial_type,annots\n5,10,clinical event,seizure\n", {}),
        ("onset,duration,trial_type\n5,0,sz_onset\n15,0,sz_end\n", {}),
        ("onset,duration,trial_type\n5,n/a,sz_onset\n15,n/a,sz_end\n", {"end_labels": "sz_end"}),
        ("onset,duration,trial_type,value\n5,0,seizure,onset\n15,0,seizure,offset\n", {}),
        ("onset,duration,seizure\n5,10,1\n", {}),
        ("onset,duration,value\n0,5,3\n5,10,7\n", {"seizure_labels": "7"}),
        ("onset (ms),duration (ms),eventType\n5000,10000,szfoc\n", {}),
    ],
)
def test_a_label_may_be_in_any_column(tmp_path, events, settings):
    write_bids(tmp_path, events)
    assert only(tmp_path, **settings) == (ONE, "")


@pytest.mark.parametrize(
    "events",
    ["onset,duration\n5,10\n", "onset,duration,trial_type\n1,0,photic\n5,10,n/a\n", "onset,duration,value\n5,10,7\n"],
)
def test_a_row_without_a_name_could_be_a_seizure(tmp_path, events):
    write_bids(tmp_path, events)
    seizures, problems = only(tmp_path)
    assert seizures is None and "events.tsv, line" in problems


def test_a_broken_row_is_skipped_unless_it_could_be_a_seizure(tmp_path):
    write_bids(tmp_path, f"{SZCORE}2,8,sz_foc_ia,n/a,n/a,n/a,20\n18,-6,impd,n/a,n/a,n/a,20\n")
    seizures, problems = only(tmp_path)
    assert seizures == [[2, 10]] and "skipped" in problems and "line 3" in problems
    write_bids(tmp_path, f"{SZCORE}n/a,8,sz,n/a,n/a,n/a,20\n")
    with pytest.raises(ictal.IctalError, match="line 2: onset is 'n/a', not a time"):
        only(tmp_path)


def test_sidecars_are_inherited_and_the_most_specific_counts(tmp_path):
    paths = [write_bids(tmp_path, name=f"sub-0{n}_task-{task}_run-01") for n, task in ((1, "a"), (2, "a"), (3, "b"))]
    (tmp_path / "task-a_events.tsv").write_text("onset\tduration\tvalue\n5\t10\t1\n")
    (tmp_path / "task-a_events.json").write_text(json.dumps({"value": {"Levels": {"1": "Seizure"}}}))
    (tmp_path / "sub-02/sub-02_task-a_run-1_events.tsv").write_text("onset\tduration\tvalue\n2\t3\t1\n")
    (tmp_path / "participants.tsv").write_text("participant_id\tage\nsub-01\t9\n")
    assert list(inspected(tmp_path)[0].values()) == [ONE, [[2, 5]], None]
    for part in (paths[0], tmp_path / "sub-01"):
        assert only(part)[0] == ONE and ictal.read(part)[0].attributes == {"age": "9"}


def test_channels_tsv_gives_units_and_bad_channels(tmp_path):
    data = noise(19, 10) / 1000
    path = write_bids(tmp_path, "onset,duration,trial_type\n", data=data, names=ELECTRODES, unit="")
    rows = "".join(f"{name}\tEEG\tmV\t{'bad' if name == 'T7' else 'good'}\n" for name in ELECTRODES)
    (tmp_path / "task-a_channels.tsv").write_text(f"name\ttype\tunits\tstatus\n{rows}")
    np.testing.assert_allclose(ictal.read(tmp_path)[0].read([0]), data[:1] * 1000, atol=0.01)
    found = ictal.inspect(tmp_path, check_signals=True)
    assert (
        len(found["channels"]) == 16
        and "F7-T7" not in found["channels"]
        and "marks them bad: T7" in str(found["problems"])
    )
    write_edf(path, data * 1000)  # the header's microvolts are right, and the converter's table is not
    (tmp_path / "task-a_channels.tsv").write_text(f"name\ttype\tunits\tstatus\n{rows}".replace("mV", "V"))
    (recording,) = ictal.read(tmp_path)
    assert recording.read([0]).std() == pytest.approx(30, rel=0.1) and "implausible" in recording.problems[-1]


def test_scans_tsv_keeps_the_local_clock_and_the_true_distance(tmp_path):
    for run in (1, 2):
        write_bids(tmp_path, name=f"sub-01_task-a_run-{run}")
    times = ["2020-03-29T01:30:00+01:00", "2020-03-29T03:30:00+02:00"]
    rows = "".join(f"eeg/sub-01_task-a_run-{run}_eeg.edf\t{time}\n" for run, time in enumerate(times, 1))
    (tmp_path / "sub-01/sub-01_scans.tsv").write_text(f"filename\tacq_time\n{rows}")
    recordings = ictal.read(tmp_path)
    assert [recording.start for recording in recordings] == [datetime(2020, 3, 29, hour, 30) for hour in (1, 3)]
    assert clock_offsets(recordings) == [(0, 0), (0, 3600)]


def test_only_raw_eeg_is_read_and_orphaned_events_are_named(tmp_path):
    write_bids(tmp_path, "onset,duration,trial_type\n5,10,seizure\n")
    write_bids(tmp_path / "derivatives/clean", "onset,duration,trial_type\n")
    write_edf(tmp_path / "sourcedata/raw.edf")
    (tmp_path / "sourcedata/raw.TRC").touch()
    assert only(tmp_path) == (ONE, "")
    write_bids(tmp_path, "onset,duration,trial_type\n5,10,seizure\n", name="sub-02_task-a").unlink()
    assert "no recording was read with sub-02/eeg/sub-02_task-a_events.tsv" in only(tmp_path)[1]


def test_seizeit2_as_distributed(tmp_path):
    header = SZCORE.replace("eventType", "eventType,lateralization,localization,vigilance")
    rows = ["2,3,impd,n/a,n/a,n/a\n5,10,sz_foc_a_nm,left,temp,awake", "0,20,bckg,n/a,n/a,n/a"]
    for run, text in enumerate(rows, 1):
        name, events = f"sub-001_ses-01_task-szMonitoring_run-0{run}", text.replace("\n", ",n/a,n/a,n/a,20\n")
        write_bids(
            tmp_path, f"{header}{events},n/a,n/a,n/a,20\n", name, names=["BTEleft SD", "CROSStop SD"], annotations=[]
        )
        for kind in ("ecg", "emg", "mov"):
            write_edf(tmp_path / f"sub-001/{kind}/{name}_{kind}.edf", names=[f"{kind.upper()} SD"])
    seizures, problems = inspected(tmp_path)
    assert list(seizures.values()) == [ONE, []] and "not read" not in problems
    assert len(load_windows(ictal.load_config("bandpower", {"signal.channels": "any"}), tmp_path).channels) == 2


def test_events_after_a_pause_say_which_clock_they_are_on(tmp_path):
    write_brainvision(tmp_path / "sub-01/eeg/sub-01_eeg.vhdr", [("New Segment", "", 10, 1, "20010203100020")], 30)

    def seizures(text, **settings):
        (tmp_path / "sub-01/eeg/sub-01_events.tsv").write_text(text.replace(",", "\t"))
        return only(tmp_path, **settings)[0]

    assert seizures("onset,duration,trial_type,sample\n22,4,seizure,2200\n") == [[32, 36]]
    assert seizures("onset,duration,eventType,recordingDuration\n22,4,sz,40\n") == [[22, 26]]
    assert seizures("onset,duration,trial_type\n12,4,seizure\n") == [[22, 26]]
    assert [seizures("onset,duration,trial_type\n22,4,seizure\n", clock=c) for c in ("auto", "wall")] == [
        None,
        [[22, 26]],
    ]


def test_a_class_in_two_letter_cases_is_one_and_headings_are_quoted_as_written(tmp_path):
    for number in range(3):
        write_bids(tmp_path, name=f"sub-{number}_task-a", names=ELECTRODES)
    (tmp_path / "participants.tsv").write_text(
        "participant_id\tgroup\nsub-0\tEpilepsy\nsub-1\tcontrol\nsub-2\tepilepsy\n"
    )
    windows = load_windows(ictal.load_config("bandpower", {"task.name": "label", "task.column": "group"}), tmp_path)
    assert windows.classes == ("Epilepsy", "control") and np.bincount(windows.labels).tolist() == [8, 4]
    (tmp_path / "participants.tsv").write_text("who\tgroup\n")
    with pytest.raises(ictal.IctalError, match="the columns participant_id"):
        ictal.read(tmp_path)
