"""Draws overview.png from simulated EEG, with the model that `make demo` exports."""

import tempfile
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import ictal

with tempfile.TemporaryDirectory() as folder:
    (recording,) = ictal.read(ictal.simulate(folder, patients=1, recordings=1, duration_s=150, seizures=1, seed=1))
    eeg = recording.read(range(19))
    found = ictal.Detector("runs/demo/model.onnx").run(recording)
start, end, _ = recording.seizures[0]
during = eeg[:, int(start * 256) : int(end * 256)].std(axis=1) / eeg.std(axis=1)
shown = np.argsort(-during)[:4]
sst = ictal.transforms.SST(256, eeg.shape[1], fmax=20, n_freqs=40, n_frames=600, taper_s=1.0)

figure = Figure((9, 4.2), layout="constrained")
traces, image, scores = figure.subplots(3, sharex=True, height_ratios=(3, 3, 2))
traces.plot(np.arange(eeg.shape[1]) / 256, eeg[shown].T - 300 * np.arange(4), color="#222", linewidth=0.3)
traces.set_yticks(-300 * np.arange(4), [recording.ch_names[at] for at in shown])
traces.set_title("Simulated EEG, the SST of its first trace, and the detector's score", fontsize=10)
image.imshow(sst(eeg[shown[0]]).sqrt(), origin="lower", aspect="auto", extent=(0, 150, 0, 20), cmap="magma", vmax=60)
image.set_ylabel("Hz")
windows = np.array(found.scores)
scores.axvspan(start, end, color="#8a919c", alpha=0.35, label="seizure")
for event in found.events:
    scores.axvspan(event.start_s, event.end_s, ymin=0.9, color="#d9650c", label="detected")
scores.plot(windows[:, :2].mean(axis=1), windows[:, 2], ".-", color="#1f5fa8")
scores.set(xlim=(0, 150), ylim=(0, 1.2), xlabel="time (s)", ylabel="score")
scores.legend(loc="upper left", frameon=False, ncols=2)
figure.savefig(Path(__file__).with_suffix(".png"), dpi=110)
