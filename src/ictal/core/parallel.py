"""Work on several cores, where it releases the interpreter's lock, as hashing and ONNX Runtime do."""

import os
import queue
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, suppress
from itertools import islice
from typing import Any, TypeVar

from ictal.core.distributed import find_launch

Item = TypeVar("Item")
Result = TypeVar("Result")
_END: Any = object()


def usable_cores() -> int:
    """Those that this process may run on, less the share of others that a launcher started beside it."""
    allowed = os.cpu_count() or 1
    if hasattr(os, "sched_getaffinity"):
        allowed = len(os.sched_getaffinity(0))
    launch = find_launch()
    if launch:
        own_share = (os.cpu_count() or 1) // launch.per_node
        allowed = min(allowed, own_share)
    return max(1, allowed)


def one_blas_thread() -> AbstractContextManager[Any]:
    """Around our own threads, with which BLAS's would compete."""
    from threadpoolctl import threadpool_limits

    return threadpool_limits(1, user_api="blas")


class Workers:
    """So many threads, which several callers may share. With one, work is done in the caller's own thread."""

    def __init__(self, threads: int) -> None:
        self.threads = threads
        self._pool = ThreadPoolExecutor(threads) if threads > 1 else None

    def map(self, work: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        """In order, with only a few items under way at a time, so that memory stays flat."""
        if self._pool is None:
            yield from map(work, items)
            return
        waiting: deque[Future[Result]] = deque()
        for item in items:
            waiting.append(self._pool.submit(work, item))
            if len(waiting) >= 2 * self.threads:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()

    def stop(self) -> None:
        """Whoever still asks for work gets an error."""
        if self._pool:
            self._pool.shutdown(cancel_futures=True)


def in_parallel(work: Callable[[Item], Result], items: Iterable[Item], threads: int) -> Iterator[Result]:
    """`map`, on threads of its own."""
    workers = Workers(threads)
    try:
        yield from workers.map(work, items)
    finally:
        workers.stop()


def in_threads(
    work: Callable[[Item], Result], items: Sequence[Item], stop: threading.Event | None = None
) -> list[Result]:
    """`map`, on all cores. After an error or Ctrl-C, `stop` is set for the work that is under way."""
    with one_blas_thread():
        if min(usable_cores(), len(items)) < 2:
            return [work(item) for item in items]
        pool = ThreadPoolExecutor(usable_cores())
        try:
            return list(pool.map(work, items))
        except BaseException:
            if stop:
                stop.set()
            raise
        finally:
            pool.shutdown(cancel_futures=True)


class _Reader(threading.Thread):
    """Runs through one stream, at most `depth` items ahead of whoever takes them."""

    def __init__(self, stream: Iterable[Any], depth: int, stop: threading.Event) -> None:
        super().__init__(daemon=True)
        self.stream = stream
        self.stop = stop
        self.ready: queue.Queue[Any] = queue.Queue(depth)
        self.start()

    def _offer(self, item: object) -> bool:
        """Wait for room in the queue. False if nobody wants the item any more."""
        while not self.stop.is_set():
            with suppress(queue.Full):
                self.ready.put(item, timeout=0.1)
                return True
        return False

    def run(self) -> None:
        try:
            for item in self.stream:
                if not self._offer(item):
                    return
            self._offer(_END)
        except Exception as error:  # it is raised where the items are taken
            self._offer(error)

    def take(self) -> Iterator[Any]:
        """The stream's items, in the calling thread."""
        while (item := self.ready.get()) is not _END:
            if isinstance(item, Exception):
                raise item
            yield item


def read_ahead(streams: Iterable[Iterable[Item]], threads: int, depth: int) -> Iterator[Item]:
    """The streams one after another, while up to `threads` of them are each read `depth` items ahead."""
    stop = threading.Event()
    upcoming = (_Reader(stream, depth, stop) for stream in streams)
    try:
        readers = deque(islice(upcoming, threads))
        while readers:
            yield from readers.popleft().take()
            readers.extend(islice(upcoming, 1))
    finally:
        stop.set()
