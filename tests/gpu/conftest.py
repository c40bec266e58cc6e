"""The tests in this folder need CUDA, and skip without it."""

import weakref

import pytest
import torch

import ictal
from ictal.transforms.precision import without_tf32


@pytest.fixture(scope="session", autouse=True)
def _needs_cuda():
    if not torch.cuda.is_available():
        pytest.skip("there is no GPU")


@pytest.fixture
def as_on_a_cpu(monkeypatch):
    """A GPU draws other random numbers than a CPU, with which baselines are always corrupted, and rounds to TF32."""
    monkeypatch.setattr("ictal.augment.signal.steps_of", lambda _: [])
    with without_tf32(torch.device("cuda")):
        yield


@pytest.fixture
def assert_same_training():
    """Compares what two modules have learnt. Their weights would be close after a few steps of any kind."""

    def compare(found, expected):
        def weights(module):
            return torch.cat([weight.detach().cpu().flatten() for weight in module.parameters()])

        learnt = weights(expected) - weights(ictal.Classifier(expected.config))
        assert (weights(found) - weights(expected)).norm() < 0.05 * learnt.norm()
        torch.testing.assert_close(dict(found.named_buffers()), dict(expected.named_buffers()), atol=1e-3, rtol=1e-2)

    return compare


class Replays:
    """How often CUDA graphs were replayed, and those of them that still exist."""

    def __init__(self):
        self.count = 0
        self.graphs = weakref.WeakSet()


@pytest.fixture
def replays(monkeypatch):
    seen = Replays()
    replay = torch.cuda.CUDAGraph.replay

    def counted(graph):
        seen.count += 1
        seen.graphs.add(graph)
        replay(graph)

    monkeypatch.setattr(torch.cuda.CUDAGraph, "replay", counted)
    return seen
