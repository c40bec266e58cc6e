"""Which rows of the window table belong together, and so must stay on one side of a split."""

from functools import cached_property

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ictal.core.schema import Config
from ictal.signal.labelled import Windows

_GLANCE_ROWS = 5000


def _people(windows: Windows) -> np.ndarray:
    """A number for each recording's person. Patients who share an identical recording count as one."""
    _, patient = np.unique(windows.patients.astype(str), return_inverse=True)
    size = patient.max() + 1
    links = coo_array((np.ones(len(patient)), (patient, patient[windows.twins])), shape=(size, size))
    _, person_of_patient = connected_components(links, directed=False)
    return person_of_patient[patient]


class Groups:
    """Each array here has an entry for every row."""

    def __init__(self, windows: Windows, config: Config) -> None:
        self.windows = windows
        self.config = config
        table = windows.table
        self.rows = np.arange(len(table), dtype=np.int32)
        self.is_scored = table["scored"].to_numpy()
        self.recording = table["recording"].to_numpy()
        self.distinct_recording = windows.twins[self.recording]  # the same for identical recordings
        self.person = _people(windows)[self.recording]
        # One clock for all: a window's start in seconds, with each timeline in a range of its own.
        range_s = max(timeline.end_s for timeline in windows.timelines) + 3 * config.windows.length_s
        offsets = np.array([cutter.offset_s for cutter in windows.cutters])
        recording_starts = windows.timeline_of * range_s + offsets
        self.clock = recording_starts[self.distinct_recording] + table["start_s"].to_numpy()

    @cached_property
    def moment(self) -> np.ndarray:
        """A number for each window, which it shares only with its copies."""
        return np.unique(self.clock, return_inverse=True)[1]

    def apart(self, rows: np.ndarray, held_out: np.ndarray) -> np.ndarray:
        """The `rows` that share no sample with `held_out`, even through an identical recording."""
        taken = np.concatenate([[-np.inf], np.sort(self.clock[held_out]), [np.inf]])
        starts = self.clock[rows]
        following = np.searchsorted(taken, starts)
        distance_s = np.minimum(taken[following] - starts, starts - taken[following - 1])
        rounding_s = 0.75 / self.config.signal.sfreq
        return rows[distance_s >= self.config.windows.length_s - rounding_s]

    def classes_lacking(self, rows: np.ndarray) -> list[str]:
        present = set(np.unique(self.windows.labels[rows]))
        return [name for number, name in enumerate(self.windows.classes) if number not in present]

    def classes_lacking_apart(self, rows: np.ndarray, held_out: np.ndarray) -> list[str]:
        """Those that `rows` lack once they are apart from `held_out`. A glance at some mostly settles it."""
        glance = rows[:: len(rows) // _GLANCE_ROWS + 1]
        if not self.classes_lacking(self.apart(glance, held_out)):
            return []
        return self.classes_lacking(self.apart(rows, held_out))

    def dealt(
        self, units: np.ndarray, rows: np.ndarray, rng: np.random.Generator, by_source: bool = False
    ) -> np.ndarray:
        """The distinct `units` of `rows`: shuffled, then sorted by the classes that they hold, and perhaps by source.

        Dealing them out in this order gives every fold its share of each kind.
        """
        distinct, firsts, places = np.unique(units, return_index=True, return_inverse=True)
        holds_class = np.zeros((len(self.windows.classes) + 1, len(distinct)), bool)  # the last row is for no class
        holds_class[self.windows.labels[rows], places] = True
        keys: list[np.ndarray] = [rng.random(len(distinct))]
        if by_source:
            sources = np.array([facts.source for facts in self.windows.facts])
            keys.append(np.unique(sources[self.recording[rows[firsts]]], return_inverse=True)[1])
        return distinct[np.lexsort([*keys, *holds_class[:-1]])]
