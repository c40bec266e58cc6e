"""Follows a patient with a file from `ictal export --stream`. It needs only NumPy and ONNX Runtime.

python stream.py live.onnx samples.f32

The samples are little-endian float32 microvolts: one of each channel, then the next of each, as a device sends them.
They may come from a file or a pipe, such as /dev/stdin.
"""

import sys
from pathlib import Path

import numpy as np
import onnxruntime

session = onnxruntime.InferenceSession(sys.argv[1])
(n_channels, n_samples), (state_size,) = (given.shape for given in session.get_inputs())
chunk_bytes = 4 * n_channels * n_samples
state = np.zeros(state_size, np.float32)
was_in_alarm = False

with Path(sys.argv[2]).open("rb") as device:
    while len(chunk := device.read(chunk_bytes)) == chunk_bytes:
        eeg = np.frombuffer(chunk, "<f4").reshape(n_samples, n_channels).T
        (score,), (end_s,), (alarm,), state = session.run(None, {"eeg": eeg, "state": state})
        if not np.isnan(end_s):
            print(f"window {end_s:.2f} {score:.6f}", flush=True)  # a score of NaN: no usable signal
        if alarm and not was_in_alarm:
            print(f"ALARM {end_s:.2f}", flush=True)
        was_in_alarm = bool(alarm)
