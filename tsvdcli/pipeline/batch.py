"""Runs a command's jobs, here or in several processes. One failure does not stop the rest."""

from __future__ import annotations

import multiprocessing
import os
import signal
import threading
import time
from collections import deque
from collections.abc import Callable, Generator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from multiprocessing.connection import wait
from typing import Any, TypeVar

from tsvdcli.errors import OptionError, TsvdError
from tsvdcli.pipeline.files import MARK, remove_unfinished
from tsvdcli.pipeline.job import Job, Outcome
from tsvdcli.threads import available_cores, default_threads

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


Command = Callable[[Job, Callable[[float], None]], Outcome]


def failure(message: str, wrong_usage: bool = False) -> Outcome:
    return Outcome(
        {"input": None, "output": None, "error": message, "warnings": []}, {}, wrong_usage
    )


def run_job(
    command: Command, job: Job, progress: Callable[[float], None] = lambda _: None
) -> Outcome:
    start = time.perf_counter()
    try:
        outcome = command(job, progress)
    except TsvdError as error:
        outcome = failure(str(error), isinstance(error, OptionError))
    except MemoryError:
        outcome = failure(
            "there is not enough memory; free some, or compress with a lower --memory"
        )
    except OSError as error:
        outcome = failure(
            f"{error.strerror or error}; check the paths, their permissions and free space"
        )
    except Exception as error:
        if os.environ.get("TSVD_DEBUG"):
            raise
        outcome = failure(f"internal error ({error!r}); set TSVD_DEBUG=1 for a traceback to report")
    outcome.report["seconds"] = time.perf_counter() - start
    return outcome


def stop_on_termination() -> None:
    """Leave by an exception, so that half-written files are removed."""

    def leave(number: int, _: object) -> None:
        raise SystemExit(128 + number)

    for name in ("SIGTERM", "SIGHUP"):
        if hasattr(signal, name) and signal.getsignal(getattr(signal, name)) != signal.SIG_IGN:
            signal.signal(getattr(signal, name), leave)


def _run_in_worker(command: Command, job: Job) -> Outcome:
    stop_on_termination()
    return run_job(command, job)


def _lost(job: Job, mark: str | None, status: int) -> Outcome:
    if mark and job.other and not job.compares:
        remove_unfinished(job.other, mark)
    how = f"was killed by signal {-status}" if status < 0 else f"ended with status {status}"
    advice = "if memory ran out, lower --jobs or --memory; resume with --skip-existing"
    return failure(f"its process {how}; {advice}")


def share_cores(jobs: int, threads: int | None, inputs: int) -> tuple[int, int]:
    """Processes, and threads in each, that together use no more than the available cores."""
    cores = available_cores()
    processes = max(min(jobs, inputs, cores), 1)
    return processes, min(threads or default_threads(), cores // processes)


def run_in_processes(
    command: Command, jobs: list[Job], processes: int, threads: int
) -> Generator[Outcome, None, None]:
    """Outcomes in the order of the jobs. Each process starts once and takes many jobs."""

    limited = [replace(job, options=replace(job.options, threads=threads)) for job in jobs]
    yield from process_map(partial(_run_in_worker, command), limited, processes, _lost)
