"""Thread parallelism.

Work is cut into pieces that do not depend on the thread count, and BLAS is held to one
thread, so results are the same on any number of cores.
"""

from __future__ import annotations

import functools
import math
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Any, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

_thread_count: ContextVar[int] = ContextVar("thread_count", default=1)


def _control_groups(proc: Path) -> Iterator[Path]:
    """The folders of this process's control groups, and of those above them."""
    groups = [line.split(":", 2) for line in (proc / "cgroup").read_text().splitlines()]
    mounts = (proc / "mountinfo").read_text(errors="replace").splitlines()
    for words in (line.split() for line in mounts if " - cgroup" in line):
        root, mounted = words[3], Path(words[4])
        controller = "" if words[-3] == "cgroup2" else "cpu"
        for _, controllers, group in groups:
            if controller in controllers.split(",") and controller in ("", *words[-1].split(",")):
                # A container may see its own group alone, under the name that the host gave it.
                inside = Path(group.removeprefix(root) if group.startswith(root) else "")
                below = inside.relative_to(inside.anchor)
                yield from (mounted / folder for folder in (below, *below.parents))


@functools.cache
def _quota(proc: Path = Path("/proc/self")) -> float:
    """How many cores' worth of time Linux allows, as Docker, Kubernetes and systemd set it."""
    least = math.inf
    with suppress(OSError, ValueError):
        for folder in _control_groups(proc):
            for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
                with suppress(OSError, ValueError):  # no quota is "max", -1, or no file
                    time, period = map(
                        int, " ".join((folder / n).read_text() for n in names).split()
                    )
                    least = min(least, time / period) if time > 0 else least
    return least


def available_cores() -> int:
    """The cores that this process may run on, and has the time for."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return math.ceil(min(cores or 1, _quota()))


class _SingleThreadedBlas:
    """The BLAS limit is global, so the first caller sets it and the last one lifts it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._controller: Any = None
        self._limits: list[Any] = []

    def __enter__(self) -> None:
        with self._lock:
            if self._controller is None:
                import numpy  # first, as the controller sees only libraries already loaded
                from threadpoolctl import ThreadpoolController

                # Once glibc has freed a block this large it keeps smaller ones for reuse,
                # which spares every temporary array a round of page faults.
                numpy.empty(16 << 20, numpy.uint8)
                self._controller = ThreadpoolController()
            if not self._users:
                self._limits.append(self._controller.limit(limits=1, user_api="blas"))
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            while self._limits and not self._users:
                self._limits.pop().restore_original_limits()

    def look_again(self) -> None:
        from threadpoolctl import ThreadpoolController

        with self._lock:
            self._controller = ThreadpoolController()
            if self._users:
                self._limits.append(self._controller.limit(limits=1, user_api="blas"))


_single_threaded_blas = _SingleThreadedBlas()


def notice_new_blas() -> None:
    """Call after loading a library that brings its own BLAS."""
    _single_threaded_blas.look_again()


@contextmanager
def using_threads(count: int | None) -> Iterator[None]:
    """Let `thread_map` use `count` threads (None: every available core) within the block."""
    token = _thread_count.set(min(count or available_cores(), available_cores()))
    try:
        with _single_threaded_blas:
            yield
    finally:
        _thread_count.reset(token)


@contextmanager
def serially(condition: bool = True) -> Iterator[None]:
    """Keep `thread_map` to this thread, as for work so small that handing it over costs more."""
    token = _thread_count.set(1 if condition else _thread_count.get())
    try:
        yield
    finally:
        _thread_count.reset(token)


@functools.cache
def _pool(workers: int, process: int) -> ThreadPoolExecutor:
    """A pool for each process id, because a forked child inherits no threads."""
    return ThreadPoolExecutor(workers, thread_name_prefix="tsvd")


def thread_map(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """`function` of each item, in order. Calls nested inside `function` run serially."""
    todo = list(items)
    count = _thread_count.get()
    if count == 1 or len(todo) < 2:
        return [function(item) for item in todo]
    results: list[Any] = [None] * len(todo)
    pending = list(enumerate(todo))[::-1]

    def work() -> None:
        try:
            while True:
                try:
                    index, item = pending.pop()
                except IndexError:
                    return
                results[index] = function(item)
        finally:
            pending.clear()

    pool = _pool(count - 1, os.getpid())
    helpers = [pool.submit(work) for _ in range(min(count, len(todo)) - 1)]
    token = _thread_count.set(1)
    try:
        work()
    finally:
        _thread_count.reset(token)
        started = [helper for helper in helpers if not helper.cancel()]
        wait(started)
    for helper in started:
        helper.result()
    return results
