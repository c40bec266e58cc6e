"""Making a traced graph lean, in such a way that the trained weights can still be read back from it."""

import base64
import json
from collections import Counter

import numpy as np
import onnx
from onnx import helper, numpy_helper

NORMALISATION_KEY = "normalisation"
_WEIGHTS_PREFIX = "model."
_LEAST_SCALE = 1e-12  # weights that were multiplied by less could not be got back


def _pack(values: np.ndarray) -> list[object]:
    return [values.shape, base64.b64encode(values.astype("<f4").tobytes()).decode()]


def _unpack(packed: list) -> np.ndarray:
    shape, text = packed
    return np.frombuffer(base64.b64decode(text), "<f4").reshape(shape)


def _by_first_axis(scales: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return scales.reshape(-1, *[1] * (weights.ndim - 1))


def _fold_constants(proto: onnx.ModelProto, trained: set[str]) -> onnx.ModelProto:
    """Precompute all that depends on neither an input nor a trained weight, and merge what is computed twice."""
    from onnxscript import ir, optimizer
    from onnxscript.ir.passes import common

    def should_fold(node: ir.Node) -> bool | None:
        reads_weights = any(value is not None and value.name in trained for value in node.inputs)
        return False if reads_weights and node.op_type != "Shape" else None

    model = ir.serde.deserialize_model(proto)
    for _ in range(2):  # shapes that the first round finds let the second fold more
        optimizer.fold_constants(model, onnx_shape_inference=True, input_size_limit=2**20, should_fold=should_fold)
        common.RemoveUnusedNodesPass()(model)
        common.CommonSubexpressionEliminationPass()(model)
    common.LiftConstantsToInitializersPass(lift_all_constants=True, size_limit=0)(model)
    return ir.serde.serialize_model(model)


class _BatchNormFuser:
    """Takes each batch normalisation into the convolution before it, or else writes it as a product and a sum."""

    def __init__(self, graph: onnx.GraphProto) -> None:
        self.graph = graph
        self.tensors = {tensor.name: tensor for tensor in graph.initializer}
        self.makers = {name: node for node in graph.node for name in node.output}
        self.uses = Counter(name for node in graph.node for name in node.input)
        self.ranks = {value.name: len(value.type.tensor_type.shape.dim) for value in [*graph.value_info, *graph.input]}
        self.taken_out: dict[str, np.ndarray] = {}  # the normalisations' own tensors, and biases, as they were
        self.scales: dict[str, np.ndarray] = {}  # by the name of the weights that were multiplied

    def _take(self, name: str) -> np.ndarray:
        values = numpy_helper.to_array(self.tensors[name])
        if name.startswith(_WEIGHTS_PREFIX):
            self.taken_out[name] = values
        return values.astype(np.float64)

    def _constant(self, name: str, values: np.ndarray) -> str:
        self.graph.initializer.append(numpy_helper.from_array(values.astype(np.float32), name))
        return name

    def _can_take_in(self, before: onnx.NodeProto | None, scales: np.ndarray) -> bool:
        if before is None or before.op_type != "Conv" or np.abs(scales).min() < _LEAST_SCALE:
            return False
        has_stored_weights = all(name in self.tensors for name in before.input[1:] if name)
        return has_stored_weights and self.uses[before.input[1]] == self.uses[before.output[0]] == 1

    def replacement(self, node: onnx.NodeProto) -> list[onnx.NodeProto]:
        """Return the nodes that take the place of `node`."""
        signal, *names = node.input
        is_fixed = len(node.output) == 1 and all(name in self.tensors for name in names)
        if node.op_type != "BatchNormalization" or not is_fixed or not self.ranks.get(signal):
            return [node]
        gain, offset, mean, variance = map(self._take, names)
        epsilon = next((entry.f for entry in node.attribute if entry.name == "epsilon"), 1e-5)
        scales = gain / np.sqrt(variance + epsilon)
        shifts = offset - mean * scales
        result = node.output[0]

        before = self.makers.get(signal)
        if before is None or not self._can_take_in(before, scales):
            shape = (-1, *[1] * (self.ranks[signal] - 2))
            scaling = [signal, self._constant(f"{result}_scales", scales.reshape(shape))]
            shifting = [f"{result}_scaled", self._constant(f"{result}_shifts", shifts.reshape(shape))]
            return [helper.make_node("Mul", scaling, shifting[:1]), helper.make_node("Add", shifting, [result])]

        _, name, *bias = filter(None, before.input)
        weights = numpy_helper.to_array(self.tensors[name])
        self.scales[name] = scales.astype(np.float32)
        self.tensors[name].CopyFrom(numpy_helper.from_array(weights * _by_first_axis(self.scales[name], weights), name))
        if bias:
            shifts = shifts + self._take(bias[0]) * scales
        before.input[2:] = [self._constant(f"{result}_shifts", shifts)]
        before.output[0] = result
        return []


def clean(proto: onnx.ModelProto, trained: set[str]) -> onnx.ModelProto:
    """Fold a graph's constants and batch normalisations. `trained` names the weights that must stay readable."""
    proto = _fold_constants(proto, trained)
    fuser = _BatchNormFuser(proto.graph)
    nodes = [new for node in proto.graph.node for new in fuser.replacement(node)]
    nodes = [onnx.NodeProto.FromString(node.SerializeToString()) for node in nodes]
    del proto.graph.node[:]
    proto.graph.node.extend(nodes)
    kept = {"tensors": fuser.taken_out, "scales": fuser.scales}
    packed = {kind: {name: _pack(values) for name, values in arrays.items()} for kind, arrays in kept.items()}
    proto.metadata_props.add(key=NORMALISATION_KEY, value=json.dumps(packed))
    return proto


def stored_weights(proto: onnx.ModelProto) -> dict[str, np.ndarray]:
    """Return the model's tensors by their names, as they were before `clean`."""
    weights = {}
    for tensor in proto.graph.initializer:
        if tensor.name.startswith(_WEIGHTS_PREFIX):
            weights[tensor.name] = numpy_helper.to_array(tensor)
    metadata = {entry.key: entry.value for entry in proto.metadata_props}
    kept = json.loads(metadata.get(NORMALISATION_KEY, "{}"))
    for name, packed in kept.get("scales", {}).items():
        if name in weights:
            weights[name] = weights[name] / _by_first_axis(_unpack(packed), weights[name])
    return weights | {name: _unpack(packed) for name, packed in kept.get("tensors", {}).items()}
