"""Work in forked processes."""

import os
import signal
import sys

import numpy as np
import pytest

from ictal import IctalError
from ictal.core import forks
from ictal.core.forks import AtHome, in_processes

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="other systems use threads")


@pytest.fixture(autouse=True)
def _two_cores(monkeypatch):
    monkeypatch.setattr(forks, "usable_cores", lambda: 2)


@pytest.mark.parametrize("shared_bytes", [2**20, 100])
def test_work_runs_elsewhere_and_what_is_at_home_runs_here(monkeypatch, shared_bytes):
    monkeypatch.setattr(forks, "_SHARED_BYTES", shared_bytes)
    product = AtHome(lambda first, second: (os.getpid(), int(first @ second)))
    results = in_processes(lambda n: (os.getpid(), *product(np.arange(99), np.full(99, n))), range(5))
    workers, homes, values = zip(*results, strict=True)
    assert values == tuple(4851 * n for n in range(5))
    assert set(homes) == {os.getpid()} and len(set(workers) - {os.getpid()}) == 2


def test_an_error_comes_home_and_so_does_a_workers_death():
    with pytest.raises(ZeroDivisionError):
        in_processes(lambda n: 1 / n, [1, 0, 2])
    with pytest.raises(IctalError, match="lack of memory"):
        in_processes(lambda n: n or os.kill(os.getpid(), signal.SIGKILL), [1, 0, 2])
