"""The layout of recordings with hypnograms: Sleep-EDF, DREAMS, or any recording with a text file of sleep stages.

A hypnogram becomes the recording's `stages`. It says nothing about seizures: outside those two corpora, they come from
tables, events files and notes, as in any other folder.
"""

import re
from functools import cached_property
from pathlib import Path

from ictal.data.labels.annotations import Labels
from ictal.data.recording import Recording
from ictal.datasets.layout import CustomLayout, absolute_path
from ictal.io.formats import open_source, read_column
from ictal.io.source import ArraySource, Event
from ictal.utils.errors import IctalError
from ictal.utils.files import read_text

_HYPNOGRAM = re.compile(r"[ _.-]*hypnogram[ _.-]*", re.IGNORECASE)
_SLEEP_EDF = re.compile(r"S[CT]\d{4}[A-Z]", re.IGNORECASE)
_EXCERPT = re.compile(r"excerpt\d+\.txt(\.gz)?", re.IGNORECASE)
_DREAMS_STAGES = {"5": "W", "4": "R", "3": "S1", "2": "S2", "1": "S3", "0": "S4"}
_DREAMS_EPOCH_S = 5.0


def _stage_name(text: str) -> str:
    """Normalise a stage: `Sleep stage 2` and `N2` give `S2`. A bare number is kept, as corpora number differently."""
    name = text.strip().upper()
    numbered = re.fullmatch(r"(?:SLEEP STAGE |STAGE |[NS])N?([1-4])", name)
    if numbered:
        return f"S{numbered[1]}"
    name = name.removeprefix("SLEEP STAGE ")
    return {"WAKE": "W", "REM": "R"}.get(name, name)


def _pairing_key(path: Path) -> tuple[Path, str]:
    """Return the folder and the part of the name that a recording shares with its hypnogram."""
    stem = _HYPNOGRAM.sub("", Path(path.name.removesuffix(".gz")).stem).lower()
    if _SLEEP_EDF.match(stem):
        return path.parent, stem[:7]
    return path.parent, re.sub(r"[ _-]psg$", "", stem)


def _is_dreams(path: Path) -> bool:
    return path.name.lower().startswith("excerpt")


def _read_codes(path: Path) -> list[str]:
    """Read a text hypnogram's stages as they are written, one for each epoch."""
    lines = [line.strip() for line in read_text(path).split("\n")]
    codes = [line for line in lines if line and not line.startswith(("[", "#"))]
    if not codes:
        raise IctalError(f"{path}: holds no stage. Write one stage per line.")
    return codes


class Sleep(CustomLayout):
    """Recordings that each have a file with `hypnogram` in its name beside them."""

    name = "sleep recordings"

    @cached_property
    def _hypnograms(self) -> dict[tuple[Path, str], Path]:
        named = (path for path in self.files if _HYPNOGRAM.search(path.name))
        return {_pairing_key(path): path for path in named if path.suffix.lower() in (".edf", ".txt")}

    @cached_property
    def heeds_unread_files(self) -> bool:  # type: ignore[override]
        """Whether any recording is the user's own. The other files of Sleep-EDF and DREAMS list no seizures."""
        return not all(_SLEEP_EDF.match(path.name) or _is_dreams(path) for path in self.recording_files())

    def matches(self) -> bool:
        return any(_pairing_key(path) in self._hypnograms for path in self.recording_files())

    def recording_files(self) -> list[Path]:
        found = [path for path in super().recording_files() if not _HYPNOGRAM.search(path.name)]
        taken = set(map(_pairing_key, found))
        excerpts = [path for path in self.files if _EXCERPT.fullmatch(path.name)]
        return found + [path for path in excerpts if _pairing_key(path) not in taken]

    def open(self, path: Path) -> Recording:
        if _EXCERPT.fullmatch(path.name):
            return self._read_excerpt(path, self._hypnograms.get(_pairing_key(path)))
        return super().open(path)

    def patient_of(self, path: Path) -> str | None:
        if _SLEEP_EDF.match(path.name):  # its sixth character is the night
            return path.name[:5]
        return _pairing_key(path)[1] if _is_dreams(path) else super().patient_of(path)

    def read_labels(self, recording: Recording, path: Path) -> Labels:
        hypnogram = self._hypnograms.get(_pairing_key(path))
        is_dreams = _is_dreams(path)
        if hypnogram:
            self.used_annotations.add(absolute_path(hypnogram))
        if hypnogram and hypnogram.suffix.lower() == ".edf":
            source = open_source(hypnogram)
            recording.stages = [event._replace(label=_stage_name(event.label)) for event in source.annotations()]
        elif hypnogram:
            codes = _read_codes(hypnogram)
            epoch = _DREAMS_EPOCH_S if is_dreams else self.options.epoch_s
            if abs(len(codes) * epoch - recording.duration_s) > max(2 * epoch, 0.1 * recording.duration_s):
                raise IctalError(
                    f"{hypnogram}: {len(codes)} stages of {epoch:g} s do not fit a recording of "
                    f"{recording.duration_s:g} s. Set --data.epoch_s."
                )
            names = [_DREAMS_STAGES.get(code, code) if is_dreams else _stage_name(code) for code in codes]
            recording.stages = [Event(index * epoch, (index + 1) * epoch, name) for index, name in enumerate(names)]
        return super().read_labels(recording, path) if self.heeds_unread_files else Labels()

    def _read_excerpt(self, path: Path, hypnogram: Path | None) -> Recording:
        """Read one of DREAMS's single-channel text files, whose rate follows from the hypnogram's length."""
        if hypnogram is None:
            raise IctalError(f"{path}: its rate follows from its hypnogram, which is missing. Put it beside it.")
        label, samples = read_column(path)
        sfreq = round(len(samples) / (len(_read_codes(hypnogram)) * _DREAMS_EPOCH_S))
        source = ArraySource(samples, sfreq, [label or "EEG single"], [path])
        return Recording(source, self.name_of(path), has_montage=False)
