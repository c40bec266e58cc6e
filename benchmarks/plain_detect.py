"""Detection the plain way, as the baseline: MNE reads, ssqueezepy transforms each window, torch scores it."""

import sys

import mne
import numpy as np
import ssqueezepy
import torch

from ictal.models.checkpoints import build_model, find_weights, initialise_from, read_weights

weights, card = read_weights(find_weights("starter"))
model = build_model(card).eval()
initialise_from(model, weights, "starter")
sst, stft = model.log_power.transforms
options = {"window": sst.taper, "n_fft": sst.n_fft, "hop_len": int(sst.centres[1]), "fs": sst.sfreq, "dtype": "float32"}
eeg = mne.io.read_raw_edf(sys.argv[1], preload=True, verbose="error").get_data(units="uV").astype(np.float32)
for window in np.split(eeg, eeg.shape[1] // sst.n_times, axis=1):
    squeezed, plain, *_ = ssqueezepy.ssq_stft(window - window.mean(axis=1, keepdims=True), **options)
    views = np.stack([squeezed * sst.scale / sst.bin_hz, plain * stft.scale], axis=1)[:, :, : sst.n_kept]
    power = sst.rows.T @ torch.from_numpy(np.abs(views) ** 2).float()
    with torch.no_grad():
        coupling = model.coupling(torch.from_numpy(window)[None])
        print(model.classify((power + card.config.image.floor).log()[None], coupling)[0, 1].item())
