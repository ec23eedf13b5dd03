"""The executor that runs jobs on a Dask cluster."""

from __future__ import annotations

import collections
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

from tsvdcli import __version__
from tsvdcli.core.errors import ClusterError, MissingExtraError, TsvdError
from tsvdcli.core.executor import HERE, Executor, Item, Result
from tsvdcli.core.threads import using_threads
from tsvdcli.core.tiling import room_for_data

_CONNECT_SECONDS = 8
_SECONDS_WITHOUT_WORKERS = 60
_MOST_ATTEMPTS = 4
_USABLE_SHARE = 0.95
"""Dask ends a worker that passes this share of its memory limit."""

_VERSIONS = ("tsvdcli:__version__", "tsvdcli.archive.manifest:FORMAT_VERSION")


def _on_worker(
    function: Callable[[Item], Result], threads: int | None, job: Item
) -> Result | TsvdError:
    with using_threads(threads):
        try:
            return function(job)
        except TsvdError as error:  # the user's to read, not the worker's to log
            return error


@dataclass
class _Task:
    """`workers` are those that may run it."""

    function: Callable[[], Any]
    future: Any = None
    workers: frozenset[str] = frozenset()
    attempts: int = 0


class _Cluster(Executor):
    """Workers may come and go. A task is given only to those that have been checked."""

    is_here = False

    def __init__(self, client: Any, address: str, threads: int | None) -> None:
        self._client, self._address, self._threads = client, address, threads
        self._checked: set[str] = set()
        self._needs: list[tuple[int, int]] = []
        self._advises_memory = True
        self._call_for_workers: Any = None

    def _check_version(self, address: str) -> None:
        """Asked through the standard library, which a worker has whatever its tsvd."""
        from pkgutil import resolve_name

        for name in _VERSIONS:
            answers = self._client.run(resolve_name, name, workers=[address], on_error="return")
            theirs = answers[address]
            if isinstance(theirs, OSError):  # it has just left
                return
            if theirs != resolve_name(name):
                has = "no" if isinstance(theirs, ImportError) else "another version of"
                raise ClusterError(
                    f"the worker {address} has {has} tsvd; install the one that runs here "
                    f"({__version__}) on every machine, and restart the workers"
                )

    def _check_room(self, address: str, limit: int | None, threads: int) -> None:
        for size, count in self._needs if limit else ():
            room = int(_USABLE_SHARE * (limit or 0) / max(min(threads, count), 1))
            if size > room_for_data(room):
                lower = f", or give --memory {max(room >> 20, 1)}M" * self._advises_memory
                raise ClusterError(
                    f"the worker {address} has {room >> 20} MB for each tile, which is too "
                    f"little; start it with a higher --memory-limit and --nthreads 1{lower}"
                )

    def workers(self) -> dict[str, int]:
        """The count of threads of each worker, once there is one and all have been checked."""
        deadline = time.monotonic() + _SECONDS_WITHOUT_WORKERS
        while not (workers := self._client.nthreads()):
            if time.monotonic() > deadline:
                raise ClusterError(f"{self._address} has no workers; start one with `dask worker`")
            # An adaptive cluster starts workers only for a task that waits. It also keeps one for
            # as long as that task's result is held.
            self._call_for_workers = self._call_for_workers or self._client.submit(int, pure=False)
            time.sleep(0.2)
        if new := workers.keys() - self._checked:
            described = self._client.scheduler_info(n_workers=-1)["workers"]
            for address in new & described.keys():  # any other has just left
                self._check_version(address)
                self._check_room(address, described[address]["memory_limit"], workers[address])
            self._checked |= new
        return dict(workers)

    def require_room(self, needs: Iterable[tuple[int, int]], advise_memory: bool = True) -> None:
        self._needs, self._advises_memory = list(needs), advise_memory
        self._checked.clear()
        self.workers()

    def _submit(self, task: _Task, workers: Iterable[str]) -> _Task:
        if task.attempts == _MOST_ATTEMPTS:
            raise ClusterError(
                f"the cluster at {self._address} lost its workers {task.attempts} times over one "
                "tile; give them a higher --memory-limit, or give a lower --memory"
            )
        task.workers, task.attempts = frozenset(workers), task.attempts + 1
        task.future = self._client.submit(task.function, pure=False, workers=list(task.workers))
        return task

    def _first_result(self, pending: collections.deque[_Task]) -> Any:
        """The scheduler moves a lost worker's task itself, unless all of its workers are lost."""
        while True:
            try:
                result = pending[0].future.result(timeout=2)
                break
            except TimeoutError:
                workers = self.workers()
                for task in pending:
                    if task.workers.isdisjoint(workers) and not task.future.done():
                        self._submit(task, workers)
        pending.popleft()
        return result

    @contextmanager
    def _blaming_the_cluster(self) -> Iterator[None]:
        try:
            yield
        except ClusterError:
            raise
        except Exception as error:
            detail = (str(error).splitlines() or [type(error).__name__])[0][:160]
            raise ClusterError(
                f"the cluster at {self._address} failed ({detail}); check that it runs and that "
                "its workers have this version of tsvd and enough memory"
            ) from error

    def _result(self, pending: collections.deque[_Task]) -> Any:
        with self._blaming_the_cluster():
            result = self._first_result(pending)
        if isinstance(result, TsvdError):
            raise result
        return result

    def map(self, function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        pending: collections.deque[_Task] = collections.deque()
        for job in items:
            with self._blaming_the_cluster():
                workers = self.workers()
                task = _Task(partial(_on_worker, function, self._threads, job))
                pending.append(self._submit(task, workers))
            while len(pending) >= 2 * max(sum(workers.values()), 2):
                yield self._result(pending)
        while pending:
            yield self._result(pending)


@contextmanager
def open_executor(scheduler: str | None, threads: int | None) -> Iterator[Executor]:
    """The cluster of this scheduler, or else this process, with `threads` for each job."""
    if scheduler is None:
        with using_threads(threads):
            yield HERE
        return
    import logging

    try:
        from distributed import Client
    except ImportError:
        raise MissingExtraError("--scheduler", "dask") from None
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    try:
        client = Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ClusterError(
            f"no Dask scheduler answers at {scheduler}; check the address, "
            "or start one with `dask scheduler`"
        ) from error
    with client, using_threads(threads):
        cluster = _Cluster(client, scheduler, threads)
        cluster.workers()
        yield cluster
