"""Corpora of single-channel clips without patient identity: Bonn and Hauz Khas."""

import re
from abc import abstractmethod
from pathlib import Path

import numpy as np

from ictal.base.errors import IctalError
from ictal.corpora.layouts.layout import Layout
from ictal.formats.opening import read_column
from ictal.formats.source import ArraySource, Event
from ictal.recordings.recording import Recording


class _Clips(Layout):
    """Files whose names fit `pattern`, each all of one class."""

    pattern: re.Pattern[str]

    def matches(self) -> bool:
        return bool(self.recording_files()) and not super().recording_files()

    def recording_files(self) -> list[Path]:
        return [path for path in self.files if self.pattern.fullmatch(path.name)]

    def clip(self, path: Path, samples: np.ndarray, sfreq: float) -> Recording:
        source = ArraySource(samples, sfreq, ["EEG single"])
        source.files = [path]
        return Recording(source, self.name_of(path), has_montage=False)

    @abstractmethod
    def class_of(self, path: Path) -> str: ...

    def patient_of(self, recording: Recording, path: Path) -> None:
        """These corpora do not say."""

    def label(self, recording: Recording, path: Path) -> None:
        recording.attributes = {"class": self.class_of(path)}
        is_seizure = self.class_of(path) in ("S", "ictal")
        recording.seizures = [Event(0.0, recording.duration_s)] if is_seizure else []


class Bonn(_Clips):
    """Text files of 4,097 samples, named by their set (Andrzejak et al. 2001)."""

    name = "Bonn"
    pattern = re.compile(r"[ZONFS]\d{3}\.txt", re.IGNORECASE)

    def open(self, path: Path) -> Recording:
        return self.clip(path, read_column(path)[1], 173.61)

    def class_of(self, path: Path) -> str:
        return path.name[0].upper()


class HauzKhas(_Clips):
    """MAT files of 1,024 samples, named by their stage (Swami et al. 2016)."""

    name = "Hauz Khas"
    pattern = re.compile(r"(inter|pre)?ictal\d+\.mat", re.IGNORECASE)

    def open(self, path: Path) -> Recording:
        from scipy.io import loadmat

        try:
            (samples,) = (value for name, value in loadmat(path).items() if not name.startswith("__"))
            samples = np.asarray(samples, dtype=np.float64).ravel()
        except Exception as error:  # SciPy raises many types
            raise IctalError(f"{path}: is not a MAT file of one signal ({error}). Restore it.") from error
        return self.clip(path, samples, 200.0)

    def class_of(self, path: Path) -> str:
        return path.stem.lower().rstrip("0123456789")
