"""Thread parallelism.

Work is cut into pieces that do not depend on the thread count, and BLAS is held to one
thread, so results are the same on any number of cores.
"""

from __future__ import annotations

import functools
import math
import os
import queue
import re
import threading
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, wait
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


def default_threads() -> int:
    """The count where none is given: that of OMP_NUM_THREADS, or else every available core."""
    asked = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    return min(int(asked) if asked.isdecimal() and int(asked) else 1 << 30, available_cores())


class ProcessLock:
    """A lock that is free in a forked child, where the thread that held it does not exist."""

    def __init__(self) -> None:
        self._by_process: dict[int, threading.Lock] = {}

    def __enter__(self) -> None:
        self._by_process.setdefault(os.getpid(), threading.Lock()).acquire()

    def __exit__(self, *_: object) -> None:
        self._by_process[os.getpid()].release()


@contextmanager
def ignoring_warnings(category: type[Warning] = Warning) -> Iterator[None]:
    """Add one filter, and then remove just that one.

    `warnings.catch_warnings` puts back a copy of all filters, which undoes what other threads
    did meanwhile, and can leave their temporary filters in place for good.
    """
    filters: Any = warnings.filters
    entry = ("ignore", re.compile("(?#tsvd)"), category, None, 0)
    filters.insert(0, entry)
    try:
        yield
    finally:
        current: Any = warnings.filters  # another thread may have made a copy
        for place in [filters] if current is filters else [filters, current]:
            with suppress(ValueError):
                place.remove(entry)


def _set_limit(library: Any, count: int) -> None:
    # Since threadpoolctl 3.8, the public method gives OpenBLAS to the first thread that calls
    # it. The calls of all other threads, the host program's among them, are then ignored.
    getattr(library, "_real_set_num_threads", library.set_num_threads)(count)


@functools.cache
def _limit_is_per_thread(library: Any) -> bool:
    """Found by trial, just after this thread has set the limit to 1."""
    seen: list[int] = []
    if library.internal_api == "mkl" or getattr(library, "threading_layer", "") == "openmp":
        other = threading.Thread(target=lambda: seen.append(library.get_num_threads()))
        with suppress(RuntimeError):
            other.start()
            other.join()
    return max(seen, default=1) > 1


class _SingleThreadedBlas:
    """Holds BLAS to one thread, and afterwards puts back the limits that it found.

    Most libraries have one limit for the whole process, which the last thread to leave puts back.
    Where a library has a limit for each thread, each thread puts back its own.
    """

    def __init__(self) -> None:
        self._lock = ProcessLock()
        self._libraries: list[Any] | None = None
        self._depths: Counter[int] = Counter()
        self._found: dict[tuple[str, int | None], tuple[Any, int]] = {}

    def _limit(self) -> None:
        if self._libraries is None:
            import numpy  # first, as the controller sees only libraries already loaded
            from threadpoolctl import ThreadpoolController

            # Once glibc has freed a block this large it keeps smaller ones for reuse,
            # which spares every temporary array a round of page faults.
            numpy.empty(16 << 20, numpy.uint8)
            self._libraries = ThreadpoolController().select(user_api="blas").lib_controllers
        for library in self._libraries:
            if (count := library.get_num_threads() or 1) > 1:
                _set_limit(library, 1)
                owner = threading.get_ident() if _limit_is_per_thread(library) else None
                self._found[library.filepath, owner] = library, count

    def _put_back(self) -> None:
        owners = [threading.get_ident()] if self._depths else [threading.get_ident(), None]
        for key in [key for key in self._found if key[1] in owners]:
            library, count = self._found.pop(key)
            if library.get_num_threads() == 1:  # or else the host program has set another since
                _set_limit(library, count)

    def __enter__(self) -> None:
        with self._lock:
            self._limit()
            self._depths[threading.get_ident()] += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._depths -= Counter([threading.get_ident()])
            if threading.get_ident() not in self._depths:
                self._put_back()

    def look_again(self) -> None:
        with self._lock:
            self._libraries = None
            if self._depths:
                self._limit()

    def forget_other_threads(self) -> None:
        """Only the thread that forked lives on in a child."""
        self._depths &= Counter({threading.get_ident(): self._depths[threading.get_ident()]})
        if not self._depths:
            self._put_back()


_single_threaded_blas = _SingleThreadedBlas()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_single_threaded_blas.forget_other_threads)


def notice_new_blas() -> None:
    """Call after loading a library that brings its own BLAS."""
    _single_threaded_blas.look_again()


@contextmanager
def using_threads(count: int | None) -> Iterator[None]:
    """Let `thread_map` use `count` threads within the block. None is `default_threads`."""
    token = _thread_count.set(min(count, available_cores()) if count else default_threads())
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


_Task = tuple[Future[None], Callable[[], None]]


def _help(tasks: queue.SimpleQueue[_Task]) -> None:
    while True:
        done, work = tasks.get()
        if done.set_running_or_notify_cancel():
            try:
                with _single_threaded_blas:
                    work()
            except BaseException as error:
                done.set_exception(error)
            else:
                done.set_result(None)
        del done, work  # so that an idle thread holds no arrays


@functools.cache
def _helpers(count: int, process: int, purpose: str = "map") -> queue.SimpleQueue[_Task]:
    """The queue of `count` helper threads. A forked child has no threads, and so gets its own.

    ThreadPoolExecutor would refuse all work once the main thread has ended.
    """
    tasks: queue.SimpleQueue[_Task] = queue.SimpleQueue()
    with suppress(RuntimeError):  # if no thread can be started, the caller does all the work
        for _ in range(count):
            threading.Thread(target=_help, args=(tasks,), name="tsvd", daemon=True).start()
    return tasks


@contextmanager
def meanwhile(work: Callable[[], Result]) -> Iterator[Callable[[], Result]]:
    """Let another thread do `work` during the block, which gets a function for its result.

    If there is only one thread to use, that function does the work itself.
    """
    done, results = Future[None](), list[Result]()
    if thread_count() > 1:
        _helpers(1, os.getpid(), "meanwhile").put((done, lambda: results.append(work())))

    def result() -> Result:
        if done.cancel():
            return work()
        done.result()
        return results[0]

    try:
        yield result
    finally:
        if not done.cancel():
            wait([done])


def thread_count() -> int:
    """For a library that runs threads of its own."""
    return _thread_count.get()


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

    helpers = [Future[None]() for _ in range(min(count, len(todo)) - 1)]
    for helper in helpers:
        _helpers(count - 1, os.getpid()).put((helper, work))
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
