"""Work that holds the interpreter's lock, on all cores. The processes are forked, so they share what is loaded.

Only the first process may use the GPU or the terminal. The others ask it to, through `AtHome`.
"""

import mmap
import multiprocessing
import os
import pickle
import signal
import sys
import threading
from collections import deque
from collections.abc import Callable, Sequence
from multiprocessing.connection import Connection, wait
from typing import Any, TypeVar
from weakref import WeakValueDictionary

from ictal.core.errors import IctalError
from ictal.core.parallel import in_threads, one_blas_thread, usable_cores

Item = TypeVar("Item")
Result = TypeVar("Result")
_SHARED_BYTES = 2**28  # for the arrays of one call; only what is written takes memory
_ALIGNMENT = 64
_at_home: WeakValueDictionary[int, "AtHome"] = WeakValueDictionary()
_this_worker: "_Worker | None" = None  # in a forked process


class AtHome:
    """A function that runs in the first process, one call at a time, whichever process or thread calls it."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self._turn = threading.Lock()
        _at_home[id(self)] = self

    def __call__(self, *arguments: Any) -> Any:
        if _this_worker:
            return _this_worker.ask(id(self), arguments)
        with self._turn:
            return self.function(*arguments)


class _Worker:
    """A forked process that is sent the places of `items`, and sends back what `work` makes of each."""

    def __init__(self, work: Callable[[Any], Any], items: Sequence[Any]) -> None:
        self.shared = memoryview(mmap.mmap(-1, _SHARED_BYTES))
        self.line, far_end = multiprocessing.Pipe()
        context = multiprocessing.get_context("fork")
        self.process = context.Process(target=self._run, args=(work, items, far_end), daemon=True)
        self.process.start()
        far_end.close()

    def _run(self, work: Callable[[Any], Any], items: Sequence[Any], line: Connection) -> None:
        global _this_worker
        _this_worker = self
        self.line = line
        signal.signal(signal.SIGINT, signal.SIG_IGN)  # the first process answers Ctrl-C, and ends this one
        threading.Thread(target=_end_with_parent, daemon=True).start()
        while True:
            place = line.recv()
            try:
                line.send(("done", (place, work(items[place]))))
            except Exception as error:
                line.send(("failed", error))

    def ask(self, number: int, arguments: tuple[Any, ...]) -> Any:
        """Call the `AtHome` of this number. Arrays go through shared memory, as a pipe is too slow for EEG."""
        spans = [slice(0, 0)]

        def share(buffer: pickle.PickleBuffer) -> bool:
            """True if it does not fit, and has to be pickled."""
            content = buffer.raw()
            first = spans[-1].stop + -spans[-1].stop % _ALIGNMENT
            if first + len(content) > _SHARED_BYTES:
                return True
            spans.append(slice(first, first + len(content)))
            self.shared[spans[-1]] = content
            return False

        pickled = pickle.dumps(arguments, protocol=5, buffer_callback=share)
        self.line.send(("asks", (number, pickled, spans[1:])))
        return self.line.recv()

    def answer(self, number: int, pickled: bytes, spans: list[slice]) -> None:
        arguments = pickle.loads(pickled, buffers=[self.shared[span] for span in spans])
        self.line.send(_at_home[number](*arguments))

    def receive(self) -> tuple[str, Any]:
        try:
            return self.line.recv()
        except (EOFError, ConnectionError):
            raise IctalError(
                "A worker process was killed, most likely for lack of memory. Ask for more, or for fewer cores."
            ) from None


def _end_with_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)


def _serve(workers: list[_Worker], n_items: int) -> list[Any]:
    """Hand out the items, and answer the workers' calls, until all results are in."""
    waiting = deque(range(n_items))
    results: list[Any] = [None] * n_items
    busy: dict[Any, _Worker] = {worker.line: worker for worker in workers}
    for worker in workers:
        worker.line.send(waiting.popleft())
    while busy:
        for line in wait(list(busy)):
            worker = busy[line]
            kind, content = worker.receive()
            if kind == "failed":
                raise content
            if kind == "asks":
                worker.answer(*content)
                continue
            place, results[place] = content
            if waiting:
                worker.line.send(waiting.popleft())
            else:
                del busy[line]
    return results


def in_processes(
    work: Callable[[Item], Result], items: Sequence[Item], stop: threading.Event | None = None
) -> list[Result]:
    """`map`. What `work` changes stays in its own process, and it must not use torch but through `AtHome`.

    Where a fork is not safe, which is anywhere but on Linux, this is `in_threads`.
    """
    count = min(usable_cores(), len(items))
    if count < 2 or sys.platform != "linux" or multiprocessing.current_process().daemon:
        return in_threads(work, items, stop)
    workers: list[_Worker] = []
    with one_blas_thread():
        try:
            for _ in range(count):
                workers.append(_Worker(work, items))
            return _serve(workers, len(items))
        finally:
            for worker in workers:
                worker.process.kill()
                worker.process.join()
