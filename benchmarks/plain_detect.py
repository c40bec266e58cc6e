"""Detection the plain way, as the baseline: MNE reads, ssqueezepy transforms each window, torch scores it."""

import sys

import mne
import numpy as np
import torch

from ictal.models.checkpoints import load_checkpoint
from ictal.models.initial_weights import find_weights
from ictal.transforms.planes import Planes

model, card = load_checkpoint(find_weights("starter"))
raw = mne.io.read_raw_edf(sys.argv[1], preload=True, verbose="error").resample(
    card.config.signal.sfreq, verbose="error"
)
eeg = raw.get_data(units="uV").astype(np.float32)
model.planes = Planes(card.config, "ssqueezepy")
with torch.no_grad():
    step = round(card.decision.step_s * card.config.signal.sfreq)
    for first in range(0, eeg.shape[1] - card.config.n_times + 1, step):
        window = eeg[:, first : first + card.config.n_times]
        print(model(torch.from_numpy(window)[None])[0, 1].item())
