"""One side of a fold as a plain torch `Dataset`."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.utils.data import Dataset

from ictal.preprocessing.stage import Store
from ictal.training.batches import Owned
from ictal.windows.labelled import Windows


class Side(Owned, Dataset[tuple[Tensor, ...]]):
    """Its windows in order, as they are: none is balanced or augmented.

    An item is `input, label`, with an input of the DataModule's `input_shape`, and -1 for a window without a class.
    `patients` says whose each window is.
    """

    def __init__(self, stores: Sequence[Store], baselines: Store | None, windows: Windows, rows: np.ndarray) -> None:
        self.stores = stores
        self.baselines = baselines
        self.rows = rows
        self.labels = windows.labels[rows].astype(np.int64)
        self.patients = windows.patient_of(rows)
        self._table = windows.describe(rows)

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, index: int) -> tuple[Tensor, ...]:
        row = self.rows[[int(index)]]
        inputs = [torch.from_numpy(store[row][0]).float() for store in self.stores]
        return *inputs, torch.tensor(self.labels[int(index)])

    def baseline(self, index: int) -> Tensor | None:
        """That window's, `[channels, bins]`; None if the config has none."""
        return None if self.baselines is None else torch.from_numpy(self.baselines[self.rows[[int(index)]]][0])

    def describe(self) -> pd.DataFrame:
        """A row for each window: patient, recording, times and label."""
        return self._table.copy()
