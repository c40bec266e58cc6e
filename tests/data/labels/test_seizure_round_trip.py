"""Known seizures, written in many layouts and formats, come back exactly or with a named problem."""

import csv
import datetime
import random

import mne
import openpyxl
import pytest
from helpers import noise, write_brainvision, write_edf

import ictal

START, SECONDS = datetime.datetime(2001, 2, 3, 10), 100
WORDS = ["seizure", "Seizure", "sz", "sz_foc_a_m", "fnsz", "focal seizure", "ictal", "Anfall", "seizure?", "GTC"]
PAIRS = [("Seizure onset", "Seizure end"), ("sz_start", "sz_stop"), ("Seizure", "seizure off"), ("sz on", "finished")]
HEADINGS = [
    ("start", "end"),
    ("Onset", "Offset"),
    ("Seizure Start", "Seizure End"),
    ("sz_begin", "sz_stop"),
    ("von", "bis"),
]
TIMES = {
    "": str,
    " (ms)": lambda at: str(at * 1000),
    " [min]": lambda at: f"{at / 60:.9f}",
    " (samples)": lambda at: str(at * 100),
    " (mm:ss)": lambda at: f"{at // 60:02}:{at % 60:02}",
    " time": lambda at: f"{START + datetime.timedelta(seconds=at):%H:%M:%S}",
    " (datetime)": lambda at: f"{START + datetime.timedelta(seconds=at):%d.%m.%Y %H:%M:%S}",
    " (ticks)": lambda at: str(at * 7),
}


def as_marks(rng, seizures):
    word, (onset, end) = rng.choice(WORDS), rng.choice(PAIRS)
    if rng.random() < 0.5:
        return [(1, 0, "Lights off"), *((a, b - a, word) for a, b in seizures)]
    return [(1, 0, "Lights off"), *(mark for a, b in seizures for mark in ((a, 0, onset), (b, 0, end)))]


def write_recording(rng, folder, name, marks):
    kind = rng.choice(["edf", "bdf", "vhdr", "fif"])
    path = folder / f"{name}.{kind}"
    if kind == "vhdr":
        markers = [(rng.choice(["Comment", "Stimulus"]), text, at, max(1, length * 100)) for at, length, text in marks]
        write_brainvision(path, markers, SECONDS, ["Cz"])
    elif kind == "fif":
        raw = mne.io.RawArray(
            noise(1, SECONDS, 100, rng.randrange(10**6)) * 1e-6, mne.create_info(["Cz"], 100, "eeg"), verbose="error"
        )
        raw.set_meas_date(START.replace(tzinfo=datetime.UTC)).set_annotations(
            mne.Annotations(*zip(*marks, strict=True))
        )
        raw.save(path, verbose="error")
    else:
        write_edf(path, names=["Cz"], sfreq=100, seconds=SECONDS, annotations=marks)
    return path


def write_events(rng, path, seizures):
    column, rows = rng.choice(["trial_type", "eventType", "value", "comment"]), as_marks(rng, seizures)
    lines = [f"onset\tduration\tstim\t{column}", *(f"{at}\t{length}\tn/a\t{text}" for at, length, text in rows)]
    path.with_name(f"{path.stem}_events.tsv").write_text(
        rng.choice(["\n", "\r\n"]).join(lines), rng.choice(["utf-8", "utf-8-sig"])
    )


def as_rows(rng, seizures_by_name):
    (start, end), (unit, spell) = rng.choice(HEADINGS), rng.choice(list(TIMES.items()))
    file = rng.choice(["file", "File Name", "recording", "EEG"])
    if rng.random() < 0.3:  # a row per file
        numbers = rng.choice([["", "", ""], [" 1", " 2", " 3"], ["", "_2", "_3"], ["", "_b", "_c"]])
        header = [file, *(f"{edge}{number}{unit}" for number in numbers for edge in (start, end))]
        return [
            header,
            *([name, *(spell(at) for span in spans for at in span)] for name, spans in seizures_by_name.items()),
        ]
    extra, value = rng.choice(
        [("event", None), ("label", rng.choice(WORDS)), ("side", "left"), ("seizure type", "focal")]
    )
    rows = [
        [name, value or n + 1, *map(spell, span)]
        for name, spans in seizures_by_name.items()
        for n, span in enumerate(spans)
    ]
    return [[file, extra, start + unit, end + unit], *rows]


def write_table(rng, folder, seizures_by_name):
    title = [["Ward 3"], []] * (rng.random() < 0.3)
    if rng.random() < 0.5:
        with (folder / "seizures.csv").open("w", newline="", encoding=rng.choice(["utf-8-sig", "utf-16"])) as file:
            csv.writer(file, delimiter=rng.choice(",;\t")).writerows(title + as_rows(rng, seizures_by_name))
        return
    book = openpyxl.Workbook()
    for name, spans in seizures_by_name.items():
        sheet = book.create_sheet()
        for row in title + as_rows(rng, {name: spans}):
            sheet.append(row)
    book.save(folder / "seizures.xlsx")


def outcome(folder, seed):
    rng, truth, tabled = random.Random(seed), {}, {}
    folder.mkdir()
    for name in "ab":
        edges = sorted(rng.sample(range(2, SECONDS, 3), 2 * rng.randint(1, 3)))
        seizures, where = (
            list(zip(edges[::2], edges[1::2], strict=True)),
            rng.choice(["inside", "events", "table", "table"]),
        )
        path = write_recording(rng, folder, name, as_marks(rng, seizures if where == "inside" else []))
        truth[path.name] = seizures
        tabled |= {path.name: seizures} if where == "table" else {}
        if where == "events":
            write_events(rng, path, seizures)
    if tabled:
        write_table(rng, folder, tabled)
    try:
        inspection = ictal.inspect(folder)
    except ictal.IctalError as error:
        assert str(folder) in str(error)
        return [False, False]
    found = {file["name"]: file["seizures"] for file in inspection["files"]}
    problems = {file["name"]: str(file["problems"]) for file in inspection["files"]}
    for name, seizures in truth.items():
        if name not in found:
            assert "seizures." in str(inspection["problems"]), seed
        elif found[name] is None:
            assert "unlabelled, because" in problems[name], seed
        else:
            assert [tuple(round(at, 3) for at in span) for span in found[name]] == seizures, seed
    return [found.get(name) is not None for name in truth]


@pytest.mark.slow
@pytest.mark.parametrize("batch", range(3))
def test_exactly_those_seizures_or_a_named_problem(tmp_path, batch):
    read = [
        was_read for seed in range(100 * batch, 100 * batch + 100) for was_read in outcome(tmp_path / str(seed), seed)
    ]
    assert 0.5 < sum(read) / len(read) < 0.95  # refusing everything would not do
