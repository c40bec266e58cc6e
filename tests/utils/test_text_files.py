import pytest

from ictal.utils.files import read_text


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "cp1252", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("name", ["a", "ä", "Zoë", "µV", "Müller_é", "O\u2019Neil", "€€€", "Ångström ß"])
@pytest.mark.parametrize("rows", [1, 300])
def test_a_table_reads_the_same_in_every_usual_encoding(encoding, name, rows, tmp_path):
    text = "file,start,end\n" + f"{name}.edf,1,9\n" * rows
    (tmp_path / "table.csv").write_bytes(text.encode(encoding))
    assert read_text(tmp_path / "table.csv") == text


@pytest.mark.parametrize(
    "row", ["Müller.edf,10,20,✓", "16:20:38,n/a,23:47:57,✓\n23:43:30,P#8,--,Müller", "charset=cp1252,é", "Ã©"]
)
def test_valid_utf8_is_utf8(row, tmp_path):
    text = f"file,start,end\n{row}\n"
    (tmp_path / "table.csv").write_bytes(text.replace("\n", "\r\n").encode())
    assert read_text(tmp_path / "table.csv") == text
