"""Which graphs are accepted, and what a capture survives, on a step of one layer."""

import gc
import itertools

import torch

from ictal.training.cuda_graph import GraphedStep


def failure_of(factors):
    """Capture a step whose losses are scaled by the next of the `factors`, which a graph freezes."""
    layer = torch.nn.Linear(3, 1).cuda()
    with GraphedStep(layer, lambda inputs: next(factors) * layer(inputs)[:, 0]) as step:
        step(torch.randn(4, 3).cuda()).mean().backward()
    return step.failure


def test_a_graph_may_differ_as_two_eager_steps_do():
    assert failure_of(itertools.chain([1.0, 1.2], itertools.repeat(1.4))) is None


def test_a_graph_that_differs_by_more_is_destroyed_and_the_steps_are_eager(replays):
    assert failure_of(itertools.chain([1.0, 1.0], itertools.repeat(1.4))) == "its losses differ from the eager step's"
    assert replays.count == 2 and not replays.graphs


def test_python_destroys_no_other_graph_during_a_capture():
    def factors():
        while True:
            if torch.cuda.is_current_stream_capturing():
                collects.append(gc.isenabled())
            yield 1.0

    collects = []
    assert failure_of(factors()) is None and collects == [False] and gc.isenabled()
