"""Finding the columns and sheets of a table of seizures."""

import datetime
import tracemalloc
import zipfile

import openpyxl
import pytest
from helpers import inspected, only, write_edf
from openpyxl.styles import Font

import ictal
from ictal.io import tables

START = datetime.datetime(2024, 3, 14, 10)
ONE, TWO = [[5, 15]], [[2, 6], [12, 18]]
IGNORED = {
    "file,start,end,seizure start,seizure end": "'start', 'end'",
    "file,start,end,onset,offset": "'start', 'end'",
    "File Name,File Start Time,File End Time,Start,End": "'File Start Time', 'File End Time'",
    ",File_no,Seizure Number,Seizure Start Time,Seizure End Time": "'Seizure Number'",
    "file,start,end,score,seizure onset zone,age at onset": "'score', 'seizure onset zone', 'age at onset'",
    "Recording ID,Datei,start,end": "'Recording ID'",
}


@pytest.fixture
def folder(tmp_path):
    write_edf(tmp_path / "a.edf", names=["Cz"], sfreq=64, start=START, annotations=[(0, 0, "Lights off")])
    return tmp_path


def table(folder, text, **settings):
    (folder / "seizures.csv").write_text(text.replace("|", "\n"))
    return only(folder, **settings)


def workbook(folder, change=None, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    if change:
        change(book.worksheets[0])
    book.save(folder / "seizures.xlsx")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("file,event,start,end|a.edf,1,2,6|a.edf,2,12,18", TWO),
        ("file,start,end,start,end|a.edf,2,6,12,18", TWO),
        ("file,start,end,start.1,end.1|a.edf,2,6,12,18", TWO),
        ("file,Seizure1Start,Seizure1End,Seizure2Start,Seizure2End,Seizure3Start,Seizure3End|a.edf,2,6,12,18,,", TWO),
        ("file,onset,duration,second onset,second duration|a.edf,2,4,12,6", TWO),
        ("file,start,end,seizure start,seizure end|a.edf,10:00:00,10:00:20,10:00:05,10:00:15", ONE),
        ("file,start,end,onset,offset|a.edf,0,20,5,15", ONE),
        ("File Name,File Start Time,File End Time,Start,End|a.edf,10:00:00,10:00:20,5,15", ONE),
        ("file,clinical onset,EEG onset,end|a.edf,3,2,6|a.edf,12,,18", TWO),
        ("file,start (samples),end (samples)|a.edf,64,256", [[1, 4]]),
        ("file,start_sample,stop_sample|a.edf,64,256", [[1, 4]]),
        ("file,start (mm:ss),end (mm:ss)|a.edf,00:05,00:15", ONE),
        ("file,start,duration|a.edf,0:05,0:10", ONE),
        ("file,start [msec],duration (min)|a.edf,3000,0.2", [[3, 15]]),
        ("file,start (s from file start),end|a.edf,5 s,15000 ms", ONE),
        ("file,start,end,unit|a.edf,5000,15000,ms", ONE),
        ("file,date,start,end|a.edf,14/03/2024,10:00:05,10:00:15", ONE),
        ("file,start date,start time,end date,end time|a.edf,2024-03-14,10:00:05,2024-03-14,10:00:15", ONE),
        (",File_no,Seizure Number,Seizure Start Time,Seizure End Time|0,a.edf,1,5.0,15.0", ONE),
        ("file,label,start,end|a.edf,focal,2,6|a.edf,GTCS,12,18|a.edf,artifact,7,9", TWO),
        ("file,label,start,end|a.edf,0,0,5|a.edf,1,5,15", ONE),
        ("file,seizure,start,end|a.edf,no,0,5|a.edf,yes,5,15", ONE),
        ("file,label,start|a.edf,seizure onset,5|a.edf,seizure end,15", ONE),
        ("file,start,end,score,seizure onset zone,age at onset|a.edf,5,15,3,left,12", ONE),
        ("file,start,end,number of seizures|a.edf,,,0", []),
        ("Ward 3|start;end;Aufnahme|5;15;A", ONE),
        ("Recording ID,Datei,start,end|4471,a.edf,5,15", ONE),
        ("Patient:,ann|EEG,label,start|a.edf,seizure onset,5|a.edf,seizure end,15", ONE),
    ],
)
def test_every_cell_of_a_time_is_used(folder, text, expected):
    seizures, problems = table(folder, text)
    assert seizures == expected and problems.partition("give no labels: ")[2] == IGNORED.get(text.split("|")[0], "")
    assert problems.count("\n") == 0 and bool(problems) == (text.split("|")[0] in IGNORED)


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ("file,start (epochs),end (epochs)|a.edf,1,2", "the unit in 'start (epochs)'"),
        ("file,start (mm:ss),end (mm:ss)|a.edf,0.05,0.15", "which is not mm:ss"),
        ("file,date,start,end|a.edf,2024-03-15,10:00:05,10:00:15", "falls outside"),
        ("file,start,end|a.edf,2024-03-14 10:00:05,2024-03-13 10:00:15", "does not end after"),
        ("file,start,end,duration|a.edf,5,15,4", "but its duration 4 s"),
        ("file,start,end,start_b,end_b|a.edf,2,6,12,18", "'start_b', 'end_b' may hold more seizures"),
        ("file,start,end,start 2|a.edf,2,6,12", "no 'end' or 'duration' column for 'start 2'"),
        ('file,start,end|a.edf,"2, 12","6, 18"', "'2, 12', not a time"),
        ("file,start,end|a.edf,n/a,15", "has no start"),
        ("file,start,end|a.edf,#N/A,#N/A", "'#N/A', not a time"),
        ('file,start,end,note|a.edf,2,6,"open|a.edf,12,18,', "a quote is left open"),
    ],
)
def test_or_refused(folder, text, named):
    with pytest.raises(ictal.IctalError) as refusal:
        table(folder, text)
    assert named in str(refusal.value) and "seizures.csv" in str(refusal.value)


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ("file,label,start,end|a.edf,type B,5,15", "'type B' is not known as a seizure"),
        ("file,label,start,end|a.edf,seizure,,", "gives no times"),
        ("file,start,end,notes|a.edf,,,two seizures; times to follow", "gives no times"),
        ("file,start,end,n_seizures|a.edf,,,2", "counts 2 seizure(s)"),
        ("rec,von,bis|a.edf,5,15", "seizures.csv may list its seizures"),
        ("file,patient,von,bis|a.edf,ann,5,15", "seizures.csv may list its seizures"),
        ("a.edf,5,15", "seizures.csv may list its seizures"),
    ],
)
def test_or_the_recording_is_unlabelled(folder, text, named):
    seizures, problems = table(folder, text)
    assert seizures is None and named in problems


def test_a_broken_row_that_is_no_seizure_is_skipped_and_reported(folder):
    seizures, problems = table(folder, "file,label,start,end|a.edf,artifact,9,3|a.edf,seizure,5,15")
    assert seizures == ONE and "skipped" in problems and "line 2" in problems


def test_numbered_files_are_never_matched_by_the_rows_numbers(tmp_path):
    for name in "12":
        write_edf(tmp_path / f"{name}.edf", names=["Cz"], sfreq=64)
    path = tmp_path / "seizures.csv"
    for text in ("no,file,start,end|1,2,5,15", "no,EEG,start,end|1,2.edf,5,15", "seizure no,EEG,start,end|1,2,5,15"):
        path.write_text(text.replace("|", "\n"))
        assert inspected(tmp_path)[0] == {"1.edf": None, "2.edf": ONE}
    path.write_text("no,EEG,start,end\n1,2,5,15")
    with pytest.raises(ictal.IctalError, match="'no', 'EEG' may each name the recordings"):
        ictal.read(tmp_path)


@pytest.mark.parametrize("header", ["file,von,bis", "file,start,end"])
def test_problems_of_one_kind_take_one_line(tmp_path, header):
    for number in range(6):
        write_edf(tmp_path / f"night{number}.edf", names=["Cz"], sfreq=64)
    rows = [f"night{number}.edf,{100 + number},200" for number in range(6)]  # past each file's end
    (tmp_path / "seizures.csv").write_text("\n".join([header, *rows]))
    found = ictal.inspect(tmp_path)
    about_one = [line for line in found["problems"] if "may list" in line or "outside" in line]
    assert len(about_one) == 1 and about_one[0].startswith("6 recordings")
    assert all(len(file["problems"]) >= 2 for file in found["files"])


def test_one_file_finds_the_table_beside_it(folder):
    table(folder, "file,start,end|a.edf,5,15")
    assert only(folder / "a.edf") == (ONE, "")


def test_every_sheet_counts_or_casts_doubt(folder):
    write_edf(folder / "b.edf", names=["Cz"], annotations=[(0, 0, "Lights off")])
    first, people = [["file", "start", "end"], ["a.edf", 2, 6]], [["file", "age", "weight"], ["b.edf", 30, 70]]
    workbook(folder, one=first, two=[["File", "Onset", "Duration"], ["b.edf", 5, 10]], people=people)
    assert inspected(folder)[0] == {"a.edf": [[2, 6]], "b.edf": ONE}
    workbook(folder, one=first, two=[["b.edf", 5, 15]])
    seizures, problems = inspected(folder)
    assert seizures == {"a.edf": [[2, 6]], "b.edf": None} and "sheet 'two' may list" in problems


@pytest.mark.slow
@pytest.mark.parametrize("corner", ["XFD3000", "XFD1048576"])
def test_a_formatted_cell_far_away_costs_nothing(folder, corner):
    workbook(
        folder,
        lambda sheet: setattr(sheet[corner], "font", Font(bold=True)),
        one=[["file", "start", "end"], ["a.edf", 5, 15]],
    )
    tracemalloc.start()
    result, peak = only(folder), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result == (ONE, "") and peak < 20e6


def test_merged_cells_fill_down_and_a_bare_formula_is_no_empty_cell(folder):
    workbook(
        folder,
        lambda sheet: sheet.merge_cells("A2:A3"),
        one=[["file", "start", "end"], ["a.edf", 2, 6], [None, 12, 18]],
    )
    assert only(folder) == (TWO, "")
    workbook(folder, one=[["file", "start", "end"], ["a.edf", "=2+3", "=5+10"]])
    with pytest.raises(ictal.IctalError, match="'=formula', not a time"):
        only(folder)


def test_limits_hold_for_workbooks_and_spare_unrelated_tables(folder, monkeypatch):
    (folder / "heart-rate.csv").write_text("time,rate\n" + "1,70\n" * 1_100_000)
    seizures, problems = table(folder, "file,start,end|a.edf,5,15")
    assert seizures == ONE and "heart-rate.csv: has no 'file'" in problems
    (folder / "seizures.csv").unlink()
    workbook(folder, one=[["file", "start", "end"], *[["a.edf", 5, 15]] * 12])
    monkeypatch.setattr(tables, "MAX_ROWS", 10)
    with pytest.raises(ictal.IctalError, match="limit of 10 rows"):
        only(folder)
    with zipfile.ZipFile(folder / "seizures.xlsx", "a", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("xl/filler", bytes(2**28))
    with pytest.raises(ictal.IctalError, match="limit of 256 MB"):
        only(folder)


@pytest.mark.parametrize("label", ["BTC", "type 2"])
def test_a_file_with_an_unknown_label_is_unlabelled(tmp_path, label):
    for name in "abc":
        write_edf(tmp_path / f"{name}.edf")
    rows = f"a.edf,2,6,seizure\na.edf,9,12,{label}\nb.edf,2,6,{label}\nc.edf,2,6,artifact\n"
    (tmp_path / "seizures.csv").write_text(f"file,start,end,label\n{rows}")
    seizures, problems = inspected(tmp_path, seizure_free=True)
    assert seizures == {"a.edf": None, "b.edf": None, "c.edf": []} and "b.edf: unlabelled, because" in problems
    assert inspected(tmp_path, other_labels=label)[0]["b.edf"] == []
