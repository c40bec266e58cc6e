"""Assembles the streaming graph around the nodes of an exported window model.

Every call conditions one chunk. A call that completes a window also screens it, runs the network, and updates the score
and the alarm; that work is in a branch which the other calls skip.
"""

import numpy as np
import onnx
from onnx import TensorProto, helper

from ictal.deployment.stream.postprocessing import in_seizure, raises_alarm, smoothed
from ictal.deployment.stream.preprocessing import ChunkTiming, follow_baseline, newest_window
from ictal.deployment.stream.quality import screened
from ictal.deployment.stream.tensors import GraphBuilder, GraphTensor, StateVector, concatenate, where
from ictal.models.card import ModelCard
from ictal.preprocessing.baseline import BaselineTracker
from ictal.preprocessing.timeline import WindowCutter
from ictal.preprocessing.windower import min_usable_channels

OUTPUTS = ("score", "end_s", "alarm")
_MAX_AGE = 2**16  # chunks; the count matters only near the start, and must stay exact in float32


def _insert_network(network: onnx.GraphProto, inputs: dict[str, GraphTensor]) -> GraphTensor:
    """Copy the window model's nodes and weights into the graph of `inputs`, and return its class probabilities."""
    graph = inputs["eeg"].graph
    for node in network.node:
        graph.nodes.append(onnx.NodeProto.FromString(node.SerializeToString()))
        graph.nodes[-1].input[:] = [inputs[name].name if name in inputs else name for name in node.input]
    graph.constants += [tensor for tensor in network.initializer if tensor.name not in inputs]
    return GraphTensor(graph, network.output[0].name)


def _score_window(
    window: GraphTensor,
    is_known: GraphTensor,
    network: onnx.GraphProto,
    cutter: WindowCutter,
    card: ModelCard,
    state: StateVector,
) -> list[GraphTensor]:
    """Screen and score one `window`, `[channels, samples]`, and return the `OUTPUTS`, each `[1, 1]`.

    The score is NaN if the window is not scored.
    """
    decision = card.decision
    signal = cutter.signal
    found = cutter.montage.found
    shape = len(found), cutter.n_times
    eeg, is_scored = screened(window, is_known, shape, signal.sfreq, min_usable_channels(cutter.montage, signal))
    inputs = {"eeg": eeg.reshape(1, *shape)}
    if card.missing_channels == "zeros":
        inputs["eeg"] = (np.equal.outer(card.channels, found) @ eeg).reshape(1, -1, cutter.n_times)
    if cutter.baseline_bins:
        tracker = BaselineTracker(signal, cutter.windows, cutter.baseline_bins)
        inputs["baseline"] = follow_baseline(eeg, is_known, shape, tracker, state).reshape(1, len(found), -1)
    raw = _insert_network(network, inputs).slice(1)

    score, has_score = smoothed(raw, is_scored, decision, state)
    is_flagged = has_score & (score >= decision.threshold)
    window_s = cutter.n_times / signal.sfreq
    if decision.alarms:
        alarm = raises_alarm(is_flagged, has_score, decision.step_s, decision.alarms, state)
    else:
        alarm = in_seizure(is_flagged, has_score, window_s, decision, state)
    n_windows = state.read("windows", 1, 1)
    state.write("windows", n_windows + 1)
    window_index = n_windows - decision.steps_waited
    end_s = where(window_index >= 0, window_index * decision.step_s + window_s, np.nan)
    return [where(has_score, score, np.nan), end_s, alarm.as_float()]


def _window_state_size(network: onnx.GraphProto, cutter: WindowCutter, card: ModelCard) -> int:
    """Return how many values of state `_score_window` needs, by running it on a graph that is then discarded."""
    placeholder = GraphTensor(GraphBuilder(), "placeholder")
    trial = StateVector(placeholder)
    _score_window(placeholder, placeholder, onnx.GraphProto(output=network.output), cutter, card, trial)
    return trial.size


def _drop_unused(graph: onnx.GraphProto) -> set[str]:
    """Remove the nodes and constants that no output needs, as runtimes warn of them. Returns the needed names."""
    needed = {output.name for output in graph.output}
    for index in reversed(range(len(graph.node))):
        node = graph.node[index]
        if needed.isdisjoint(node.output):
            del graph.node[index]
            continue
        needed.update(node.input)
        for attribute in node.attribute:
            if attribute.HasField("g"):
                needed |= _drop_unused(attribute.g)
    for index in reversed(range(len(graph.initializer))):
        if graph.initializer[index].name not in needed:
            del graph.initializer[index]
    return needed


def stream_graph(model: onnx.ModelProto, cutter: WindowCutter, card: ModelCard, timing: ChunkTiming) -> onnx.ModelProto:
    """Build the streaming model around the window `model`, for a device with the signals of `cutter.recording`.

    Its inputs are `eeg`, `[device's channels, timing.chunk_in]` in µV, and `state`. Its outputs are the `OUTPUTS`, each
    `[1]`, and `next_state`. `score` and `end_s` are NaN in a call that completes no window.
    """
    graph = GraphBuilder()
    state = StateVector(GraphTensor(graph, "state"))
    age = state.read("age", 1)
    state.write("age", (age + 1).at_most(_MAX_AGE))
    window, is_known = newest_window(GraphTensor(graph, "eeg"), age, cutter, timing, state)

    n_chunks = state.read("chunks so far", 1) + 1
    is_due = n_chunks >= timing.first_due
    state.write("chunks so far", where(is_due, n_chunks - timing.chunks_per_step, n_chunks))
    window_state_size = _window_state_size(model.graph, cutter, card)
    window_state = state.read("window state", window_state_size)
    last_alarm = state.read("alarm", 1)

    def with_window() -> list[GraphTensor]:
        parts = StateVector(window_state)
        results = _score_window(window, is_known, model.graph, cutter, card, parts)
        return [concatenate(results), parts.next_vector()]

    def without_window() -> list[GraphTensor]:
        no_score = graph.constant([np.nan, np.nan])
        return [concatenate([no_score, last_alarm * 0 if card.decision.alarms else last_alarm]), window_state]

    results, next_window_state = graph.if_else(is_due, with_window, without_window, [len(OUTPUTS), window_state_size])
    state.write("window state", next_window_state)
    state.write("alarm", results.slice(2))
    outputs = {name: results.slice(index, index + 1) for index, name in enumerate(OUTPUTS)}
    outputs["next_state"] = state.next_vector()
    graph.nodes += [helper.make_node("Identity", [tensor.name], [name]) for name, tensor in outputs.items()]

    def value_infos(shapes: dict[str, list[int]]) -> list[onnx.ValueInfoProto]:
        return [helper.make_tensor_value_info(name, TensorProto.FLOAT, shape) for name, shape in shapes.items()]

    inputs = value_infos({"eeg": [len(cutter.recording.ch_names), timing.chunk_in], "state": [state.size]})
    shapes = {name: [1] for name in OUTPUTS} | {"next_state": [state.size]}
    graph_proto = helper.make_graph(graph.nodes, "stream", inputs, value_infos(shapes), graph.constants)
    _drop_unused(graph_proto)
    return helper.make_model(
        graph_proto, opset_imports=model.opset_import, ir_version=model.ir_version, producer_name="ictal"
    )
