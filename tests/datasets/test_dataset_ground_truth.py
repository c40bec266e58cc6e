"""Data sets with known patients, start times and seizures are read correctly or refused, and never misread."""

import datetime
import json
import random
import re
import shutil

import edfio
import mne
import numpy as np
import pandas as pd
import pytest
from helpers import ELECTRODES, inspected, noise, patch, write_bids, write_brainvision, write_edf
from vendor_files import write_nihon_kohden

import ictal
from ictal.cli import main
from ictal.data.chronology import chronological_ranks, clock_offsets
from ictal.data.patients import normalise_patient_id
from ictal.preprocessing.windows import load_windows

MONDAY = datetime.datetime(2021, 3, 1, 10)
REVIEW = "file,patient,start,end,label,reviewed\n"
BY_NAME = {"data.patients_from": "name"}
MACHINE = [(0, 0, "Recording starts")]


def small(path, marks=None, code="X", **options):
    write_edf(path, **{"names": ["Cz"], "sfreq": 32, "seconds": 60} | options, annotations=marks or [])
    return patch(path, 8, f"{code} X X X".ljust(80).encode())


SPELLINGS = ["P{:02}", "p{}", "P_{:03}", "P-{}"]
TREES = [
    "{id}/night{k}.edf",
    "{id}/2021-03-0{k}/eeg.edf",
    "site{k}/{id}_night.edf",
    "{id}_{k}.edf",
    "{name}/night{k}.edf",
    "{name}/{study}/{study}.edf",
    "{study}/{study}.edf",
    "{study}.edf",
]


def people_found(root, seed):
    """Assert that no patient is known unasked, and return whether the suggested flag gives the true ones."""
    rng = random.Random(seed)
    tree, code = rng.choice(TREES), rng.choice(["X", "MRN{n}", "{study}", "ANON1"])
    spellings = rng.sample(SPELLINGS, rng.choice([1, 1, 2]))
    truth = {}
    paths = []
    for n, name in enumerate(["ann", "bob", "eve"], 1):
        for k in (1, 2):
            words = {"id": rng.choice(spellings).format(n), "name": name, "study": f"DA{n}{k}AB", "n": n, "k": k}
            start = MONDAY + datetime.timedelta(days=7 * k + n)
            paths.append(small(root / tree.format(**words), code=code.format(**words), start=start))
            truth[start.isoformat()] = name
    paths = rng.choice([[root], sorted(root.iterdir()), paths])
    found = ictal.inspect(paths)
    assert not found["are_patients_known"] and not found["patients"]

    source, count = re.search(r"--data.patients_from (\w+) gives (\d+) patient", str(found["problems"])).groups()
    found = ictal.inspect(paths, overrides={"data.patients_from": source})
    assert found["patients"] == int(count)
    is_right = len({(truth[file["start"]], file["patient"]) for file in found["files"]}) == 3 == found["patients"]
    assert is_right == ("{id}" in tree or "{name}" in tree or code == "MRN{n}")  # otherwise nothing names the people
    return is_right


def test_the_people_are_not_known_and_the_suggestion_finds_them_wherever_anything_does(tmp_path):
    assert 0.5 < np.mean([people_found(tmp_path / f"s{seed}/ward", seed) for seed in range(60)]) < 1


@pytest.mark.parametrize("names", ["007 7 7.0 sub-07 7,00", "P01 p1 P_001 p-01", "1200000 1.2E+06", "Zoë ZOE\u0308"])
def test_spellings_of_one_name(names):
    assert len(set(map(normalise_patient_id, names.split()))) == 1 and normalise_patient_id(
        "P1-1"
    ) != normalise_patient_id("P11")


def test_every_refusal_is_mended_by_the_table_that_inspect_writes(tmp_path, refused):
    for number, name in enumerate(["ann/a", "ann/b", "bob/a", "bob/b"]):
        marks = [(20, 20, "seizure")] if number % 2 else None
        write_edf(tmp_path / f"ward/{name}.edf", seconds=60, annotations=marks)
    words = ["evaluate", "--config", "bandpower", "--data", tmp_path / "ward", "--dry-run"]
    assert "ictal inspect DATA --to recordings.csv" in refused(*words)
    path = tmp_path / "recordings.csv"
    before = ictal.inspect(tmp_path / "ward", to=path)
    assert ictal.inspect(tmp_path / "ward", overrides={"data.table": path})["files"] == before["files"]
    assert "needs to know the patients" in refused(*words, "--data.table", path)

    table = pd.read_csv(path)
    assert "may be ann" in table["doubts"][0]
    table.assign(patient=table["file"].str[:3]).replace("unreviewed", "background").to_csv(path, index=False)
    plan = ictal.evaluate("bandpower", tmp_path / "ward", dry_run=True, overrides={"data.table": path})
    assert plan["data"].startswith("4 recordings of 2 subjects")


def test_nobody_known_is_refused_and_a_split_by_recording_is_marked(tmp_path, refused, without_report):
    for name in "abc":
        write_edf(tmp_path / f"ward/{name}.edf", seconds=60, annotations=[(20, 20, "seizure")])
    words = ["evaluate", "--config", "bandpower", "--dry-run", "--data"]
    assert "none is known" in refused(*words, tmp_path / "ward")
    assert "none is known" in refused(*words, tmp_path / "ward/a.edf", "--test-data", tmp_path / "ward/b.edf")
    settings = {"features.classifier": "logistic"}
    run = ictal.evaluate("bandpower", tmp_path / "ward", tmp_path / "run", split="recordings", overrides=settings)
    assert run.metrics["optimistic"]


def test_a_model_knows_its_signal_under_any_name_and_keeps_no_hospital_number(model, tmp_path, refused):
    eeg = noise(19, 90, seed=47)
    patch(write_edf(tmp_path / "a/x.edf", eeg, annotations=[]), 8, b"MRN-4471902 X X X")
    ictal.inspect(tmp_path / "a", to=tmp_path / "found.csv", overrides={"data.patients_from": "header"})
    settings = {"data.table": tmp_path / "found.csv", "data.seizure_free": True, "data.patients": "mrn4471902"}
    ictal.tune(model, tmp_path / "a", tmp_path / "m.onnx", false_alarms=2000, overrides=settings)
    assert not any(b"4471902" in (tmp_path / name).read_bytes() for name in ("m.onnx", "m.json"))

    write_edf(tmp_path / "b/P9.bdf", np.pad(eeg[::-1] / 1000, ((0, 0), (0, 256))), ELECTRODES[::-1], unit="mV")
    patch(write_edf(tmp_path / "c/y.edf", annotations=[]), 8, b"mrn_4471902 X X X")
    words = ["evaluate", "--model", tmp_path / "m.onnx", "--seizure-free", "--dry-run", "--data"]
    assert "the same signal as P9.bdf" in refused(*words, tmp_path / "b", "--other-people")
    assert "was tuned on" in refused(*words, tmp_path / "c")


def in_notes(path):
    small(path, [*MACHINE, (30, 10, "seizure")])


def in_code_page(path):
    small(path, [(30, 10, "QQQQ")])
    path.write_bytes(path.read_bytes().replace(b"QQQQ", "発作".encode("shift_jis")))


def beside(ending, text):
    return lambda path: small(path, MACHINE).with_name(path.stem + ending).write_text(text)


def by_mne(ending):
    def write(path):
        origin = MONDAY.replace(tzinfo=datetime.UTC) if ending != "_annot.txt" else None
        mne.Annotations([30], [10], ["seizure"], origin).save(small(path, start=MONDAY).with_name(path.stem + ending))

    return write


PLACES = {
    "notes": (in_notes, True),
    "Persyst": (beside(".lay", "[FileInfo]\nFile=x.edf\nFileType=EDF90\n[Comments]\n30,10,0,1,Seizure\n"), True),
    **{ending: (by_mne(ending), True) for ending in ("-annot.fif", "_annot.txt", "_annot.csv")},
    "code page": (in_code_page, False),
    "pointer": (lambda path: small(path, [(30, 0, "P_COMMENT")]), False),
    **{ending: (beside(ending, "30 40 7"), False) for ending in (".CMT", "_a1.tsv", " export.xml", ".edf.json")},
}


@pytest.mark.parametrize("where", PLACES)
@pytest.mark.parametrize("seizure_free", [False, True])
def test_a_seizure_is_read_or_its_recording_is_unlabelled(tmp_path, where, seizure_free):
    write, is_read = PLACES[where]
    write(tmp_path / "P1_night.edf")
    in_notes(tmp_path / "P2.edf")
    small(tmp_path / "P1.edf", MACHINE).with_suffix(".mp4").write_text("")
    found = ictal.read(tmp_path, overrides={"data.seizure_free": seizure_free})
    seizures = {recording.name: recording.seizures and [span[:2] for span in recording.seizures] for recording in found}
    assert seizures.pop("P1.edf") == ([] if seizure_free else None)
    assert seizures == {"P1_night.edf": [(30, 40)] if is_read else None, "P2.edf": [(30, 40)]}


def test_notes_without_a_seizure_say_nothing_whatever_other_recordings_hold(tmp_path, capsys):
    small(tmp_path / "south/a.edf", MACHINE)
    in_notes(tmp_path / "north/b.edf")
    assert inspected(tmp_path)[0] == {"a.edf": None, "b.edf": [[30, 40]]}
    assert main(["inspect", str(tmp_path), "--seizure-free", "--json"]) == 0
    assert [file["seizures"] for file in json.loads(capsys.readouterr().out)["files"]] == [[[30, 40]], []]
    (tmp_path / "found").mkdir()
    assert main(["score", str(tmp_path), str(tmp_path / "found"), "--seizure-free", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["unlabelled"] == []


LISTED, UNLABELLED = {"N1_a.edf": [[30, 40]]}, {"N1_a.edf": None}
ABOVE = {
    "names": ("list.csv", "file,start,end\nN1_a.edf,30,40", LISTED),
    "stems under any heading": ("list.csv", "Aufnahme,start,end\nn1_a,30,40", LISTED),
    "a folder of labels": ("labels/list.csv", "file,start,end\nN1_a.edf,30,40", LISTED),
    "no headings": ("list.csv", "N1_a,1,30,40", UNLABELLED),
    "unknown headings": ("list.csv", "file,patient,von,bis\nN1_a.edf,ann,30,40", UNLABELLED),
    "prose": ("notes.txt", "Anfall in n1-a um 10 Uhr", UNLABELLED),
    "JSON": ("marks.json", '{"ann/day/one/N1_a.edf": [[30, 40]]}', UNLABELLED),
    "named after it": ("annotations/N1_a.docx", "", UNLABELLED),
    "a plain name as a cell": ("list.txt", "rest 30 40", {"rest.edf": None}),
    "rows of no file": ("list.csv", "who,start,end\nX7,30,40", dict.fromkeys(["N1_a.edf", "N1.edf", "rest.edf"])),
    "a plain name as a word": ("notes.txt", "No seizure at rest, 12 h in all.", {}),
    "checksums": ("md5.txt", f"{'0a' * 16}  N1_a.edf", {}),
    "patients": ("people.csv", "file,patient,age\nN1_a.edf,ann,30", {}),
}


@pytest.mark.parametrize("case", ABOVE)
def test_the_flag_spares_what_any_file_names_and_a_part_gets_the_labels_of_the_whole(tmp_path, case):
    name, text, expected = ABOVE[case]
    paths = [small(tmp_path / "eeg" / path) for path in ("ann/day/one/N1_a.edf", "ann/N1.edf", "bob/rest.edf")]
    (tmp_path / "eeg" / name).parent.mkdir(exist_ok=True)
    (tmp_path / "eeg" / name).write_text(text)
    whole = inspected(tmp_path / "eeg", seizure_free=True)[0]
    assert whole == {path.name: [] for path in paths} | expected
    for part in [*paths, *(path.parent for path in paths)]:
        assert inspected(part, seizure_free=True)[0].items() <= whole.items(), part


def test_a_row_above_that_fits_two_files_labels_neither(tmp_path):
    for name in ("ann", "bob"):
        small(tmp_path / f"{name}/night.edf")
    (tmp_path / "list.csv").write_text("file,start,end\nnight.edf,30,40")
    assert inspected(tmp_path / "ann", seizure_free=True)[0] == {"night.edf": None}


def test_the_flag_spares_a_bids_name_in_a_table_but_not_a_recordings_own_parts(tmp_path):
    small(tmp_path / "bids/sub-01_eeg.edf")
    (tmp_path / "bids/dataset_description.json").write_text("{}")
    (tmp_path / "bids/list.csv").write_text("file,start,end\nsub-01_eeg.edf,30,40")
    write_brainvision(tmp_path / "own/night1.vhdr")
    write_nihon_kohden(tmp_path / "own/A1.EEG", [(0, noise(16, 5, 200))])
    found = inspected([tmp_path / "bids", tmp_path / "own"], seizure_free=True)[0]
    assert found == {"sub-01_eeg.edf": None, "night1.vhdr": [], "A1.EEG": []}


@pytest.mark.parametrize("rows", ["a.edf,5,10\na.edf,30,50", "a.edf,5,12", "a.edf,,"])
def test_tables_that_disagree_are_refused_until_one_is_named(tmp_path, rows):
    small(tmp_path / "a.edf")
    small(tmp_path / "b.edf")
    table, copy = tmp_path / "seizures.csv", tmp_path / "recordings.csv"
    table.write_text("file,start,end\na.edf,5,10\nb.edf,50.123456,70")
    ictal.inspect(tmp_path, to=copy)
    assert inspected(tmp_path)[0]["a.edf"] == [[5, 10]]
    table.write_text(f"file,start,end\n{rows}")
    with pytest.raises(ictal.IctalError, match=r"a.edf has a seizure at .*\.csv, but not in .*--data.table"):
        ictal.inspect(tmp_path)
    assert inspected(tmp_path, table=copy)[0]["a.edf"] == [[5, 10]] != inspected(tmp_path, table=table)[0]["a.edf"]


def test_a_stale_table_of_inspect_hides_no_seizure_of_the_notes(tmp_path):
    small(tmp_path / "a.edf")
    ictal.inspect(tmp_path, to=tmp_path / "recordings.csv", overrides={"data.seizure_free": True})
    in_notes(tmp_path / "a.edf")
    with pytest.raises(ictal.IctalError, match="30-40 s in its notes"):
        ictal.inspect(tmp_path)


def test_tables_add_up_over_a_layout_and_say_what_they_replace(tmp_path):
    path = write_bids(tmp_path / "bids", "onset,duration,eventType\n2,3,sz\n10,3,sz\n", "sub-007_task-a")
    (path.parent.parent / "sub-007_scans.tsv").write_text(f"filename\tacq_time\neeg/{path.name}\t{MONDAY.isoformat()}")
    rows = {"first": "7,9,14,background,partly", "second": "7,16,18,seizure,partly", "third": "7,0,20,unreviewed,"}
    for name, row in rows.items():
        (tmp_path / f"{name}.csv").write_text(f"{REVIEW}{path.name},{row}")
    found = ictal.inspect(tmp_path / "bids", overrides={"data.table": [tmp_path / f"{name}.csv" for name in rows]})
    (file,) = found["files"]
    assert (file["seizures"], file["patient"], file["start"]) == ([[2, 5], [16, 18]], "7", MONDAY.isoformat())
    assert "first.csv replaces its earlier labels, and so takes away the seizure at 10-13 s" in str(found["problems"])
    (tmp_path / "first.csv").write_text(f"{REVIEW}{path.name},7,9,14,background,partially")
    with pytest.raises(ictal.IctalError, match="Write throughout or partly"):
        ictal.read(tmp_path / "bids", overrides={"data.table": tmp_path / "first.csv"})


@pytest.mark.parametrize(
    ("row", "seizures", "unreviewed"),
    [
        ("4,12,unreviewed,throughout", [(4, 5)], [(5, 12)]),
        ("0,20,unreviewed,throughout", [(2, 5)], [(0, 2), (5, 20)]),
        ("4,12,unreviewed,partly", [(2, 5)], []),  # as a comment on an open event gives
    ],
)
def test_what_a_reader_of_all_of_a_recording_left_open_is_not_background(tmp_path, row, seizures, unreviewed):
    path = write_bids(tmp_path / "bids", "onset,duration,eventType\n2,3,sz\n", "sub-007_task-a")
    (tmp_path / "review.csv").write_text(f"file,start,end,label,reviewed,reviewer\n{path.name},{row},reader 1")
    (recording,) = ictal.read(tmp_path / "bids", overrides={"data.table": tmp_path / "review.csv"})
    assert [span[:2] for span in recording.seizures] == seizures
    assert [span[:2] for span in recording.unreviewed] == unreviewed


@pytest.mark.parametrize("row", ["{}/night.edf,", "night.edf,{}", "D:\\old\\{}\\night.edf,"])
def test_a_part_of_a_folder_gets_its_own_rows(tmp_path, row):
    for name in ("ann", "bob"):
        small(tmp_path / f"ward/{name}/night.edf")
    table = tmp_path / "ward/seizures.csv"
    table.write_text(f"file,patient,start,end\n{row.format('bob')},10,20\n")
    for settings in ({}, {"table": table}):
        parts = [inspected(tmp_path / "ward" / name, **settings)[0]["night.edf"] for name in ("ann", "bob")]
        assert parts == [None, [[10, 20]]]


ANONYMISERS = {"none": None, "EDF's": b"01.01.85", "zeros": b"00.00.00", "New Year": b"01.01.21"}


@pytest.mark.parametrize("date", ANONYMISERS)
def test_a_placeholder_date_keeps_its_clock_and_gives_no_distance_or_order(tmp_path, date):
    starts = {"P1_9.edf": MONDAY, "P1_10.edf": MONDAY + datetime.timedelta(days=4, minutes=-20)}
    for name, start in starts.items():
        path = small(tmp_path / name, start=start)
        if ANONYMISERS[date]:
            patch(path, 88, b"Startdate X X X X".ljust(80) + ANONYMISERS[date])
    rows = "P1_9.edf,2021-03-01T10:00:30+01:00,2021-03-01T10:00:40+01:00\nP1_10.edf,09:40:05,09:40:15"
    (tmp_path / "seizures.csv").write_text(f"file,start,end\n{rows}")
    recordings = ictal.read([tmp_path / name for name in reversed(starts)], overrides=BY_NAME)
    assert [recording.seizures[0].start_s for recording in recordings] == [5, 30] and chronological_ranks(
        recordings
    ) == [
        1,
        0,
    ]
    assert clock_offsets(recordings) == ([(0, 4 * 86400 - 1200), (0, 0)] if date == "none" else [(0, 0), (1, 0)])


def test_a_real_new_years_night_is_one_timeline(tmp_path):
    for minute in (0, 1):
        small(
            tmp_path / f"P1_{minute}.edf",
            start=datetime.datetime(2020, 12, 31, 23, 59) + minute * datetime.timedelta(minutes=1),
        )
    assert ictal.inspect(tmp_path, overrides=BY_NAME)["timelines"] == 1


@pytest.mark.parametrize("cause", ["partly reviewed", "too few channels"])
def test_a_file_that_is_left_out_keeps_its_seizure_for_its_neighbour(tmp_path, cause):
    small(tmp_path / "P1_a.edf", start=MONDAY, names=ELECTRODES, seconds=600)
    later = MONDAY + datetime.timedelta(minutes=20)
    small(tmp_path / "P1_b.edf", start=later, names=ELECTRODES if cause == "partly reviewed" else ["Cz"])
    extent = "partly" if cause == "partly reviewed" else "throughout"
    (tmp_path / "review.csv").write_text(f"{REVIEW}P1_a.edf,,,,background,\nP1_b.edf,,10,20,seizure,{extent}")
    windows = load_windows(ictal.load_config("prediction", BY_NAME | {"data.skip_bad": True}), tmp_path, to_train=False)
    assert len(windows.cutters) == 1 and set(windows.labels) == {windows.classes.index("preictal")}


def test_a_file_of_an_unknown_patient_is_not_interictal_while_a_seizure_may_lie_beside_it(tmp_path):
    small(tmp_path / "a.edf", start=MONDAY, names=ELECTRODES, seconds=120)
    small(tmp_path / "b.edf", [(10, 10, "seizure")], start=MONDAY + datetime.timedelta(minutes=20), names=ELECTRODES)
    windows = load_windows(ictal.load_config("prediction", {"data.seizure_free": True}), tmp_path, to_train=False)
    assert len(windows.labels) and windows.classes.index("interictal") not in windows.labels


def test_biosemis_pause_parts_a_recording(tmp_path):
    status = np.zeros(30 * 64)
    status[:64] = status[12 * 64 : 13 * 64] = 1 << 16
    signals = [edfio.BdfSignal(noise(1, 30, 64)[0], 64, label="Cz")]
    signals.append(edfio.BdfSignal(status, 64, label="Status", physical_range=(-(2**23), 2**23 - 1)))
    edfio.Bdf(signals).write(tmp_path / "a.bdf")
    assert [segment[:2] for segment in ictal.read(tmp_path)[0].source.segments] == [(0, 12), (12, 18)]


def test_a_patients_folder_names_them_from_above_and_from_within(tmp_path):
    in_notes(tmp_path / "a/P07/night.edf")
    shutil.copytree(tmp_path / "a", tmp_path / "b")
    paths = [tmp_path / "a", tmp_path / "b/P07", tmp_path / "b/P07/night.edf"]
    assert [ictal.read(path, overrides={"data.patients_from": "folder"})[0].patient for path in paths] == ["P07"] * 3
