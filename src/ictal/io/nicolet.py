"""A reader for Nicolet's exports and the EPILEPSIAE corpus: a `.data` file of samples, and a `.head` text file."""

from pathlib import Path

from ictal.io.mne_source import MneSource, read_with_companions
from ictal.io.source import find_companion
from ictal.utils.errors import IctalError
from ictal.utils.files import read_text

_SAMPLE_BYTES = 2  # the only size that MNE reads


class NicoletSource(MneSource):
    """A `.data` file, with the `.head` file beside it."""

    def __init__(self, path: Path) -> None:
        header_file = find_companion(path, ".head") or path.with_suffix(".head")
        raw, messages = read_with_companions(path, ".data", {".head": header_file})
        super().__init__(raw, path, messages)
        self.files.append(header_file)
        header = dict(line.split("=", 1) for line in read_text(header_file).split("\n") if "=" in line)
        self.patient_code = header.get("pat_id", "").strip()

    def _require_whole(self, path: Path) -> None:
        expected = int(self.raw.n_times) * len(self.raw.ch_names) * _SAMPLE_BYTES
        if path.stat().st_size != expected:
            raise IctalError(
                f"{path}: has {path.stat().st_size:,} bytes, but the samples that its .head file lists take "
                f"{expected:,} at 16 bits each. Copy it again, or export it as EDF+."
            )
