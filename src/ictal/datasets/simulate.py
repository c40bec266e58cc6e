"""Simulates EEG with seizures, and writes a cohort as BIDS and EDF files. It is for demos and tests, not for claims.

The background is spatially mixed pink noise with a posterior alpha rhythm, blinks, muscle and rhythmic bursts that
mimic seizures. A seizure is a rhythm that grows, slows and spreads from the patient's focus.
"""

from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path

import edfio
import numpy as np
from scipy import fft

from ictal.data.labels.events_tsv import events_path, write_events
from ictal.data.montage import ELECTRODE_POSITIONS
from ictal.io.source import Event
from ictal.utils.errors import IctalError
from ictal.utils.files import PathLike, atomic_write, write_json, write_text
from ictal.utils.terminal import progress_bar

_XY = np.array(list(ELECTRODE_POSITIONS.values()))
_RANGE_UV = (-3000, 3000)
_FIRST_START = datetime(2000, 1, 1, 8)


@dataclass(frozen=True)
class SimulatedPatient:
    """The parameters that stay the same across one simulated patient's recordings."""

    background_uv: float
    slope: float  # the background's amplitude falls as 1 / f ** slope
    alpha_hz: float
    focus: np.ndarray  # (x, y), as in `ELECTRODE_POSITIONS`
    seizure_hz: float
    seizure_gain: float  # relative to `background_uv`
    spikiness: float  # the amplitude of each of a seizure's harmonics, relative to the previous

    @classmethod
    def draw(cls, rng: np.random.Generator) -> "SimulatedPatient":
        """Draw a random patient."""
        return cls(
            background_uv=rng.uniform(12, 35),
            slope=rng.uniform(0.6, 1.0),
            alpha_hz=rng.uniform(8, 11.5),
            focus=_XY[rng.integers(len(_XY))],
            seizure_hz=rng.uniform(4.5, 12),
            seizure_gain=rng.uniform(1.2, 3.0),
            spikiness=rng.uniform(0.1, 0.6),
        )


def _field(centre: np.ndarray | tuple[float, float], width: float) -> np.ndarray:
    """Return each electrode's weight `[electrodes, 1]` for a Gaussian source at `centre`."""
    return np.exp(-((_XY - centre) ** 2).sum(axis=1, keepdims=True) / (2 * width**2))


def _noise(rng: np.random.Generator, rows: int, n_times: int, spectrum: np.ndarray) -> np.ndarray:
    """Draw noise `[rows, n_times]` with the amplitude `spectrum` and a standard deviation of 1."""
    white = rng.standard_normal((rows, len(spectrum), 2), dtype=np.float32).view(np.complex64)[..., 0]
    noise = fft.irfft(white * spectrum.astype(np.float32), n_times)
    size = noise.std(axis=1, keepdims=True)
    return np.divide(noise, size, out=np.zeros_like(noise), where=size > 0)  # a short signal may hold none of it


def _add_artefacts(eeg: np.ndarray, patient: SimulatedPatient, sfreq: float, rng: np.random.Generator) -> None:
    """Add blinks, muscle and rhythmic bursts to `[electrodes, samples]` in place."""
    n_times = eeg.shape[1]

    def bursts(per_minute: float, shortest_s: float, longest_s: float) -> list[tuple[slice, np.ndarray]]:
        """Draw bursts at random times, and return each burst's samples and envelope."""
        count = rng.poisson(per_minute * n_times / sfreq / 60)
        drawn = []
        for length_s in rng.uniform(shortest_s, longest_s, count):
            length = int(length_s * sfreq)
            if length < n_times:
                first = rng.integers(n_times - length)
                drawn.append((slice(first, first + length), np.hanning(length)))
        return drawn

    for span, shape in bursts(8, 0.25, 0.45):  # blinks
        eeg[:, span] += rng.uniform(60, 180) * _field((0, 1.1), 0.45) * shape
    for span, shape in bursts(2, 0.5, 4):  # muscle
        hiss = np.diff(rng.standard_normal((len(eeg), len(shape) + 1)))
        eeg[:, span] += rng.uniform(10, 45) * _field((rng.choice([-1, 1]), 0.2), 0.4) * hiss * shape
    for span, shape in bursts(0.8, 3, 9):  # rhythms that are no seizure
        hertz = rng.uniform(2.5, 9)
        wave = np.sin(2 * np.pi * hertz * np.arange(len(shape)) / sfreq)
        size_uv = patient.background_uv * rng.uniform(1, 2.5)
        eeg[:, span] += size_uv * _field(rng.choice(_XY), 0.5) * wave * shape


def _seizure(patient: SimulatedPatient, n_times: int, sfreq: float, rng: np.random.Generator) -> np.ndarray:
    """Draw a seizure `[electrodes, n_times]` in µV, which starts small and fast, then grows, slows and spreads."""
    course = np.linspace(0, 1, n_times)
    hertz = patient.seizure_hz * rng.uniform(0.85, 1.15) * (1 - 0.6 * course)
    jitter = np.cumsum(rng.normal(0, 1.2 / sfreq**0.5, n_times))
    phase = 2 * np.pi * np.cumsum(hertz) / sfreq + jitter
    wave = sum(patient.spikiness**k * np.cos((k + 1) * phase) for k in range(4))
    growth = np.interp(course, [0, 0.1, 0.6, 0.95, 1], [0.3, 0.6, 1, 0.9, 0.2])
    spread = _field(patient.focus, 0.3) + course * 0.6 * _field(patient.focus, 0.7)
    return patient.background_uv * patient.seizure_gain * spread * growth * wave


def simulate_eeg(
    patient: SimulatedPatient,
    duration_s: int,
    seizures: list[Event],
    rng: np.random.Generator,
    sfreq: int = 256,
    preictal_s: float = 0,
) -> np.ndarray:
    """Simulate referential EEG in microvolts, `[19 electrodes, samples]`, in the order of `ELECTRODE_POSITIONS`.

    Fast activity builds up for `preictal_s` before each of `seizures`.
    """
    n_times = duration_s * sfreq
    freqs = np.fft.rfftfreq(n_times, 1 / sfreq)
    pink = (freqs > 0.3) / np.maximum(freqs, 1) ** patient.slope
    mixing = np.concatenate([_field(position, 0.25) for position in _XY], axis=1).astype(np.float32)
    eeg = 0.8 * patient.background_uv * mixing @ _noise(rng, len(_XY), n_times, pink)
    alpha = _noise(rng, 1, n_times, np.exp(-((freqs - patient.alpha_hz) ** 2)))
    eeg += 0.7 * patient.background_uv * _field((0, -0.9), 0.5).astype(np.float32) * alpha
    eeg *= np.exp(0.2 * _noise(rng, 1, n_times, np.exp(-((freqs * 30) ** 2))))  # vigilance comes and goes
    _add_artefacts(eeg, patient, sfreq, rng)
    for start_s, end_s, _ in seizures:
        start, end = int(start_s * sfreq), int(end_s * sfreq)
        eeg[:, start:end] += _seizure(patient, end - start, sfreq, rng)
        lead = min(start, int(preictal_s * sfreq))
        if lead > sfreq:  # the pre-ictal change: fast activity builds up
            band = np.exp(-(((np.fft.rfftfreq(lead, 1 / sfreq) - 22) / 4) ** 2))
            build_up = patient.background_uv * np.linspace(0.5, 0.9, lead)
            eeg[:, start - lead : start] += _field(patient.focus, 1.2) * _noise(rng, len(_XY), lead, band) * build_up
    return eeg


def _draw_seizures(duration_s: int, count: int, rng: np.random.Generator) -> list[Event]:
    """Draw one seizure in the later part of each of `count` equal stretches of a recording."""
    slot_s = duration_s / max(count, 1)
    lengths_s = np.minimum(rng.uniform(25, 60, count), slot_s * 0.3)
    seizures = []
    for number, length_s in enumerate(lengths_s, 1):
        start_s = number * slot_s - length_s - rng.uniform(0.05, 0.4) * slot_s
        seizures.append(Event(float(round(start_s)), float(round(start_s + length_s))))
    return seizures


def _write_edf(path: Path, eeg: np.ndarray, sfreq: int, start: datetime) -> None:
    """Write `eeg`, `[19 electrodes, samples]` in microvolts, as an EDF file that is marked as simulated."""
    signals = []
    for label, row in zip(ELECTRODE_POSITIONS, eeg.clip(*_RANGE_UV).astype(np.float64), strict=True):
        signals.append(edfio.EdfSignal(row, sfreq, label=label, physical_dimension="uV", physical_range=_RANGE_UV))
    recording = edfio.Recording(startdate=start.date(), equipment_code="simulated")
    with atomic_write(path) as temporary:
        edfio.Edf(signals, recording=recording, starttime=start.time()).write(temporary)


def simulate(
    to: PathLike,
    *,
    patients: int = 6,
    recordings: int = 2,
    duration_s: int = 300,
    seizures: int = 2,
    preictal_s: float = 0,
    sfreq: int = 256,
    seed: int = 0,
) -> Path:
    """Write a simulated BIDS cohort of 19 electrodes.

    Args:
        to: A new folder.
        patients: The number of patients.
        recordings: The number of recordings for each patient.
        duration_s: The length of each recording in seconds.
        seizures: The number of seizures in each recording.
        preictal_s: Fast activity builds up for this long before each onset.
        sfreq: The sampling rate in Hz.
        seed: The same seed gives the same cohort.

    Returns:
        The folder.

    Example:
        >>> ictal.simulate("cohort", patients=2, recordings=1, duration_s=100, seizures=1).name
        'cohort'
    """
    root = Path(to)
    if root.exists() and any(root.iterdir()):
        raise IctalError(f"{root}: is not empty. Simulate into a new folder.")
    if min(patients, recordings, duration_s) < 1 or sfreq < 64 or seizures < 0:
        raise IctalError("A simulation needs at least one patient, recording and second, and 64 Hz.")
    names = [f"sim{number:02d}" for number in range(1, patients + 1)]
    for number, name in enumerate(progress_bar(names, "simulating", unit="patient", delay=2)):
        rng = np.random.default_rng([seed, number])
        patient = SimulatedPatient.draw(rng)
        for run in range(recordings):
            events = _draw_seizures(duration_s, seizures, rng)
            eeg = simulate_eeg(patient, duration_s, events, rng, sfreq, preictal_s)
            start = _FIRST_START + timedelta(seconds=run * (duration_s + 5))
            path = root / f"sub-{name}/ses-01/eeg/sub-{name}_ses-01_task-szMonitoring_run-{run + 1:02d}_eeg.edf"
            _write_edf(path, eeg, sfreq, start)
            write_events(events_path(path), events, duration_s, start)
    write_text(root / "participants.tsv", "participant_id\n" + "".join(f"sub-{name}\n" for name in names))
    write_json(root / "dataset_description.json", {"Name": "Simulated EEG", "BIDSVersion": "1.8.0"})
    return root
