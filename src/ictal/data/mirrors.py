"""Files over HTTP from whichever of several servers works, resumed after outages and checked against a hash."""

import math
import threading
import time
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import quote

import requests
from urllib3.exceptions import InvalidHeader
from urllib3.util import Retry

from ictal.core.errors import IctalError
from ictal.core.files import sha256
from ictal.core.terminal import log

_TIMEOUTS_S = (10, 60)  # to connect, and between bytes
_PATIENCE_S = 30 * 60  # of waiting for one file, without a byte
_FIRST_PATIENCE_S = 40  # while no server has ever answered, the address or the network is the likelier fault
_LONGEST_REST_S = 120
_WORTH_WAITING_S = 10  # for a preferred server, before the next is tried
_BAD_COPIES = 3
_TRANSIENT = (408, 425, 429)


class GaveUpError(IctalError):
    """An outage outlasted our patience, so other files are not worth trying either."""


@dataclass(eq=False)
class _Server:
    """One mirror, and how long it is left alone after failing."""

    url: str
    failures: int = 0
    rests_until: float = 0.0

    @property
    def wait_s(self) -> float:
        return max(0.0, self.rests_until - time.monotonic())

    def rest(self, asked_s: float | None) -> None:
        """Twice as long after each failure, or as long as the server has asked."""
        self.failures += 1
        own_s = min(_LONGEST_REST_S, 0.25 * 2 ** min(self.failures, 10))
        self.rests_until = max(self.rests_until, time.monotonic() + max(own_s, asked_s or 0))


def _retry_after(response: requests.Response | None) -> float | None:
    with suppress(InvalidHeader):
        return None if response is None else Retry().get_retry_after(response.raw)
    return None


def _is_final(error: requests.RequestException) -> bool:
    """Whether asking this server again would give the same."""
    if error.response is not None:
        return error.response.status_code < 500 and error.response.status_code not in _TRANSIENT
    return isinstance(error, ValueError | requests.TooManyRedirects)  # a malformed address


def _size(path: Path) -> int:
    return path.stat().st_size if path.exists() else 0


class Mirrors:
    """Servers of the same files, the preferred one first. Any number of threads may fetch at once."""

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

    def part_of(self, name: str) -> Path:
        return self.target / f"{name}.part"

    def size(self, name: str) -> int:
        """What is left to fetch, or 0 where no server says."""
        for server in self.servers:
            if server.wait_s:
                continue
            try:
                reply = self._session.head(server.url + quote(name), timeout=_TIMEOUTS_S, allow_redirects=True)
                reply.raise_for_status()
                return max(0, int(reply.headers.get("Content-Length", 0)) - _size(self.part_of(name)))
            except requests.RequestException as error:
                if not _is_final(error) and getattr(error.response, "status_code", 0) != 501:  # HEAD is optional
                    server.rest(_retry_after(error.response))
            except ValueError:
                continue
        return 0

    def _append(self, server: _Server, name: str, on_bytes: Callable[[int], object]) -> None:
        """One request for what the `.part` file still lacks."""
        part = self.part_of(name)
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
            raise GaveUpError("The download was stopped. Run the same command again; it resumes.")

    def _sleep(self, seconds: float, cause: str) -> None:
        """In short naps, so that Ctrl-C is heard."""
        if seconds > _WORTH_WAITING_S:
            log.warning("%s. Trying again in %.0f s.", cause or "The server is busy", seconds)
        for second in range(math.ceil(seconds)):
            self._require_running()
            time.sleep(min(1, seconds - second))

    def fetch(self, name: str, checksum: str | None, on_bytes: Callable[[int], object] = int) -> Path:
        """Download to a `.part` file, which later attempts resume, and return it once it is right."""
        part = self.part_of(name)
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
                raise GaveUpError(f"{cause}. {again}")
            self._sleep(server.wait_s, cause)
            problem = f"{server.url}{name}: could not be downloaded"
            if checksum is None:  # nothing could tell whether two halves belong together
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
                    server.rest(_retry_after(error.response))
                continue
            if checksum in (None, sha256(part)):
                return part
            part.unlink()
            cause = f"{problem} (its SHA-256 differs from the corpus's list)"
            most_bytes = 0
            bad_copies[server.url] += 1
            if bad_copies[server.url] == _BAD_COPIES:
                servers.remove(server)
        raise IctalError(f"{cause}. {again}")
