"""Where independent jobs run: in this process, in several, or on a Dask cluster.

A job is a tile, a group of small arrays, or a whole input. Wherever it runs, it uses that
process's threads through `threads.thread_map`.
"""

from __future__ import annotations

import os
import signal
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, TypeVar

from tsvdcli.core.scratch import MARK

Item = TypeVar("Item")
Result = TypeVar("Result")


class Executor:
    """Runs jobs one after another in this process. Its subclasses run them elsewhere.

    Unless an executor `is_here`, the function, the jobs and the results must be picklable.
    """

    is_here = True

    def map(self, function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        """`function` of each item, in order, with only a few results held at a time."""
        return map(function, items)

    def require_room(self, needs: Iterable[tuple[int, int]], advise_memory: bool = True) -> None:
        """Refuse, before any work, jobs that would end a worker for lack of memory.

        Each need is the bytes that a job works in, and the count of such jobs.
        """


HERE = Executor()


def _leave_with_parent() -> None:
    import multiprocessing

    if parent := multiprocessing.parent_process():
        parent.join()
        os.kill(os.getpid(), signal.SIGTERM)


def _serve(function: Callable[[Any], Any], pipe: Any) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent hears Ctrl-C and stops the workers
    threading.Thread(target=_leave_with_parent, daemon=True).start()
    with suppress(EOFError, ConnectionError):
        while True:
            item = pipe.recv()
            pipe.send(MARK)
            pipe.send(function(item))


class _Worker:
    """`index` is that of its item. `mark` is None until it has begun on that."""

    def __init__(self, function: Callable[[Any], Any]) -> None:
        import multiprocessing

        context = multiprocessing.get_context("spawn")
        self.pipe, far_end = context.Pipe()
        self.process = context.Process(target=_serve, args=(function, far_end))
        self.process.start()
        far_end.close()
        self.index = 0
        self.mark: str | None = None

    def give(self, index: int, item: Any) -> None:
        self.index, self.mark = index, None
        with suppress(OSError):  # its death shows when the pipe is read
            self.pipe.send(item)

    def finish(self) -> int:
        self.pipe.close()
        self.process.join()
        return self.process.exitcode or 0


@dataclass(frozen=True)
class Processes(Executor):
    """Up to `count` processes that start once, and that end when their parent does.

    If one dies, `lost(item, mark, status)` stands in for the result of its item. `mark` is that
    process's `MARK`, or None if it had not begun.
    """

    count: int
    lost: Callable[[Any, str | None, int], Any]
    is_here = False

    def map(
        self, function: Callable[[Item], Result], items: Iterable[Item]
    ) -> Generator[Result, None, None]:
        from multiprocessing.connection import wait

        jobs = list(items)
        todo, offered_again = deque(range(len(jobs))), set()
        results: dict[int, Result] = {}
        busy: dict[Any, _Worker] = {}
        idle: list[_Worker] = []

        def hear(worker: _Worker) -> None:
            try:
                if worker.mark is None:
                    worker.mark = worker.pipe.recv()
                    return
                results[worker.index] = worker.pipe.recv()
                idle.append(busy.pop(worker.pipe))
            except (EOFError, OSError):
                status = busy.pop(worker.pipe).finish()
                if worker.mark is None and worker.index not in offered_again:
                    offered_again.add(worker.index)
                    todo.appendleft(worker.index)
                else:
                    results[worker.index] = self.lost(jobs[worker.index], worker.mark, status)

        def hand_out() -> None:
            while todo and len(busy) < self.count:
                worker = idle.pop() if idle else _Worker(function)
                busy[worker.pipe] = worker
                index = todo.popleft()
                worker.give(index, jobs[index])

        try:
            hand_out()
            for index in range(len(jobs)):
                while index not in results:
                    for pipe in wait(list(busy)):
                        hear(busy[pipe])
                    hand_out()
                yield results.pop(index)
        finally:
            for worker in busy.values():
                worker.process.terminate()
            for worker in idle:  # so that they all end at the same time
                worker.pipe.close()
            for worker in (*busy.values(), *idle):
                worker.finish()
