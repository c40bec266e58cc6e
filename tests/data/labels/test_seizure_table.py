"""Reading the user's table of seizures."""

import datetime

import openpyxl
import pytest
from helpers import write_edf
from hypothesis import given
from hypothesis import strategies as st

import ictal
from ictal.data.labels.events_tsv import read_events

TABLE = "file,patient,start,end\na.edf,Zoë,2.5,7\nb.edf,Zoë,,\n"
EXPECTED = [("Zoë", [(2.5, 7)]), ("Zoë", []), (None, None)]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    root = tmp_path_factory.mktemp("own")
    for name in "abc":
        write_edf(root / f"{name}.edf", names=["Cz"], start=datetime.datetime(2001, 2, 13, 23, 59, 55))
    return root


def read(folder, content, **overrides):
    (folder / "seizures.csv").write_bytes(content if isinstance(content, bytes) else content.encode(errors="replace"))
    return [(r.patient, r.seizures and [s[:2] for s in r.seizures]) for r in ictal.read(folder, overrides=overrides)]


@pytest.mark.parametrize(
    "content",
    [
        *(TABLE.encode(encoding) for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252")),
        TABLE.replace(",", ";").replace("2.5", "2,5"),
        TABLE.replace("2.5", '"2,5"'),
        TABLE.replace(",", "\t").replace("\n", "\r\n"),
        "Seizures, ward 3\n\n" + TABLE.replace("\n", "\n,,,\n"),
        TABLE.replace("file,patient,start,end", " File Name ,SUBJECT,Onset (s),Offset [s]").replace("a.edf", "A.EDF"),
        TABLE.replace("end", "duration").replace(",7", ",4.5").replace("a.edf", r"C:\eeg\a"),
        TABLE.replace("start,end", "start (ms),end (ms)").replace("2.5,7", "2500,7000"),
        TABLE.replace("2.5,7", "23:59:57.5,00:00:02"),
        TABLE.replace("2.5,7", "11:59:57.5 PM,12:00:02 AM"),
        TABLE.replace("2.5,7", "2001-02-13T23:59:57.5,2001-02-14 00:00:02"),
        TABLE.replace("2.5,7", "13/02/2001 23:59:57.5,14/02/2001 00:00:02"),
        TABLE.replace("b.edf,Zoë", "b.edf,ZOË"),
        TABLE.replace("2.5,7", "13 Feb 2001 23:59:57.5,14-Feb-2001 00:00:02"),
        TABLE + "Total,,,4.5\n",
    ],
)
def test_tables_as_people_save_them(folder, content):
    assert read(folder, content) == EXPECTED


def test_xlsx_with_a_title_and_time_cells(folder, tmp_path):
    book = openpyxl.Workbook()
    times = [datetime.time(23, 59, 57, 500000), datetime.time(0, 0, 2)]
    for row in (["Ward 3"], [], ["File", "Patient", "Start", "End"], ["a.edf", "Zoë", *times], ["b.edf", "Zoë"]):
        book.active.append(row)
    book.save(tmp_path / "t.xlsx")
    assert read(folder, "", **{"data.table": str(tmp_path / "t.xlsx")}) == EXPECTED


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("d.edf,p,1,2", "no recording 'd.edf'"),
        ("a.edf,p,soon,2", "'soon', not a time"),
        ("a.edf,p,5,2", "does not end after"),
        ("a.edf,p,5,", "no end"),
        ('a.edf,p,"1,234",2000', "a decimal or a thousand"),
        ("a.edf,p,1,5,2,5", "more cells"),
        ("a.edf,p,00:00:01,00:00:03", "several moments"),
        ("a.edf,p,12:00:00,12:00:03", "falls outside"),
    ],
)
def test_doubtful_rows_are_refused_by_line(folder, row, message):
    with pytest.raises(ictal.IctalError, match=f"seizures.csv, line 2: .*{message}"):
        read(folder, f"file,patient,start,end\n{row}\n")


def test_the_clock_setting_settles_an_ambiguous_time(folder):
    table = "file,start,end\na.edf,00:00:01,00:00:03\n"
    assert [read(folder, table, **{"data.clock": c})[0][1] for c in ("wall", "elapsed")] == [[(6, 8)], [(1, 3)]]


def test_serial_dates_and_misplaced_seizures(folder):
    assert read(folder, "file,start,duration\na.edf,36936.0000231,2\nb.edf,900,2\n")[:2] == [
        (None, [(7, 9)]),
        (None, None),
    ]


def test_scores_are_not_taken_for_labels_and_one_file_takes_its_own_rows(folder):
    assert read(folder, "recording,start_s,end_s,score\na.edf,0,5,0.1\n")[0] == (None, None)
    alarms = "patient,recording,onset_s,duration_s,is_true,postictal,peak_score\np,a.edf,0,5,False,False,0.9\n"
    assert read(folder, alarms)[0] == (None, None)
    read(folder, TABLE)
    (alone,) = ictal.read(folder / "b.edf", overrides={"data.table": str(folder / "seizures.csv")})
    assert (alone.patient, alone.seizures) == ("Zoë", [])


def test_an_oversized_table_is_refused(folder):
    with pytest.raises(ictal.IctalError, match="limit of 1,000,000 rows"):
        read(folder, TABLE + "\n" * 1_000_001)


CELL = st.text(max_size=6) | st.sampled_from(["a.edf", "1", "1e999", "-3", "9:99:99", "31/31/31 1:00:00", "1.234", '"'])


@pytest.mark.slow
@given(st.lists(st.lists(CELL, max_size=5), max_size=3))
def test_any_table_gives_a_result_or_a_clear_error(folder, rows):
    body = "\n".join(",".join(row) for row in rows)
    (folder / "x_events.tsv").write_bytes(f"onset,duration,trial_type\n{body}".encode(errors="replace"))
    for parse in (lambda: read(folder, f"file,start,end\n{body}"), lambda: read_events(folder / "x_events.tsv")):
        try:
            parse()  # any other exception fails the test
        except ictal.IctalError as error:
            assert str(folder) in str(error)
