"""The streaming graph, put together around a window model's own."""

import numpy as np
import onnx
from onnx import TensorProto, helper

from ictal.deployment.stream.postprocessing import follow_baseline, in_seizure, raises_alarm, smoothed
from ictal.deployment.stream.preprocessing import Timing, newest_window
from ictal.deployment.stream.quality import screened
from ictal.deployment.stream.tensors import Graph, State, Tensor, joined, where
from ictal.detection.card import ModelCard
from ictal.signal.baseline import BaselineTracker
from ictal.signal.cutting import Cutter
from ictal.signal.windower import least_channels

OUTPUTS = ("score", "end_s", "alarm")
_OLD_AGE = 2**16  # chunks; the start lies far behind by then


def _through_network(network: onnx.GraphProto, inputs: dict[str, Tensor]) -> Tensor:
    """Add the window model's nodes and weights, with its inputs taken from `inputs`. Gives its probabilities."""
    graph = inputs["eeg"].graph
    for node in network.node:
        graph.nodes.append(onnx.NodeProto.FromString(node.SerializeToString()))
        graph.nodes[-1].input[:] = [inputs[name].name if name in inputs else name for name in node.input]
    graph.constants += [tensor for tensor in network.initializer if tensor.name not in inputs]
    return Tensor(graph, network.output[0].name)


def _decide(
    window: Tensor, is_known: Tensor, network: onnx.GraphProto, cutter: Cutter, card: ModelCard, state: State
) -> list[Tensor]:
    """For one window `[found channels, samples]`: the score, or NaN; its window's end; and the alarm."""
    decision = card.decision
    signal = cutter.signal
    found = cutter.montage.found
    shape = len(found), cutter.n_times
    eeg, is_scored = screened(window, is_known, shape, signal.sfreq, least_channels(cutter.montage, signal))
    inputs = {"eeg": eeg.reshape(1, *shape)}
    if card.missing_channels == "zeros":
        inputs["eeg"] = (np.equal.outer(card.channels, found) @ eeg).reshape(1, -1, cutter.n_times)
    if cutter.baseline_bins:
        rule = BaselineTracker(signal, cutter.windows, cutter.baseline_bins)
        inputs["baseline"] = follow_baseline(eeg, is_known, shape, rule, state).reshape(1, len(found), -1)
    raw = _through_network(network, inputs).part(1)

    score, has_score = smoothed(raw, is_scored, decision, state)
    is_flagged = has_score & (score >= decision.threshold)
    window_s = cutter.n_times / signal.sfreq
    if decision.alarms:
        alarm = raises_alarm(is_flagged, has_score, decision.step_s, decision.alarms, state)
    else:
        alarm = in_seizure(is_flagged, has_score, window_s, decision, state)
    n_before = state.read("windows", 1, 1)
    state.write("windows", n_before + 1)
    number = n_before - decision.steps_waited
    end_s = where(number >= 0, number * decision.step_s + window_s, np.nan)
    return [where(has_score, score, np.nan), end_s, alarm.as_float()]


def _size_of_memory(network: onnx.GraphProto, cutter: Cutter, card: ModelCard) -> int:
    """Of the part of the state that only windows change, from a trial in a graph that is thrown away."""
    anything = Tensor(Graph(), "anything")
    trial = State(anything)
    _decide(anything, anything, onnx.GraphProto(output=network.output), cutter, card, trial)
    return trial.size


def _drop_unused(graph: onnx.GraphProto) -> set[str]:
    """Take out what no output needs, of which a runtime would warn. Returns the names that are needed."""
    needed = {output.name for output in graph.output}
    for at in reversed(range(len(graph.node))):
        node = graph.node[at]
        if needed.isdisjoint(node.output):
            del graph.node[at]
            continue
        needed.update(node.input)
        for attribute in node.attribute:
            if attribute.HasField("g"):
                needed |= _drop_unused(attribute.g)
    for at in reversed(range(len(graph.initializer))):
        if graph.initializer[at].name not in needed:
            del graph.initializer[at]
    return needed


def stream_graph(model: onnx.ModelProto, cutter: Cutter, card: ModelCard, timing: Timing) -> onnx.ModelProto:
    """Around the window model `model`, for a device whose signals are those of `cutter`'s recording."""
    graph = Graph()
    state = State(Tensor(graph, "state"))
    age = state.read("age", 1)
    state.write("age", (age + 1).at_most(_OLD_AGE))
    window, is_known = newest_window(Tensor(graph, "eeg"), age, cutter, timing, state)

    countdown = state.read("chunks so far", 1) + 1
    is_due = countdown >= timing.first_due
    state.write("chunks so far", where(is_due, countdown - timing.chunks_per_step, countdown))
    memory_size = _size_of_memory(model.graph, cutter, card)
    memory = state.read("memory", memory_size)
    last_alarm = state.read("alarm", 1)

    def with_window() -> list[Tensor]:
        of_windows = State(memory)
        results = _decide(window, is_known, model.graph, cutter, card, of_windows)
        return [joined(results), of_windows.next_vector()]

    def without_window() -> list[Tensor]:
        nothing = graph.constant([np.nan, np.nan])
        return [joined([nothing, last_alarm * 0 if card.decision.alarms else last_alarm]), memory]

    results, next_memory = graph.either(is_due, with_window, without_window, [len(OUTPUTS), memory_size])
    state.write("memory", next_memory)
    state.write("alarm", results.part(2))
    outputs = {name: results.part(at, at + 1) for at, name in enumerate(OUTPUTS)} | {"next_state": state.next_vector()}
    graph.nodes += [helper.make_node("Identity", [tensor.name], [name]) for name, tensor in outputs.items()]

    def described(shapes: dict[str, list[int]]) -> list[onnx.ValueInfoProto]:
        return [helper.make_tensor_value_info(name, TensorProto.FLOAT, shape) for name, shape in shapes.items()]

    inputs = described({"eeg": [len(cutter.recording.ch_names), timing.chunk_in], "state": [state.size]})
    shapes = {name: [1] for name in OUTPUTS} | {"next_state": [state.size]}
    whole = helper.make_graph(graph.nodes, "stream", inputs, described(shapes), graph.constants)
    _drop_unused(whole)
    return helper.make_model(
        whole, opset_imports=model.opset_import, ir_version=model.ir_version, producer_name="ictal"
    )
