"""Downloading corpora from local servers that fail in various ways."""

import hashlib
import logging
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote

import pytest
from helpers import SHARED, needs_real_eeg

import ictal
from ictal.datasets import download as downloading


class Corpus(BaseHTTPRequestHandler):
    """Serves `server.files`; `server.faults` holds, per name, what goes wrong on its next requests."""

    def log_message(self, *_):
        pass

    def do_HEAD(self):
        name = unquote(self.path[1:]).split("1.0.0/")[-1]
        offset = int(self.headers.get("Range", "bytes=0-")[6:-1])
        body = self.server.files.get(name, b"")[offset:]
        self.send_response(404 if name not in self.server.files else 206 if offset else 200)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        return offset, body

    def do_GET(self):
        name = unquote(self.path[1:]).split("1.0.0/")[-1]
        fault = (self.server.faults.get(name) or [None]).pop(0)
        if isinstance(fault, threading.Barrier):
            fault.wait()
        if isinstance(fault, dict):  # an outage, with these headers
            self.send_response(503)
            for header in fault.items():
                self.send_header(*header)
            return self.end_headers()
        if fault == "silence":
            return None
        self.server.requests.append((name, int(self.headers.get("Range", "bytes=0-")[6:-1])))
        _, body = self.do_HEAD()
        return self.wfile.write({"drop": body[: len(body) // 2], "corrupt": b"x" * len(body)}.get(fault, body))


class Clock:
    """Time that passes only by sleeping."""

    now = 0.0

    def sleep(self, seconds):
        self.now += seconds

    def monotonic(self):
        return self.now

    time = monotonic


@pytest.fixture
def clock(monkeypatch):
    monkeypatch.setattr(downloading, "time", Clock())
    return downloading.time


@pytest.fixture
def serve(monkeypatch, clock):
    """The servers that it starts stand in for the hosts, in order."""
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    monkeypatch.setattr(downloading, "HOSTS", [])
    monkeypatch.setattr(ThreadingHTTPServer, "request_queue_size", 64)  # or a connection is tried again after 1 s
    servers = []

    def start(files, faults=None):
        server = ThreadingHTTPServer(("127.0.0.1", 0), Corpus)
        threading.Thread(target=server.serve_forever, kwargs={"poll_interval": 0.01}, daemon=True).start()
        listing = "".join(f"{hashlib.sha256(body).hexdigest()} {name}\n" for name, body in files.items())
        server.files, server.faults, server.requests = {"SHA256SUMS.txt": listing.encode(), **files}, faults or {}, []
        server.url = f"http://127.0.0.1:{server.server_port}/"
        downloading.HOSTS.append(server.url)
        servers.append(server)
        return server

    yield start
    for server in servers:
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


def test_the_main_site_gives_only_what_the_mirror_cannot(serve, tmp_path):
    files = {f"PN00/{name}.edf": name.encode() for name in ("fine", "hiccup", "lacking", "stale", "unreachable")}
    faults = {"PN00/hiccup.edf": [{}], "PN00/stale.edf": ["corrupt"] * 9, "PN00/unreachable.edf": ["silence"] * 99}
    mirror, site = serve(files, faults), serve(files)
    del mirror.files["PN00/lacking.edf"]
    assert [path.read_bytes() for path in ictal.download("siena", tmp_path, connections=1)] == list(files.values())
    assert [name for name, _ in site.requests] == ["PN00/lacking.edf", "PN00/stale.edf", "PN00/unreachable.edf"]


def test_files_come_over_several_connections(serve, tmp_path):
    files, together = {f"PN00/{n}.edf": bytes([n]) for n in range(4)}, threading.Barrier(4, timeout=60)
    serve(files, {name: [together] for name in files})
    assert len(ictal.download("siena", tmp_path)) == 4 and not together.broken


@pytest.mark.parametrize(
    ("outage", "least_s"),
    [
        ([{"Retry-After": "300"}], 300),
        ([{"Retry-After": "Thu, 01 Jan 1970 00:04:00 GMT"}], 240),
        (["silence"] * 14, 600),
    ],
)
def test_an_outage_of_minutes_is_waited_out(serve, clock, tmp_path, outage, least_s, monkeypatch):
    monkeypatch.setattr("urllib3.util.retry.time", clock)
    serve({"PN00/a.edf": BODY}, {"PN00/a.edf": ["drop", *outage]})
    assert ictal.download("siena", tmp_path)[0].read_bytes() == BODY
    assert least_s <= clock.now < 2 * least_s


def test_an_endless_outage_ends_the_command_and_keeps_what_came(serve, tmp_path):
    serve({"PN00/a.edf": BODY}, {"PN00/a.edf": ["drop", *[{}] * 999]})
    with pytest.raises(ictal.IctalError, match=r"a\.edf.*HTTP 503.*resumes"):
        ictal.download("siena", tmp_path)
    assert (tmp_path / "PN00/a.edf.part").stat().st_size == len(BODY) // 2


def test_a_server_that_never_answers_is_not_waited_for_long(serve, clock, tmp_path):
    serve({}, {"SHA256SUMS.txt": ["silence"] * 99})
    with pytest.raises(ictal.IctalError, match="Check the connection"):
        ictal.download("siena", tmp_path)
    assert clock.now < 60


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
