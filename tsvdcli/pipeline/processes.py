"""A map over processes that start once, and that end when their parent does."""

from __future__ import annotations

import multiprocessing
import os
import signal
import threading
from collections import deque
from collections.abc import Callable, Generator, Sequence
from contextlib import suppress
from multiprocessing.connection import wait
from typing import Any, TypeVar

from tsvdcli.pipeline.files import MARK

Item = TypeVar("Item")
Result = TypeVar("Result")


def _leave_with_parent() -> None:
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


def process_map(
    function: Callable[[Item], Result],
    items: Sequence[Item],
    processes: int,
    lost: Callable[[Item, str | None, int], Result],
) -> Generator[Result, None, None]:
    """`function` of each item, in order, or `lost` of it with its process's mark and status."""
    todo, offered_again = deque(range(len(items))), set()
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
                results[worker.index] = lost(items[worker.index], worker.mark, status)

    def hand_out() -> None:
        while todo and len(busy) < processes:
            worker = idle.pop() if idle else _Worker(function)
            busy[worker.pipe] = worker
            index = todo.popleft()
            worker.give(index, items[index])

    try:
        hand_out()
        for index in range(len(items)):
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
