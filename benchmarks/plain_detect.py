"""Detection the plain way, as the baseline: MNE reads, ssqueezepy transforms each window, torch scores it."""

import sys

import mne
import numpy as np
import torch

from ictal.models.checkpoints import load_checkpoint
from ictal.models.fine_tuning import find_weights

model, card = load_checkpoint(find_weights("starter"))
raw = mne.io.read_raw_edf(sys.argv[1], preload=True, verbose="error").resample(
    card.config.signal.sfreq, verbose="error"
)
eeg = raw.get_data(units="uV").astype(np.float32)
with torch.no_grad(), model.planes.using("ssqueezepy"):
    for window in np.split(eeg, eeg.shape[1] // card.config.n_times, axis=1):
        print(model(torch.from_numpy(window)[None])[0, 1].item())
