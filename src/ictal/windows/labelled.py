"""A data set as one table of labelled windows."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from ictal.base.errors import IctalError, some
from ictal.base.terminal import log
from ictal.config.schema import Config
from ictal.recordings.dataset import (
    Data,
    find_identical,
    load_dataset,
    make_names_unique,
    refuse_unreadable,
    select_patients,
)
from ictal.recordings.recording import Recording
from ictal.recordings.timeline import place
from ictal.windows.cutting import Cutter
from ictal.windows.tasks import EXCLUDED, TASKS, Prediction, Task


@dataclass
class Windows:
    """`table` has a row per window, in recording and time order, with these columns:

    recording (index into `cutters`), position (samples), start_s, end_s, label (class number or EXCLUDED),
    and scored (False for the extra, shifted windows that only training uses).
    """

    table: pd.DataFrame
    cutters: list[Cutter]
    classes: tuple[str, ...]
    places: list[tuple[int, float]]  # each recording's timeline and offset on it
    twins: np.ndarray  # for each recording, the first that is identical to it
    external: np.ndarray  # for each recording, whether it came as test data
    skipped: list[str] = field(default_factory=list)

    @property
    def recordings(self) -> list[Recording]:
        return [cutter.recording for cutter in self.cutters]

    @property
    def patients(self) -> np.ndarray:
        """Each recording's patient; its own name where the patient is unknown."""
        return np.array([r.patient or r.name for r in self.recordings], dtype=object)

    @property
    def patients_known(self) -> bool:
        return all(recording.patient for recording in self.recordings)

    @property
    def channels(self) -> tuple[str, ...]:
        """The channels' names, or numbers where recordings differ in them."""
        names = {cutter.montage.names for cutter in self.cutters}
        return names.pop() if len(names) == 1 else tuple(f"channel {n + 1}" for n in range(max(map(len, names))))

    @property
    def labels(self) -> np.ndarray:
        return self.table["label"].to_numpy()

    def patient_of(self, rows: np.ndarray) -> np.ndarray:
        return self.patients[self.table["recording"].to_numpy()[rows]]

    def describe(self, rows: np.ndarray) -> pd.DataFrame:
        """The rows as users see them. A window without a class has an empty label."""
        table = self.table.iloc[rows]
        names = np.array([recording.name for recording in self.recordings], dtype=object)
        return pd.DataFrame(
            {
                "patient": self.patient_of(rows),
                "recording": names[table["recording"]],
                "start_s": table["start_s"].to_numpy().round(6),
                "end_s": table["end_s"].to_numpy().round(6),
                "label": np.array([*self.classes, ""], dtype=object)[table["label"]],
            }
        )

    def by_recording(self, rows: np.ndarray) -> list[tuple[int, np.ndarray]]:
        """Sorted `rows`, cut wherever the recording changes."""
        recordings = self.table["recording"].to_numpy()[rows]
        numbers, firsts = np.unique(recordings, return_index=True)
        return list(zip(numbers.tolist(), np.split(rows, firsts[1:]), strict=False))


def _read(data: Data, config: Config, skipped: list[str], is_test: bool) -> list[Recording]:
    options = config.data.model_copy(update={"table": None, "patients": []}) if is_test else config.data
    dataset = load_dataset(data, options)
    usable, bad = [], list(dataset.unreadable)
    for recording in select_patients(dataset.recordings, options):
        try:
            _ = Cutter(recording, config.signal, config.windows).montage
            usable.append(recording)
        except IctalError as error:
            bad.append(str(error))
    if not config.data.skip_bad or not usable:
        refuse_unreadable(bad)
    for message in bad:
        log.warning("Left out: %s", message)
    skipped += bad
    problems = dataset.problems + [f"{r.name}: {problem}" for r in usable for problem in r.problems]
    for problem in problems[:5]:
        log.warning("%s", problem)
    if problems[5:]:
        log.warning("%d more problems; 'ictal inspect' lists them all", len(problems) - 5)
    return usable


def _tabulate(cutters: list[Cutter], task: Task, config: Config) -> pd.DataFrame:
    parts = []
    for index, cutter in enumerate(cutters):
        positions, starts, scored = cutter.grid(config.windows.train_shifts)
        ends = starts + cutter.n_times / config.signal.sfreq
        labels = task.label(index, starts, ends).astype(np.int16)
        columns = {"position": positions, "start_s": starts, "end_s": ends, "label": labels, "scored": scored}
        part = pd.DataFrame({"recording": np.full(len(starts), index, np.int32), **columns})
        # Alarms need a score at every moment; other tasks have no use for a window without a class.
        parts.append(part[(labels != EXCLUDED) | (scored & _raises_alarms(cutter.recording, config))])
    return pd.concat(parts, ignore_index=True)


def _raises_alarms(recording: Recording, config: Config) -> bool:
    return config.task.name == "prediction" and not config.task.sample_s and recording.has_montage


def _sample(windows: Windows, config: Config) -> pd.DataFrame:
    """Keep `task.sample_s` seconds per patient of the classes that it names."""
    table, rng = windows.table, np.random.default_rng(0)  # the sample is part of the data, not of a seed
    keep = np.ones(len(table), bool)
    patients = windows.patient_of(np.arange(len(table)))
    for name, seconds in config.task.sample_s.items():
        if name not in windows.classes:
            raise IctalError(f"task.sample_s: there is no class '{name}'. Use {some(windows.classes)}.")
        of_class = windows.labels == windows.classes.index(name)
        for patient in dict.fromkeys(patients):
            rows = np.flatnonzero(of_class & (patients == patient))
            count = round(seconds / config.windows.length_s) * config.windows.train_shifts
            keep[rng.permutation(rows)[count:]] = False
    return table[keep].reset_index(drop=True)


def load_windows(config: Config, data: Data, test_data: Data | None = None) -> Windows:
    """Read headers and labels, and check that the task has every class. No signal is kept."""
    skipped: list[str] = []
    own = _read(data, config, skipped, is_test=False)
    others = _read(test_data, config, skipped, is_test=True) if test_data is not None else []
    make_names_unique(own + others)
    make_task = TASKS[config.task.name]
    task = make_task(config.task, own + others)
    unlabelled = [recording for recording in own + others if not task.can_label(recording)]
    recordings = [recording for recording in own + others if task.can_label(recording)]
    where = data if not isinstance(data, Recording | list | tuple) else "The data"
    if not any(recording in recordings for recording in own):
        raise IctalError(
            f"{where}: no recording has labels for the task '{config.task.name}'. Add annotations, events.tsv "
            "files or a table of seizures; 'ictal inspect' shows what was found."
        )
    if unlabelled:
        log.warning("Left out, as they have no labels: %s", some(r.name for r in unlabelled))
        skipped += [f"{recording.name}: has no labels" for recording in unlabelled]
        task = make_task(config.task, recordings)
    cutters = [Cutter(recording, config.signal, config.windows) for recording in recordings]
    twins = np.arange(len(recordings))
    for group in find_identical(recordings):
        twins[group] = group[0]
        log.warning("Identical, so kept on one side of every split: %s", some(recordings[at].name for at in group))
    external = np.array([recording in others for recording in recordings])
    table = _tabulate(cutters, task, config)
    windows = Windows(table, cutters, task.classes, place(recordings), twins, external, skipped)
    if config.task.sample_s:
        windows.table = _sample(windows, config)
    if max(recording.recorded_s for recording in recordings) < config.windows.length_s - 1 / config.signal.sfreq:
        raise IctalError(f"{where}: every recording is shorter than a window. Lower windows.length_s.")
    present = set(windows.labels[~external[windows.table["recording"]]])
    empty = [f"'{name}'" for number, name in enumerate(task.classes) if number not in present]
    if empty or len(task.classes) < 2:
        cause = f"no window of class {' or '.join(empty)}" if empty else "fewer than two classes"
        raise IctalError(f"{where}: the task '{config.task.name}' finds {cause}. {task.hint}")
    if isinstance(task, Prediction) and task.untimed:
        log.warning("Start times are anonymised for %s: distances are measured within files", some(task.untimed))
    return windows
