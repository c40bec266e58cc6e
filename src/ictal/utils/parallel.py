"""Work on several cores, with the executors of `concurrent.futures`.

Threads suit work that releases the interpreter's lock, as hashing and ONNX Runtime do. Other work goes to forked
processes, which share what is already loaded.
"""

import math
import mmap
import multiprocessing
import multiprocessing.connection
import os
import signal
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence, Sized
from concurrent.futures import BrokenExecutor, Future, ProcessPoolExecutor, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import numpy as np

from ictal.utils.distributed import find_launch
from ictal.utils.errors import IctalError

MapFunction = Callable[[Callable[[Any], Any], Iterable[Any]], Iterator[Any]]  # called as the built-in `map` is
Submit = Callable[[Any], Future]
_WORKER_KILLED = "A worker process was killed, most likely for lack of memory. Ask for more, or for fewer cores."
_MAX_QUEUED = 1000
_POLL_S = 0.2
_SLOTS = 3  # a DataLoader's worker is two batches ahead
_worker_task: Callable[[int], Any]  # set in each forked worker


def usable_cores() -> int:
    """Count the cores that this process may use, less the share of others that a launcher started beside it."""
    allowed = os.cpu_count() or 1
    if hasattr(os, "sched_getaffinity"):
        allowed = len(os.sched_getaffinity(0))
    if launch := find_launch():
        allowed = min(allowed, (os.cpu_count() or 1) // launch.per_node)
    return max(1, allowed)


def can_fork() -> bool:
    """Say whether workers may be forked: that is safe only on Linux, and a daemon process may have no children."""
    return sys.platform == "linux" and not multiprocessing.current_process().daemon


def one_blas_thread() -> AbstractContextManager[Any]:
    """Limit BLAS to one thread, as more would compete with our own workers."""
    from threadpoolctl import threadpool_limits

    return threadpool_limits(1, user_api="blas")


def _submit_ahead(submit: Submit, items: Iterable[Any], n_ahead: int) -> Iterator[Future]:
    """Yield each item's future in order, with at most `n_ahead` items submitted at a time."""
    pending: deque[Future] = deque()
    for item in items:
        pending.append(submit(item))
        if len(pending) >= n_ahead:
            yield pending.popleft()
    yield from pending


@contextmanager
def thread_map(n_threads: int) -> Iterator[MapFunction]:
    """Give a `map` that runs on `n_threads`. Several threads may call it at once; after the block, it raises.

    An iterator is consumed only a few items ahead of the results, so that memory stays flat.
    """
    if n_threads < 2:
        yield map
        return

    def parallel_map(work: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        n_ahead = _MAX_QUEUED if isinstance(items, Sized) else 2 * n_threads
        return map(Future.result, _submit_ahead(lambda item: pool.submit(work, item), items, n_ahead))

    pool = ThreadPoolExecutor(n_threads)
    try:
        yield parallel_map
    finally:
        pool.shutdown(cancel_futures=True)


@contextmanager
def reporting_killed_workers() -> Iterator[None]:
    """Turn the death of a process pool's or a torch DataLoader's worker into one clear error."""
    try:
        yield
    except RuntimeError as error:
        if isinstance(error, BrokenExecutor) or str(error).startswith("DataLoader worker (pid"):
            raise IctalError(_WORKER_KILLED) from error
        raise


def exit_with_parent(*stop_pipes: Any) -> None:
    """In a worker: leave Ctrl-C to the parent, and exit as soon as that dies or writes to one of the `stop_pipes`."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    parent: Any = multiprocessing.parent_process()

    def watch() -> None:
        multiprocessing.connection.wait([parent.sentinel, *stop_pipes])
        os._exit(0)

    threading.Thread(target=watch, daemon=True).start()


class SharedBuffer:
    """Reused memory through which one forked worker hands float32 arrays of up to `size` values to its parent.

    A pipe, or torch's new shared memory for each tensor, adds to the cost of reading EEG. And by default a container
    has too little of torch's kind.
    """

    def __init__(self, size: int) -> None:
        self.slots = np.frombuffer(mmap.mmap(-1, 4 * _SLOTS * size), np.float32).reshape(_SLOTS, size)
        self.n_free = multiprocessing.get_context("fork").Semaphore(_SLOTS)
        self.n_used = 0  # the worker and the parent each count for themselves

    def _next_slot(self, shape: tuple[int, ...]) -> np.ndarray:
        self.n_used += 1
        return self.slots[self.n_used % _SLOTS, : math.prod(shape)].reshape(shape)

    def put(self, values: np.ndarray) -> np.ndarray | tuple[int, ...]:
        """In the worker: return what to send for `take`. That is the shape, or the array itself if there is no room."""
        if values.size > self.slots.shape[1] or not self.n_free.acquire(block=False):
            return values
        self._next_slot(values.shape)[:] = values
        return values.shape

    def take(self, sent: np.ndarray | tuple[int, ...]) -> np.ndarray:
        """In the parent: return the worker's next array, from what `put` has returned."""
        if isinstance(sent, np.ndarray):
            return sent
        values = self._next_slot(sent).copy()
        self.n_free.release()
        return values


def _start_worker(task: Callable[[int], Any], stop_pipe: Any) -> None:
    global _worker_task
    _worker_task = task  # a closure cannot be pickled, but a fork inherits it
    exit_with_parent(stop_pipe)


def _run_worker_task(index: int) -> Any:
    return _worker_task(index)


@contextmanager
def _process_pool(task: Callable[[int], Any], n_workers: int) -> Iterator[Submit]:
    """Give a function that submits `task(index)` to forked workers. They exit with the block, even in mid-task."""
    stop_pipe, stop_sender = multiprocessing.Pipe(duplex=False)
    context = multiprocessing.get_context("fork")

    def submit(index: int) -> Future:
        """Hold Ctrl-C back meanwhile: a worker that is forked here does not ignore it yet."""
        blocked = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
        try:
            return pool.submit(_run_worker_task, index)
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, blocked)

    with reporting_killed_workers(), ProcessPoolExecutor(n_workers, context, _start_worker, (task, stop_pipe)) as pool:
        try:
            yield submit
        finally:
            stop_sender.send(None)


@contextmanager
def _thread_pool(task: Callable[[int], Any], n_workers: int, is_over: threading.Event) -> Iterator[Submit]:
    """Give a function that submits `task(index)` to threads. After the block, `is_over` asks running tasks to end."""
    pool = ThreadPoolExecutor(n_workers)
    try:
        yield lambda index: pool.submit(task, index)
    finally:
        is_over.set()
        pool.shutdown(cancel_futures=True)


def map_with_progress(work: Callable[..., Any], items: Sequence[Any], bar: Any, in_processes: bool) -> list[Any]:
    """Return `work(item, advance)` for each item, computed on all cores.

    Args:
        work: Calls `advance(amount)` as it gets on. After an error or Ctrl-C elsewhere, that call ends it.
        items: They are started in their order.
        bar: A progress bar, which shows the sum of the amounts.
        in_processes: Fork, where that is possible. `work` then changes nothing here, and must not use torch or numba.
    """
    amount_done = multiprocessing.RawValue("q")  # without a lock, as a lost update only makes the bar lag
    is_over = threading.Event()

    def advance(amount: int) -> None:
        if is_over.is_set():
            raise InterruptedError
        amount_done.value += amount

    def task(index: int) -> Any:
        return work(items[index], advance)

    n_workers = min(usable_cores(), len(items))
    results = []
    forks = in_processes and n_workers > 1 and can_fork()
    pool = _process_pool(task, n_workers) if forks else _thread_pool(task, n_workers, is_over)
    with one_blas_thread(), pool as submit:
        for future in _submit_ahead(submit, range(len(items)), _MAX_QUEUED):
            while wait([future], _POLL_S).not_done:
                bar.update(amount_done.value - bar.n)
            bar.update(amount_done.value - bar.n)
            results.append(future.result())
    return results
