"""`ictal download`: the public corpora, checked against their own checksums."""

import re
import shutil
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import quote

import requests

from ictal.base.errors import IctalError, some, suggest
from ictal.base.files import PathLike, read_text, sha256, write_text
from ictal.base.terminal import log, progress
from ictal.corpora.layouts.chbmit import parse_summary

_CHECKSUMS = "SHA256SUMS.txt"
_SAFE_NAME = re.compile(r"[\w+ -][\w+. -]*(/[\w+ -][\w+. -]*)*")
_ATTEMPTS = 6
_TIMEOUT_S = 60


@dataclass(frozen=True)
class Corpus:
    title: str
    url: str
    terms: str


CORPORA = {
    "chbmit": Corpus(
        "CHB-MIT Scalp EEG Database 1.0.0",
        "https://physionet.org/files/chbmit/1.0.0/",
        "Open Data Commons Attribution License 1.0 (ODC-By). Cite Guttag 2010, Shoeb 2009 and PhysioNet.",
    ),
    "siena": Corpus(
        "Siena Scalp EEG Database 1.0.0",
        "https://physionet.org/files/siena-scalp-eeg/1.0.0/",
        "Creative Commons Attribution 4.0 (CC BY 4.0). Cite Detti 2020 and PhysioNet.",
    ),
}


class _Server:
    def __init__(self, url: str, target: Path) -> None:
        self.url, self.target = url.rstrip("/") + "/", target
        self.session = requests.Session()
        self.session.headers["Accept-Encoding"] = "identity"  # byte ranges must count the file's own bytes

    def size(self, name: str) -> int:
        try:
            response = self.session.head(self.url + quote(name), timeout=_TIMEOUT_S, allow_redirects=True)
            return int(response.headers.get("Content-Length", 0)) if response.ok else 0
        except (requests.RequestException, ValueError):
            return 0

    def fetch(self, name: str, checksum: str | None, bar: Any = None) -> Path:
        """Download to a `.part` file, which later attempts resume, and return it once it is right."""
        part = self.target / f"{name}.part"
        if not part.resolve().is_relative_to(self.target.resolve()):
            raise IctalError(f"{part}: leads outside {self.target} through a link. Remove the link.")
        part.parent.mkdir(parents=True, exist_ok=True)
        failures, cause = 0, ""
        while failures < _ATTEMPTS:
            before = part.stat().st_size if part.exists() else 0
            try:
                self._append(name, part, before, bar)
                if checksum in (None, sha256(part)):
                    return part
                part.unlink()
                cause = "its SHA-256 differs from the corpus's list"
            except requests.RequestException as error:
                status = error.response.status_code if error.response is not None else None
                cause = f"HTTP {status}" if status else type(error).__name__
                if status in (401, 403, 404):
                    break
                if part.exists() and part.stat().st_size > before:
                    continue
            time.sleep(0.1 * 2**failures)
            failures += 1
        raise IctalError(
            f"{self.url}{name}: could not be downloaded ({cause}). Check the connection and run the same "
            "command again; it resumes."
        )

    def _append(self, name: str, part: Path, offset: int, bar: Any) -> None:
        headers = {"Range": f"bytes={offset}-"} if offset else {}
        with self.session.get(self.url + quote(name), headers=headers, stream=True, timeout=_TIMEOUT_S) as reply:
            if reply.status_code == 416:  # nothing is left to fetch
                return
            reply.raise_for_status()
            with part.open("ab" if reply.status_code == 206 else "wb") as file:
                for chunk in reply.iter_content(2**16):
                    file.write(chunk)
                    if bar is not None:
                        bar.update(len(chunk))


def parse_checksums(text: str, where: object) -> dict[str, str]:
    checksums = {}
    for line in filter(str.strip, text.split("\n")):
        match = re.fullmatch(r"([0-9a-fA-F]{64})\s+\*?(?:\./)?(.+)", line.strip())
        if not match or not _SAFE_NAME.fullmatch(match[2]):
            raise IctalError(f"{where}: the line {line[:160]!r} is not a checksum and a safe name. Check --url.")
        checksums[match[2]] = match[1].lower()
    return checksums


def _of_patients(names: list[str], patients: Sequence[str], corpus: str) -> list[str]:
    folders = {name.split("/")[0].lower() for name in names if "/" in name}
    wanted = {patient.lower() for patient in patients}
    for patient in sorted(wanted - folders):
        raise IctalError(f"{corpus} has no patient '{patient}'. {suggest(patient, folders)}")
    return [name for name in names if not wanted or "/" not in name or name.split("/")[0].lower() in wanted]


def download(
    corpus: str,
    to: PathLike,
    *,
    patients: Sequence[str] = (),
    seizures_only: bool = False,
    url: str | None = None,
    dry_run: bool = False,
) -> list[Path]:
    """Fetch `chbmit` or `siena` into `to` and return its files. `url` names a mirror."""
    if corpus not in CORPORA:
        raise IctalError(f"There is no corpus '{corpus}' to download. {suggest(corpus, CORPORA)}")
    target, about = Path(to), CORPORA[corpus]
    server = _Server(url or about.url, target)
    log.info("%s\nLicence: %s", about.title, about.terms)
    (target / f"{_CHECKSUMS}.part").unlink(missing_ok=True)
    part = server.fetch(_CHECKSUMS, None)
    listing = read_text(part)
    part.unlink()
    checksums = parse_checksums(listing, server.url + _CHECKSUMS)
    write_text(target / _CHECKSUMS, listing)
    names = _of_patients(sorted(checksums), patients, corpus)

    def is_done(name: str) -> bool:
        return (target / name).is_file() and sha256(target / name) == checksums[name]

    if seizures_only and corpus == "chbmit":  # every file of Siena has a seizure
        keep = set()
        for summary in (name for name in names if name.endswith("-summary.txt")):
            if not is_done(summary):
                server.fetch(summary, checksums[summary]).replace(target / summary)
            # The summaries decide, because RECORDS-WITH-SEIZURES names a wrong file.
            listed = parse_summary(read_text(target / summary), target / summary)
            keep |= {name for name, seizures in listed.items() if seizures}
        names = [name for name in names if not name.endswith(".edf") or Path(name).name in keep]
    wanted = [name for name in progress(names, "checking", unit="file", delay=2) if not is_done(name)]
    parts = [target / f"{name}.part" for name in wanted]
    size = sum(server.size(name) for name in progress(wanted, "asking sizes", unit="file", delay=2))
    size = max(0, size - sum(part.stat().st_size for part in parts if part.exists()))
    log.info(
        "Size: %s MB in %d files (%d already here)",
        f"{size / 1e6:,.1f}",
        len(wanted),
        len(names) - len(wanted),
    )
    if dry_run:
        return [target / name for name in names]
    if size > shutil.disk_usage(target).free:
        raise IctalError(f"{target}: has less than {size / 1e9:.1f} GB free. Use --patients or --seizures-only.")
    failed = []
    with progress(None, "downloading", total=size or None, unit="B", unit_scale=True) as bar:
        for name in wanted:
            try:
                server.fetch(name, checksums[name], bar).replace(target / name)
            except IctalError as error:
                failed.append((name, error))
                if len(failed) == 3:
                    break
    if failed:
        others = f" Also failed: {some(name for name, _ in failed[1:])}." if failed[1:] else ""
        raise IctalError(f"{failed[0][1]}{others}")
    return [target / name for name in names]
