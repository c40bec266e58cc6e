"""The tests in this folder need CUDA, and skip without it."""

import weakref

import pytest
import torch


@pytest.fixture(scope="session", autouse=True)
def _needs_cuda():
    if not torch.cuda.is_available():
        pytest.skip("there is no GPU")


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
