"""No layout, choice of subfolder or kind of file makes a recording seizure-free whose seizures are written down."""

import zipfile

import pytest

import ictal
from tests.helpers import inspected, write_edf

HEADER = "file,patient,start,end\n"


def write(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)


def patients(path):
    return [file["patient"] for file in ictal.inspect(path)["files"]]


@pytest.mark.parametrize("folder", ["Labels", "Seizure annotations", "docs", "reports/2024", "Befunde", "所見/a/b"])
def test_a_subfolder_heeds_a_folder_of_labels_beside_it(tmp_path, folder):
    for seconds, name in enumerate(("rec_a", "rec_b", "rec_c"), 20):
        write_edf(tmp_path / f"edf/ann/{name}.edf", seconds=seconds)
    write(tmp_path / folder / "table.csv", f"{HEADER}rec_a.edf,ann,5,15\n")
    write(tmp_path / folder / "rec_b.pdf", "%PDF")
    for part in ("", "edf", "edf/ann"):
        seizures, _ = inspected(tmp_path / part, seizure_free=True)
        assert seizures == {"rec_a.edf": [[5, 15]], "rec_b.edf": None, "rec_c.edf": []}


def test_the_search_beside_the_data_ends_at_a_large_folder_and_at_home(tmp_path, monkeypatch):
    write_edf(tmp_path / "home/eeg/rec_a.edf")
    write(tmp_path / "other home/table.csv", f"{HEADER}rec_a.edf,ann,5,15\n")
    assert inspected(tmp_path / "home/eeg")[0] == {"rec_a.edf": [[5, 15]]}
    with monkeypatch.context() as patched:
        patched.setenv("HOME", str(tmp_path / "home"))
        assert inspected(tmp_path / "home/eeg")[0] == {"rec_a.edf": None}
    write(tmp_path / "other home/more.txt", "")
    monkeypatch.setattr("ictal.datasets.label_tables._MAX_FILES_BESIDE", 1)
    assert inspected(tmp_path / "home/eeg")[0] == {"rec_a.edf": None}


def test_the_table_of_a_folder_with_recordings_is_about_those(tmp_path):
    write_edf(tmp_path / "seizures/rec.edf")
    write(tmp_path / "seizures/table.csv", f"{HEADER}rec.edf,ann,5,15\n")
    write_edf(tmp_path / "controls/rec.edf", seconds=21)
    assert inspected(tmp_path / "controls", seizure_free=True)[0] == {"rec.edf": []}


@pytest.mark.parametrize(
    ("name", "casts_doubt"),
    [
        ("RECORDS-WITH-SEIZURES", True),
        ("ward.html", True),
        ("diary.ann", True),
        ("letter.docx", True),
        ("rec_a/markers.bin", True),
        ("rec_a/Thumbs.db", False),
        ("RECORDS", False),
        ("slurm-12.out", False),
    ],
)
def test_any_kind_of_file_may_name_a_recording(tmp_path, name, casts_doubt):
    write_edf(tmp_path / "rec_a.edf")
    write_edf(tmp_path / "rec_b.edf", seconds=21)
    write(tmp_path / name, "\0\1" if name.endswith(".bin") else "rec_a.edf\n")
    if name.endswith(".docx"):
        with zipfile.ZipFile(tmp_path / name, "w", zipfile.ZIP_DEFLATED) as document:
            document.writestr("word/document.xml", "<w:p><w:t>re</w:t><w:t>c_a</w:t></w:p><w:p><w:t>fit</w:t></w:p>")
    assert inspected(tmp_path, seizure_free=True)[0] == {"rec_a.edf": None if casts_doubt else [], "rec_b.edf": []}


def test_a_hypnogram_hides_no_table_and_no_note(tmp_path):
    write_edf(tmp_path / "night_a.edf", seconds=60)
    write_edf(tmp_path / "night_b.edf", annotations=[(5, 5, "Seizure")])
    write_edf(tmp_path / "night_c.edf", seconds=61)
    for name in ("night_a", "night_c"):
        write(tmp_path / f"{name}_hypnogram.txt", "W\nN2\n")
    write(tmp_path / "table.csv", f"{HEADER}night_a.edf,ann,3,9\n")
    seizures, _ = inspected(tmp_path, seizure_free=True)
    assert seizures == {"night_a.edf": [[3, 9]], "night_b.edf": [[5, 10]], "night_c.edf": []}
    assert [stage.label for stage in ictal.read(tmp_path)[0].stages] == ["W", "S2"]


def test_a_list_of_seizure_files_counts_in_a_partial_copy_of_chb_mit(tmp_path):
    write(tmp_path / "chb01/chb01-summary.txt", "File Name: chb01_01.edf\nNumber of Seizures in File: 0\n")
    for seconds, name in enumerate(("chb01/chb01_01.edf", "chb02/chb02_01.edf", "chb02/chb02_16.edf"), 20):
        write_edf(tmp_path / name, seconds=seconds)
    write(tmp_path / "RECORDS-WITH-SEIZURES", "chb02/chb02_16.edf\n")
    seizures, _ = inspected(tmp_path, seizure_free=True)
    assert seizures == {"chb01_01.edf": [], "chb02_01.edf": [], "chb02_16.edf": None}


@pytest.mark.parametrize("heading", ["patient", "MRN", "Patient No."])
def test_a_table_in_the_folder_wins_over_bids_names(tmp_path, heading):
    for number in (1, 2):
        write_edf(tmp_path / f"sub-0{number}_eeg.edf", seconds=20 + number)
    write(tmp_path / "table.csv", f"file,{heading},start,end\nsub-01_eeg.edf,ann,3,9\nsub-02_eeg.edf,ann,,\n")
    assert patients(tmp_path) == ["ann", "ann"]
    assert inspected(tmp_path)[0] == {"sub-01_eeg.edf": [[3, 9]], "sub-02_eeg.edf": []}


def test_a_date_or_a_word_is_no_patient_of_tusz(tmp_path):
    for seconds, name in enumerate(("20240101_ann", "aaaaaaac_s001_t000", "baseline_ann"), 20):
        write_edf(tmp_path / f"{name}.edf", seconds=seconds)
        write(tmp_path / f"{name}.tse_bi", "version = tse_v1.0.0\n\n0 20 bckg 1\n")
    assert patients(tmp_path) == [None, "aaaaaaac", None]
