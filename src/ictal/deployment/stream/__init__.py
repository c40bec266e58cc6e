"""The streaming ONNX file: the whole detector as one graph, for devices that run no Python.

A client feeds the graph one chunk of raw samples (about a second) together with the state vector that the previous
call returned, and receives a score, the end time of the scored window, an alarm flag and the next state. The graph is
a second implementation of the pipeline that `ictal detect` runs; each export, and the tests, check that the two agree.

- `export`: describes the device, builds the graph, and checks it against the pipeline. Start here.
- `graph`: assembles the stages below around the nodes of the exported network.
- `preprocessing`: lost samples, montage, resampling, filters, and the baseline spectra.
- `quality`: which channels of a window are usable.
- `postprocessing`: adaptive score offset, smoothing, events and alarms.
- `tensors`: NumPy-like operators that record ONNX nodes, in which the stages are written.
"""
