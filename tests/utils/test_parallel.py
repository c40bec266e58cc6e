"""Work on threads and in forked processes: its results, its progress, and how it ends."""

import os
import signal
import subprocess
import sys
import time
from copy import copy
from itertools import count, islice

import numpy as np
import pytest
from helpers import TINY, flags
from tqdm import tqdm

from ictal.preprocessing.timeline import Timeline, WindowCutter
from ictal.utils.parallel import SharedBuffer, map_with_progress, thread_map

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="other systems use threads")

ENDLESS_JOB = """
import pathlib, signal, sys, time
from tqdm import tqdm
from ictal.utils import parallel

def work(item, advance):
    pathlib.Path(f"started-{item}").touch()
    while True:
        time.sleep(0.01)
        if sys.argv[1] == "threads":  # a process has to end even if it never calls this
            advance(1)

signal.signal(signal.SIGINT, signal.default_int_handler)
parallel.usable_cores = lambda: 2
parallel.map_with_progress(work, range(5), tqdm(disable=True), sys.argv[1] == "processes")
"""


@pytest.fixture(autouse=True)
def _two_cores(monkeypatch):
    monkeypatch.setattr("ictal.utils.parallel.usable_cores", lambda: 2)
    monkeypatch.setattr("ictal.training.datamodule.usable_cores", lambda: 2)


def test_threads_read_an_iterator_only_a_little_ahead():
    numbers = count()
    with thread_map(2) as parallel_map:
        assert list(islice(parallel_map(str, numbers), 3)) == ["0", "1", "2"]
    assert next(numbers) <= 3 + 4


def test_a_shared_buffer_never_overwrites_what_is_not_taken():
    worker = SharedBuffer(4)
    parent = copy(worker)  # as a fork leaves it
    arrays = [np.full((2, 3 if number == 1 else 2), number, np.float32) for number in range(6)]
    for _ in range(2):
        sent = [worker.put(values) for values in arrays]
        assert [isinstance(message, tuple) for message in sent] == [True, False, True, True, False, False]
        np.testing.assert_equal([parent.take(message) for message in sent], arrays)


@pytest.mark.parametrize("in_processes", [False, True])
def test_results_come_in_order_with_their_progress_and_errors_come_back(in_processes):
    def work(number, advance):
        if number == 1:
            advance(7)
        return os.getpid(), 12 // number

    bar = tqdm(file=sys.stdout)
    pids, results = zip(*map_with_progress(work, [1, 2, 3], bar, in_processes), strict=True)
    assert results == (12, 6, 4) and bar.n == 7 and (os.getpid() in pids) != in_processes
    with pytest.raises(ZeroDivisionError):
        map_with_progress(work, [1, 0, 3], bar, in_processes)


@pytest.mark.parametrize(
    ("kind", "how"), [("threads", signal.SIGINT), ("processes", signal.SIGINT), ("processes", signal.SIGKILL)]
)
def test_no_worker_outlives_ctrl_c_or_a_killed_parent(kind, how, tmp_path):
    job = subprocess.Popen([sys.executable, "-c", ENDLESS_JOB, kind], cwd=tmp_path, stderr=subprocess.PIPE)
    try:
        while job.poll() is None and len(list(tmp_path.iterdir())) < 2:
            time.sleep(0.01)
        job.send_signal(how)
        job.communicate(timeout=60)  # it returns once every process has closed the pipe
    finally:
        if job.poll() is None:
            job.kill()
    assert job.returncode == -how


@pytest.mark.slow
@pytest.mark.parametrize(
    ("owner", "method"), [(WindowCutter, "blocks"), (Timeline, "screened")], ids=["caching", "test"]
)
def test_a_killed_worker_ends_a_command_with_one_message(owner, method, cohort, tmp_path, monkeypatch, refused):
    main_pid, read = os.getpid(), getattr(owner, method)

    def killed_in_a_worker(*arguments):
        if os.getpid() != main_pid:
            os.kill(os.getpid(), signal.SIGKILL)
        return read(*arguments)

    monkeypatch.setattr(owner, method, killed_in_a_worker)
    monkeypatch.setattr("ictal.training.datamodule._MIN_WINDOWS_FOR_WORKERS", 0)
    words = ["--data", cohort, "--folds=2", "--cache.dir", tmp_path / "cache", "--out", tmp_path / "run", *flags(TINY)]
    assert "A worker process was killed" in refused("evaluate", *words, "--require", "sensitivity=0.5")
