import hashlib
import logging
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote

import pytest
from helpers import SHARED, needs_real_eeg

import ictal
from ictal.corpora import downloading


class Corpus(BaseHTTPRequestHandler):
    """Serves `server.files`; `server.faults` holds, per name, what goes wrong on its next requests."""

    def log_message(self, *_):
        pass

    def do_HEAD(self):
        name = unquote(self.path[1:])
        offset = int(self.headers.get("Range", "bytes=0-")[6:-1])
        body = self.server.files.get(name, b"")[offset:]
        self.send_response(404 if name not in self.server.files else 206 if offset else 200)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        return name, offset, body

    def do_GET(self):
        name, offset, body = self.do_HEAD()
        self.server.requests.append((name, offset))
        fault = (self.server.faults.get(name) or [None]).pop(0)
        self.wfile.write({"drop": body[: len(body) // 2], "corrupt": b"x" * len(body), None: body}[fault])


@pytest.fixture
def serve(monkeypatch):
    server = ThreadingHTTPServer(("127.0.0.1", 0), Corpus)
    threading.Thread(target=server.serve_forever, kwargs={"poll_interval": 0.01}, daemon=True).start()
    monkeypatch.setattr(downloading.time, "sleep", lambda _: None)
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")

    def start(files, faults=None):
        listing = "".join(f"{hashlib.sha256(body).hexdigest()} {name}\n" for name, body in files.items())
        server.files, server.faults, server.requests = {"SHA256SUMS.txt": listing.encode(), **files}, faults or {}, []
        server.url = f"http://127.0.0.1:{server.server_port}/"
        return server

    yield start
    server.shutdown()
    server.server_close()


BODY = bytes(range(256)) * 2048


def test_resumes_retries_and_skips_what_is_done(serve, tmp_path, caplog):
    caplog.set_level(logging.INFO, "ictal")
    files = {"PN00/a.edf": BODY, "PN00/b.edf": BODY[::-1], "PN01/c.edf": b"c"}
    server = serve(files, {"PN00/a.edf": ["drop", "drop"], "PN00/b.edf": ["corrupt"]})
    written = ictal.download("siena", tmp_path, patients=["pn00"], url=server.url)
    assert [path.read_bytes() for path in written] == [BODY, BODY[::-1]] and not (tmp_path / "PN01").exists()
    assert [offset for name, offset in server.requests if name == "PN00/a.edf"] == [0, 262144, 393216]
    assert "CC BY 4.0" in caplog.text and "Size: 1.0 MB in 2 files" in caplog.text
    server.requests.clear()
    ictal.download("siena", tmp_path, url=server.url)
    assert [name for name, _ in server.requests] == ["SHA256SUMS.txt", "PN01/c.edf"]


def test_a_file_that_stays_corrupt_is_not_kept(serve, tmp_path):
    server = serve({"PN00/a.edf": BODY, "PN00/b.edf": b"b"}, {"PN00/a.edf": ["corrupt"] * 99})
    with pytest.raises(ictal.IctalError, match=r"a\.edf.*SHA-256"):
        ictal.download("siena", tmp_path, url=server.url)
    assert [path.name for path in (tmp_path / "PN00").iterdir()] == ["b.edf"]


@pytest.mark.parametrize("name", ["../out.edf", "a/../../out.edf", "{tmp}/out.edf", r"..\out.edf", "C:/out.edf"])
def test_a_listed_name_cannot_leave_the_target(serve, tmp_path, name):
    server = serve({name.format(tmp=tmp_path): b"x"})
    with pytest.raises(ictal.IctalError, match="safe name"):
        ictal.download("siena", tmp_path / "corpus", url=server.url)
    assert not list(tmp_path.rglob("*out.edf*"))


@needs_real_eeg
def test_the_real_lists_choose_the_seizure_files(serve, tmp_path):
    real = SHARED / "chbmit-annotations"
    listing = (real / "SHA256SUMS.txt").read_bytes()
    names = downloading.parse_checksums(listing.decode(), "list")
    files = {name: (real / name).read_bytes() if (real / name).exists() else name.encode() for name in names}
    server = serve(files, {"chb07/chb07_19.edf": ["corrupt", "drop"]})
    written = ictal.download("chbmit", tmp_path, patients=["chb02", "chb07"], seizures_only=True, url=server.url)
    stems = ["chb02_16+", "chb02_16", "chb02_19", "chb07_12", "chb07_13", "chb07_19"]
    assert [path.stem for path in written if path.suffix == ".edf"] == stems
    server.files["SHA256SUMS.txt"] = listing
    planned = ictal.download("chbmit", tmp_path, url=server.url, dry_run=True)
    assert sum(path.suffix == ".edf" for path in planned) == 686
