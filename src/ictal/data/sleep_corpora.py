"""Recordings with hypnograms: Sleep-EDF, DREAMS, or any recording with a text file of stages."""

import re
from functools import cached_property
from pathlib import Path

from ictal.core.errors import IctalError
from ictal.core.files import read_text
from ictal.data.layout import Layout
from ictal.data.opening import open_source, read_column
from ictal.data.recording import Recording
from ictal.data.source import ArraySource, Event

_HYPNOGRAM = re.compile(r"[ _.-]*hypnogram[ _.-]*", re.IGNORECASE)
_SLEEP_EDF = re.compile(r"S[CT]\d{4}[A-Z]", re.IGNORECASE)
_EXCERPT = re.compile(r"excerpt\d+\.txt(\.gz)?", re.IGNORECASE)
_DREAMS_STAGES = {"5": "W", "4": "R", "3": "S1", "2": "S2", "1": "S3", "0": "S4"}
_DREAMS_EPOCH_S = 5.0


def stage_name(text: str) -> str:
    """`Sleep stage 2` and `N2` give `S2`. Bare numbers stay, because their meaning differs by corpus."""
    name = text.strip().upper()
    numbered = re.fullmatch(r"(?:SLEEP STAGE |STAGE |[NS])N?([1-4])", name)
    if numbered:
        return f"S{numbered[1]}"
    name = name.removeprefix("SLEEP STAGE ")
    return {"WAKE": "W", "REM": "R"}.get(name, name)


def _key(path: Path) -> tuple[Path, str]:
    """What a recording and its hypnogram have in common."""
    stem = _HYPNOGRAM.sub("", Path(path.name.removesuffix(".gz")).stem).lower()
    if _SLEEP_EDF.match(stem):
        return path.parent, stem[:7]
    return path.parent, re.sub(r"[ _-]psg$", "", stem)


def _read_codes(path: Path) -> list[str]:
    """A text hypnogram's stages, as it spells them."""
    lines = [line.strip() for line in read_text(path).split("\n")]
    codes = [line for line in lines if line and not line.startswith(("[", "#"))]
    if not codes:
        raise IctalError(f"{path}: holds no stage. Write one stage per line.")
    return codes


class Sleep(Layout):
    """Recordings that each have a file with `hypnogram` in its name beside them."""

    name = "sleep recordings"

    @cached_property
    def _hypnograms(self) -> dict[tuple[Path, str], Path]:
        named = (path for path in self.files if _HYPNOGRAM.search(path.name))
        return {_key(path): path for path in named if path.suffix.lower() in (".edf", ".txt")}

    def matches(self) -> bool:
        return any(_key(path) in self._hypnograms for path in self.recording_files())

    def recording_files(self) -> list[Path]:
        found = [path for path in super().recording_files() if not _HYPNOGRAM.search(path.name)]
        taken = set(map(_key, found))
        return found + [p for p in self.files if _EXCERPT.fullmatch(p.name) and _key(p) not in taken]

    def open(self, path: Path) -> Recording:
        if _EXCERPT.fullmatch(path.name):
            return self._read_excerpt(path, self._hypnograms.get(_key(path)))
        return super().open(path)

    def patient_of(self, path: Path) -> str | None:
        if _SLEEP_EDF.match(path.name):  # its sixth character is the night
            return path.name[:5]
        return _key(path)[1] if path.name.lower().startswith("excerpt") else None

    def label(self, recording: Recording, path: Path) -> None:
        hypnogram = self._hypnograms.get(_key(path))
        is_dreams = path.name.lower().startswith("excerpt")
        if hypnogram and hypnogram.suffix.lower() == ".edf":
            source = open_source(hypnogram)
            recording.stages = [event._replace(label=stage_name(event.label)) for event in source.annotations()]
        elif hypnogram:
            codes = _read_codes(hypnogram)
            epoch = _DREAMS_EPOCH_S if is_dreams else self.options.epoch_s
            if abs(len(codes) * epoch - recording.duration_s) > max(2 * epoch, 0.1 * recording.duration_s):
                raise IctalError(
                    f"{hypnogram}: {len(codes)} stages of {epoch:g} s do not fit a recording of "
                    f"{recording.duration_s:g} s. Set --data.epoch_s."
                )
            names = [_DREAMS_STAGES.get(code, code) if is_dreams else stage_name(code) for code in codes]
            recording.stages = [Event(i * epoch, (i + 1) * epoch, name) for i, name in enumerate(names)]

    def _read_excerpt(self, path: Path, hypnogram: Path | None) -> Recording:
        """One of DREAMS's text files of one channel."""
        if hypnogram is None:
            raise IctalError(f"{path}: its rate follows from its hypnogram, which is missing. Put it beside it.")
        label, samples = read_column(path)
        sfreq = round(len(samples) / (len(_read_codes(hypnogram)) * _DREAMS_EPOCH_S))
        source = ArraySource(samples, sfreq, [label or "EEG single"])
        source.files = [path]
        return Recording(source, self.name_of(path), has_montage=False)
