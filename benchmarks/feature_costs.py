"""Processor time per window of each feature method, on simulated EEG. For published-methods.md."""

import time

import numpy as np
from threadpoolctl import threadpool_limits

import ictal
from ictal.data.montage import ELECTRODE_POSITIONS
from ictal.datasets.simulate import SimulatedPatient, simulate_eeg
from ictal.features.extraction import FeatureExtractor
from ictal.preprocessing.timeline import WindowCutter

METHODS = [(name, {}) for name in ("bandpower", "emd", "dmd", "tf-features", "alzheimer", "bonn-hvd", "hvd-prediction")]
METHODS += [(name, {}) for name in ("bonn-rstft", "lgbp", "sleep", "texture", "dwt", "bonn-dwt")]
METHODS += [("emd", {"features.decomposition": "eemd"}), ("dmd", {"features.decomposition": "dmd"})]

if __name__ == "__main__":
    rng = np.random.default_rng(0)
    eeg = simulate_eeg(SimulatedPatient.draw(rng), 120, [], rng)
    print("| config | window | ms per window |\n|---|---|---|")
    for name, overrides in METHODS:
        config = ictal.load_config(name, overrides)
        names = list(ELECTRODE_POSITIONS)[: 1 if config.signal.channels == "any" else None]
        cutter = WindowCutter(ictal.Recording.from_array(eeg[: len(names)], 256, names), config.signal, config.windows)
        positions, shape = cutter.grid()[0], (len(cutter.montage.names), cutter.n_times)
        positions = positions[: 4 if overrides or name == "hvd-prediction" else None]
        with threadpool_limits(1):
            extractor = FeatureExtractor(config.features, config.signal.sfreq, shape, {})
            started = time.process_time()
            list(extractor.extract_recording(cutter, positions))
        label = " ".join([f"`{name}`", *(f"with `{value}`" for value in overrides.values())])
        cost = (time.process_time() - started) / len(positions) * 1000
        print(f"| {label} | {shape[0]} x {shape[1]} | {cost:.3g} |", flush=True)
