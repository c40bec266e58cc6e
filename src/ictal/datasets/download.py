"""`ictal download`: fetches the public corpora from PhysioNet, and checks each file against the corpus's SHA-256 list.

`_Mirrors` fetches one file from whichever server works. It writes to a `.part` file, resumes after an outage, and backs
off from a failing server. `_Download` runs it over a corpus's files in parallel, and skips the files that are already
complete.
"""

import math
import re
import shutil
import threading
import time
from collections import Counter
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import quote

import requests
from urllib3.exceptions import InvalidHeader
from urllib3.util import Retry

from ictal.datasets.chbmit import parse_summary
from ictal.utils.errors import IctalError, join_some, suggest_name
from ictal.utils.files import PathLike, hash_file, read_text, write_text
from ictal.utils.parallel import thread_map
from ictal.utils.terminal import format_bytes, format_count, log, progress_bar

_TIMEOUTS_S = (10, 60)  # to connect, and between bytes
_PATIENCE_S = 30 * 60  # how long to wait for a file that does not grow
_FIRST_PATIENCE_S = 40  # shorter while no server has answered yet, as the address or the network is likely at fault
_MAX_BACKOFF_S = 120
_WORTH_WAITING_S = 10  # a preferred server is waited for this long before the next is tried
_MAX_BAD_COPIES = 3
_TRANSIENT = (408, 425, 429)


class _GaveUpError(IctalError):
    """The download was stopped, or an outage lasted too long, so other files are not worth trying either."""


@dataclass(eq=False)
class _Server:
    """One mirror, and when it may be tried again after failing."""

    url: str
    failures: int = 0
    retry_at: float = 0.0

    @property
    def wait_s(self) -> float:
        return max(0.0, self.retry_at - time.monotonic())

    def back_off(self, asked_s: float | None) -> None:
        """Delay the next request: twice as long after each failure, and at least `asked_s` from `Retry-After`."""
        self.failures += 1
        backoff_s = min(_MAX_BACKOFF_S, 0.25 * 2 ** min(self.failures, 10))
        self.retry_at = max(self.retry_at, time.monotonic() + max(backoff_s, asked_s or 0))


def _retry_after(response: requests.Response | None) -> float | None:
    with suppress(InvalidHeader):
        return None if response is None else Retry().get_retry_after(response.raw)
    return None


def _is_final(error: requests.RequestException) -> bool:
    """Return whether asking the same server again would give the same error."""
    if error.response is not None:
        return error.response.status_code < 500 and error.response.status_code not in _TRANSIENT
    return isinstance(error, ValueError | requests.TooManyRedirects)  # a malformed address


def _size(path: Path) -> int:
    return path.stat().st_size if path.exists() else 0


class _Mirrors:
    """Fetches files into `target` from servers that hold the same files, the preferred one first. It is thread-safe."""

    def __init__(self, urls: Sequence[str], target: Path) -> None:
        self.servers = [_Server(url.rstrip("/") + "/") for url in urls]
        self.target = target
        self.stopped = threading.Event()
        self._has_answered = False
        self._local = threading.local()

    @property
    def _session(self) -> requests.Session:
        if not hasattr(self._local, "session"):
            self._local.session = requests.Session()
            self._local.session.headers["Accept-Encoding"] = "identity"  # byte ranges count the file's own bytes
        return self._local.session

    def part_path(self, name: str) -> Path:
        return self.target / f"{name}.part"

    def size(self, name: str) -> int:
        """Return how many bytes of a file are left to fetch, or 0 if no server says."""
        for server in self.servers:
            if server.wait_s:
                continue
            try:
                reply = self._session.head(server.url + quote(name), timeout=_TIMEOUTS_S, allow_redirects=True)
                reply.raise_for_status()
                return max(0, int(reply.headers.get("Content-Length", 0)) - _size(self.part_path(name)))
            except requests.RequestException as error:
                if not _is_final(error) and getattr(error.response, "status_code", 0) != 501:  # HEAD is optional
                    server.back_off(_retry_after(error.response))
            except ValueError:
                continue
        return 0

    def _append(self, server: _Server, name: str, on_bytes: Callable[[int], object]) -> None:
        """Request the bytes that the `.part` file still lacks, and append them."""
        part = self.part_path(name)
        headers = {"Range": f"bytes={_size(part)}-"} if _size(part) else {}
        with self._session.get(server.url + quote(name), headers=headers, stream=True, timeout=_TIMEOUTS_S) as reply:
            self._has_answered = True
            if reply.status_code == 416:  # nothing is left to fetch
                return
            reply.raise_for_status()
            with part.open("ab" if reply.status_code == 206 else "wb") as file:
                for chunk in reply.iter_content(2**16):
                    self._require_running()
                    file.write(chunk)
                    on_bytes(len(chunk))
        server.failures = 0

    def _require_running(self) -> None:
        if self.stopped.is_set():
            raise _GaveUpError("The download was stopped. Run the same command again; it resumes.")

    def _sleep(self, seconds: float, cause: str) -> None:
        """Sleep a second at a time, so that a stop by Ctrl-C takes effect soon."""
        if seconds > _WORTH_WAITING_S:
            log.warning("%s. Trying again in %.0f s.", cause or "The server is busy", seconds)
        for second in range(math.ceil(seconds)):
            self._require_running()
            time.sleep(min(1, seconds - second))

    def fetch(self, name: str, checksum: str | None, on_bytes: Callable[[int], object] = int) -> Path:
        """Download a file to its `.part` file, and return that path once it matches `checksum`.

        `on_bytes` is called with the size of each chunk. A server is dropped after a permanent error, or after three
        copies with a wrong checksum.
        """
        part = self.part_path(name)
        if not part.resolve().is_relative_to(self.target.resolve()):
            raise IctalError(f"{part}: leads outside {self.target} through a link. Remove the link.")
        part.parent.mkdir(parents=True, exist_ok=True)
        servers = list(self.servers)
        bad_copies = Counter[str]()
        most_bytes = _size(part)
        waited_s = 0.0  # since the file last grew
        cause = ""
        again = "Check the connection and run the same command again; it resumes."
        while servers:
            server = min(servers, key=lambda server: max(server.wait_s, _WORTH_WAITING_S))
            waited_s += server.wait_s
            if waited_s > (_PATIENCE_S if self._has_answered else _FIRST_PATIENCE_S):
                cause = cause or f"{server.url}: asks for a long pause"
                raise _GaveUpError(f"{cause}. {again}")
            self._sleep(server.wait_s, cause)
            problem = f"{server.url}{name}: could not be downloaded"
            if checksum is None:  # a resumed download could not be verified
                part.unlink(missing_ok=True)
            try:
                self._append(server, name, on_bytes)
            except requests.RequestException as error:
                reason = type(error).__name__ if error.response is None else f"HTTP {error.response.status_code}"
                cause = f"{problem} ({reason})"
                if _is_final(error):
                    servers.remove(server)
                elif _size(part) > most_bytes:
                    most_bytes = _size(part)
                    waited_s = 0.0
                else:
                    server.back_off(_retry_after(error.response))
                continue
            if checksum in (None, hash_file(part)):
                return part
            part.unlink()
            cause = f"{problem} (its SHA-256 differs from the corpus's list)"
            most_bytes = 0
            bad_copies[server.url] += 1
            if bad_copies[server.url] == _MAX_BAD_COPIES:
                servers.remove(server)
        raise IctalError(f"{cause}. {again}")


_CHECKSUMS = "SHA256SUMS.txt"
_SAFE_NAME = re.compile(r"[\w+ -][\w+. -]*(/[\w+ -][\w+. -]*)*")
# PhysioNet's open mirror is reported to be a hundred times faster than its main site.
HOSTS = ("https://physionet-open.s3.amazonaws.com/", "https://physionet.org/files/")
_MAX_CONNECTIONS = 32


@dataclass(frozen=True)
class Corpus:
    """A public corpus: its title, its folder on PhysioNet, and its licence terms."""

    title: str
    folder: str
    terms: str


CORPORA = {
    "chbmit": Corpus(
        "CHB-MIT Scalp EEG Database 1.0.0",
        "chbmit/1.0.0/",
        "Open Data Commons Attribution License 1.0 (ODC-By). Cite Guttag 2010, Shoeb 2009 and PhysioNet.",
    ),
    "siena": Corpus(
        "Siena Scalp EEG Database 1.0.0",
        "siena-scalp-eeg/1.0.0/",
        "Creative Commons Attribution 4.0 (CC BY 4.0). Cite Detti 2020 and PhysioNet.",
    ),
}


def parse_checksums(text: str, where: object) -> dict[str, str]:
    """Parse a checksum list into each file's SHA-256 by name. A name that could lead out of the folder is refused."""
    checksums = {}
    for line in filter(str.strip, text.split("\n")):
        match = re.fullmatch(r"([0-9a-fA-F]{64})\s+\*?(?:\./)?(.+)", line.strip())
        if not match or not _SAFE_NAME.fullmatch(match[2]):
            raise IctalError(f"{where}: the line {line[:160]!r} is not a checksum and a safe name. Check --url.")
        checksums[match[2]] = match[1].lower()
    return checksums


def _of_patients(names: list[str], patients: Sequence[str], corpus: str) -> list[str]:
    """Keep the files in the folders of `patients`, and the files in no folder. Without `patients`, keep all."""
    if not patients:
        return names
    folders = {name.split("/")[0].lower() for name in names if "/" in name}
    wanted = {patient.lower() for patient in patients}
    unknown = sorted(wanted - folders)
    if unknown:
        raise IctalError(f"{corpus} has no patient '{unknown[0]}'. {suggest_name(unknown[0], folders)}")
    return [name for name in names if "/" not in name or name.split("/")[0].lower() in wanted]


class _Download:
    """The download of one corpus into one folder. Constructing it fetches the list of checksums."""

    def __init__(self, mirrors: _Mirrors, connections: int) -> None:
        self.mirrors = mirrors
        self.target = mirrors.target
        self.connections = connections
        part = mirrors.fetch(_CHECKSUMS, None)
        listing = read_text(part)
        part.unlink()
        self.checksums = parse_checksums(listing, _CHECKSUMS)
        write_text(self.target / _CHECKSUMS, listing)

    def missing(self, names: Sequence[str]) -> list[str]:
        """Return the `names` whose file is absent, or has a wrong checksum."""

        def is_done(name: str) -> bool:
            return (self.target / name).is_file() and hash_file(self.target / name) == self.checksums[name]

        with thread_map(self.connections) as parallel_map:
            done = progress_bar(parallel_map(is_done, names), "checking", total=len(names), delay=2)
            return [name for name, is_here in zip(names, done, strict=True) if not is_here]

    def size(self, names: Sequence[str]) -> int:
        """Return how many bytes of `names` are left to fetch."""
        with thread_map(self.connections) as parallel_map:
            return sum(progress_bar(parallel_map(self.mirrors.size, names), "asking sizes", total=len(names), delay=2))

    def with_seizures(self, names: Sequence[str]) -> list[str]:
        """Drop the EDF files without a seizure, by CHB-MIT's summaries. Its RECORDS-WITH-SEIZURES has an error."""
        summaries = [name for name in names if name.endswith("-summary.txt")]
        self.fetch(self.missing(summaries), 0)
        kept = set()
        for summary in summaries:
            listed = parse_summary(read_text(self.target / summary), self.target / summary)
            kept |= {name for name, seizures in listed.items() if seizures}
        return [name for name in names if not name.endswith(".edf") or Path(name).name in kept]

    def fetch(self, names: Sequence[str], size: int) -> None:
        """Fetch `names` in parallel. A file that fails does not stop the others, and is reported at the end."""
        failed: dict[str, BaseException] = {}
        bar = progress_bar(None, "downloading", total=size or None, unit="B", unit_scale=True, disable=not size)

        def fetch_one(name: str) -> None:
            self.mirrors.fetch(name, self.checksums[name], bar.update).replace(self.target / name)

        pool = ThreadPoolExecutor(self.connections)
        try:
            jobs = {pool.submit(fetch_one, name): name for name in names}
            for job in as_completed(jobs):
                if error := job.exception():
                    if isinstance(error, _GaveUpError) or not isinstance(error, IctalError):
                        raise error
                    failed[jobs[job]] = error
        except BaseException:  # Ctrl-C too must not wait for whole files
            self.mirrors.stopped.set()
            raise
        finally:
            pool.shutdown(cancel_futures=True)
            bar.close()
        if failed:
            first, *others = sorted(failed)
            message = str(failed[first])
            if others:
                message += f" Also failed: {join_some(others)}."
            raise IctalError(message)


def download(
    corpus: str,
    to: PathLike,
    *,
    patients: Sequence[str] = (),
    seizures_only: bool = False,
    url: str | None = None,
    connections: int = 8,
    dry_run: bool = False,
) -> list[Path]:
    """Fetch a public corpus and check each file. A second call resumes, and skips the files that are complete.

    Args:
        corpus: `"chbmit"` or `"siena"`.
        to: The folder to fill.
        patients: Fetch only these patients, such as `"chb01"`; by default all.
        seizures_only: Fetch only the files that hold a seizure.
        url: The corpus's folder on a server of yours, instead of PhysioNet's mirror and main site.
        connections: How many files to fetch at once.
        dry_run: Log the size, and fetch no recording.

    Returns:
        The corpus's files.

    Example:
        >>> files = ictal.download("chbmit", "data/chbmit", patients=["chb01"])  # doctest: +SKIP
    """
    if corpus not in CORPORA:
        raise IctalError(f"There is no corpus '{corpus}' to download. {suggest_name(corpus, CORPORA)}")
    if not 1 <= connections <= _MAX_CONNECTIONS:
        raise IctalError(f"--connections is {connections}. Give 1 to {_MAX_CONNECTIONS}.")
    target = Path(to)
    source = CORPORA[corpus]
    log.info("%s\nLicence: %s", source.title, source.terms)
    urls = [url] if url else [host + source.folder for host in HOSTS]
    job = _Download(_Mirrors(urls, target), connections)
    names = _of_patients(sorted(job.checksums), patients, corpus)
    if seizures_only and corpus == "chbmit":  # every file of Siena has a seizure
        names = job.with_seizures(names)
    wanted = job.missing(names)
    size = job.size(wanted)
    log.info(
        "Size: %s in %s (%d already here)",
        format_bytes(size),
        format_count(len(wanted), "file"),
        len(names) - len(wanted),
    )
    if not dry_run:
        if size > shutil.disk_usage(target).free:
            raise IctalError(f"{target}: has less than {format_bytes(size)} free. Use --patients or --seizures-only.")
        job.fetch(wanted, size)
    return [target / name for name in names]
