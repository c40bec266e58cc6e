"""`ictal download`: the public corpora, checked against their own checksums."""

import re
import shutil
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from dataclasses import dataclass
from pathlib import Path

from ictal.core.errors import IctalError, some, suggest
from ictal.core.files import PathLike, read_text, sha256, write_text
from ictal.core.terminal import counted, format_bytes, log, progress
from ictal.core.threads import in_parallel
from ictal.data.chbmit import parse_summary
from ictal.data.mirrors import GaveUpError, Mirrors

_CHECKSUMS = "SHA256SUMS.txt"
_SAFE_NAME = re.compile(r"[\w+ -][\w+. -]*(/[\w+ -][\w+. -]*)*")
# PhysioNet's open mirror is reported to be a hundred times faster than its main site.
HOSTS = ("https://physionet-open.s3.amazonaws.com/", "https://physionet.org/files/")
_MOST_CONNECTIONS = 32


@dataclass(frozen=True)
class Corpus:
    """A public corpus, with its folder on PhysioNet."""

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
    """Each file's SHA-256, by its name. A name that could lead out of the folder is refused."""
    checksums = {}
    for line in filter(str.strip, text.split("\n")):
        match = re.fullmatch(r"([0-9a-fA-F]{64})\s+\*?(?:\./)?(.+)", line.strip())
        if not match or not _SAFE_NAME.fullmatch(match[2]):
            raise IctalError(f"{where}: the line {line[:160]!r} is not a checksum and a safe name. Check --url.")
        checksums[match[2]] = match[1].lower()
    return checksums


def _of_patients(names: list[str], patients: Sequence[str], corpus: str) -> list[str]:
    """The files in these patients' folders, and those that are in no folder."""
    if not patients:
        return names
    folders = {name.split("/")[0].lower() for name in names if "/" in name}
    wanted = {patient.lower() for patient in patients}
    unknown = sorted(wanted - folders)
    if unknown:
        raise IctalError(f"{corpus} has no patient '{unknown[0]}'. {suggest(unknown[0], folders)}")
    return [name for name in names if "/" not in name or name.split("/")[0].lower() in wanted]


class _Download:
    """One corpus into one folder. It starts by fetching the list of checksums."""

    def __init__(self, mirrors: Mirrors, connections: int) -> None:
        self.mirrors = mirrors
        self.target = mirrors.target
        self.connections = connections
        part = mirrors.fetch(_CHECKSUMS, None)
        listing = read_text(part)
        part.unlink()
        self.checksums = parse_checksums(listing, _CHECKSUMS)
        write_text(self.target / _CHECKSUMS, listing)

    def missing(self, names: Sequence[str]) -> list[str]:
        """Those that are not here, or not whole."""

        def is_done(name: str) -> bool:
            return (self.target / name).is_file() and sha256(self.target / name) == self.checksums[name]

        done = progress(in_parallel(is_done, names, self.connections), "checking", total=len(names), delay=2)
        return [name for name, is_here in zip(names, done, strict=True) if not is_here]

    def size(self, names: Sequence[str]) -> int:
        """In bytes, of what is left to fetch."""
        sizes = in_parallel(self.mirrors.size, names, self.connections)
        return sum(progress(sizes, "asking sizes", total=len(names), delay=2))

    def with_seizures(self, names: Sequence[str]) -> list[str]:
        """By CHB-MIT's summaries, because its RECORDS-WITH-SEIZURES names a wrong file."""
        summaries = [name for name in names if name.endswith("-summary.txt")]
        self.fetch(self.missing(summaries), 0)
        kept = set()
        for summary in summaries:
            listed = parse_summary(read_text(self.target / summary), self.target / summary)
            kept |= {name for name, seizures in listed.items() if seizures}
        return [name for name in names if not name.endswith(".edf") or Path(name).name in kept]

    def fetch(self, names: Sequence[str], size: int) -> None:
        """A file that no server has right does not stop the others."""
        failed: dict[str, BaseException] = {}
        bar = progress(None, "downloading", total=size or None, unit="B", unit_scale=True, disable=not size)

        def fetch_one(name: str) -> None:
            self.mirrors.fetch(name, self.checksums[name], bar.update).replace(self.target / name)

        pool = ThreadPoolExecutor(self.connections)
        try:
            jobs = {pool.submit(fetch_one, name): name for name in names}
            for job in as_completed(jobs):
                if error := job.exception():
                    if isinstance(error, GaveUpError) or not isinstance(error, IctalError):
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
                message += f" Also failed: {some(others)}."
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
    """Fetch a public corpus and check each file. A second call resumes, and skips what is right.

    Args:
        corpus: `"chbmit"` or `"siena"`.
        to: The folder to fill.
        patients: Only these, such as `"chb01"`; by default all.
        seizures_only: Only the files that hold a seizure.
        url: The corpus's folder on a server of yours, instead of PhysioNet's mirror and main site.
        connections: How many files to fetch at once.
        dry_run: Say the size, and fetch no recording.

    Returns:
        The corpus's files.

    Example:
        >>> files = ictal.download("chbmit", "data/chbmit", patients=["chb01"])  # doctest: +SKIP
    """
    if corpus not in CORPORA:
        raise IctalError(f"There is no corpus '{corpus}' to download. {suggest(corpus, CORPORA)}")
    if not 1 <= connections <= _MOST_CONNECTIONS:
        raise IctalError(f"--connections is {connections}. Give 1 to {_MOST_CONNECTIONS}.")
    target = Path(to)
    source = CORPORA[corpus]
    log.info("%s\nLicence: %s", source.title, source.terms)
    urls = [url] if url else [host + source.folder for host in HOSTS]
    job = _Download(Mirrors(urls, target), connections)
    names = _of_patients(sorted(job.checksums), patients, corpus)
    if seizures_only and corpus == "chbmit":  # every file of Siena has a seizure
        names = job.with_seizures(names)
    wanted = job.missing(names)
    size = job.size(wanted)
    log.info(
        "Size: %s in %s (%d already here)", format_bytes(size), counted(len(wanted), "file"), len(names) - len(wanted)
    )
    if not dry_run:
        if size > shutil.disk_usage(target).free:
            raise IctalError(f"{target}: has less than {format_bytes(size)} free. Use --patients or --seizures-only.")
        job.fetch(wanted, size)
    return [target / name for name in names]
