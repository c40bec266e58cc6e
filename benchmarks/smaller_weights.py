"""What half-precision and 8-bit weights do to the starter's size, speed and scores.

python benchmarks/smaller_weights.py DATA
"""

import logging
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import onnx
import onnxruntime
from measuring import ROOT, table
from onnx import numpy_helper
from onnxruntime.quantization import QuantType, quantize_dynamic

import ictal

STARTER = ROOT / "checkpoints/starter.onnx"


def in_half_precision(target: Path) -> Path:
    """The convolutions' weights are stored in fp16. A CPU still computes in fp32."""
    model = onnx.load(STARTER)
    for tensor in model.graph.initializer:
        if tensor.name.endswith(".weight") and len(tensor.dims) == 4:
            name = tensor.name
            halved = numpy_helper.to_array(tensor).astype(np.float16)
            tensor.CopyFrom(numpy_helper.from_array(halved, f"{name}.half"))
            model.graph.node.insert(0, onnx.helper.make_node("Cast", [tensor.name], [name], to=onnx.TensorProto.FLOAT))
    onnx.save(model, target)
    return target


def in_eight_bits(target: Path) -> Path:
    """ONNX Runtime's dynamic quantisation of the convolutions."""
    options = onnxruntime.SessionOptions()  # it needs the normalisations folded into the weights first
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_ENABLE_BASIC
    options.optimized_model_filepath = str(target)
    onnxruntime.InferenceSession(STARTER, options)
    quantize_dynamic(target, target, op_types_to_quantize=["Conv"], weight_type=QuantType.QUInt8)
    return target


def _scores(model: Path, recordings: list[ictal.Recording]) -> tuple[np.ndarray, float]:
    """Of all windows, and the processor's seconds."""
    detector = ictal.Detector(model)
    started = time.process_time()
    scores = []
    for recording in recordings:
        scores += [window.score for window in detector.run(recording).scores]
    return np.array(scores), time.process_time() - started


def rows(data: str, scratch: Path) -> Iterator[list[str]]:
    recordings = ictal.read(data)
    exact, exact_s = _scores(STARTER, recordings)
    yield ["fp32", f"{STARTER.stat().st_size / 1e6:.1f} MB", "1", "0"]
    for name, convert in (("fp16", in_half_precision), ("int8", in_eight_bits)):
        model = convert(scratch / f"{name}.onnx")
        scores, seconds = _scores(model, recordings)
        size = f"{model.stat().st_size / 1e6:.1f} MB"
        yield [name, size, f"{seconds / exact_s:.2f}", f"{np.abs(scores - exact).max():.2g}"]


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory() as scratch:
        table(("weights", "file", "time, against fp32", "largest change of a score"), rows(sys.argv[1], Path(scratch)))
