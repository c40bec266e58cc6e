"""Detection the plain way, as the baseline: MNE reads, ssqueezepy transforms each window, torch scores it."""

import sys

import mne
import numpy as np
import torch

from ictal.models.checkpoints import build_model, find_weights, initialise_from, read_weights
from ictal.models.classifier import LogPower

weights, card = read_weights(find_weights("starter"))
model = build_model(card).eval()
initialise_from(model, weights, "starter")
model.log_power = LogPower(card.config, engine="ssqueezepy")
eeg = mne.io.read_raw_edf(sys.argv[1], preload=True, verbose="error").get_data(units="uV").astype(np.float32)
with torch.no_grad():
    print([model(window[None])[0, 1].item() for window in torch.from_numpy(eeg).split(1280, dim=1)])
