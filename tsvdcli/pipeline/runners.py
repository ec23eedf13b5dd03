"""Where the work on tiles runs: in this process, or on a Dask cluster."""

from __future__ import annotations

import collections
import math
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING, Any, Protocol, TypeVar

from tsvdcli import __version__
from tsvdcli.errors import ClusterError, MissingExtraError, TsvdError
from tsvdcli.pipeline.tiles import most_tile_values
from tsvdcli.threads import using_threads

if TYPE_CHECKING:
    from tsvdcli.archive.entry import ArrayEntry

Job = TypeVar("Job")
Result = TypeVar("Result")

_CONNECT_SECONDS = 8
_SECONDS_WITHOUT_WORKERS = 60
_USABLE_SHARE = 0.95
"""Dask ends a worker that passes this share of its memory limit."""

_RESTORING_SHARE = 0.5
"""Restoring a tile takes less than this share of the memory that compressing it may."""

_VERSIONS = ("tsvdcli:__version__", "tsvdcli.archive.manifest:FORMAT_VERSION")


class Runner(Protocol):
    def __call__(self, function: Callable[[Job], Result], jobs: Iterable[Job]) -> Iterator[Result]:
        """`function` of each job, in order, with only a few results held at a time."""


def run_here(function: Callable[[Job], Result], jobs: Iterable[Job]) -> Iterator[Result]:
    return map(function, jobs)


def _on_worker(
    function: Callable[[Job], Result], threads: int | None, job: Job
) -> Result | TsvdError:
    with using_threads(threads):
        try:
            return function(job)
        except TsvdError as error:  # the user's to read, not the worker's to log
            return error


class _Cluster:
    def __init__(self, client: Any, address: str, threads: int | None) -> None:
        self._client, self._address, self._threads = client, address, threads

    def _no_workers(self) -> ClusterError:
        return ClusterError(f"{self._address} has no workers; start one with `dask worker`")

    def _wait(self, future: Any) -> Any:
        """The scheduler moves a lost worker's tiles by itself, but would wait for one for ever."""
        last_seen = time.monotonic()
        while True:
            try:
                return future.result(timeout=2)
            except TimeoutError:
                if self._client.nthreads():
                    last_seen = time.monotonic()
            if time.monotonic() - last_seen > _SECONDS_WITHOUT_WORKERS:
                raise self._no_workers()

    def check_versions(self) -> None:
        """Asked through the standard library, which a worker has whatever its tsvd."""
        from pkgutil import resolve_name

        deadline = time.monotonic() + _SECONDS_WITHOUT_WORKERS
        while not self._client.nthreads():
            if time.monotonic() > deadline:
                raise self._no_workers()
            time.sleep(0.2)
        for name in _VERSIONS:
            ours = resolve_name(name)
            for worker, theirs in self._client.run(resolve_name, name, on_error="return").items():
                if isinstance(theirs, OSError):  # it has just left
                    continue
                if theirs != ours:
                    has = "no" if isinstance(theirs, ImportError) else "another version of"
                    raise ClusterError(
                        f"the worker {worker} has {has} tsvd; install the one that runs here "
                        f"({__version__}) on every machine, and restart the workers"
                    )

    def check_memory(self, entries: Sequence[ArrayEntry], restoring: bool) -> None:
        for address, worker in self._client.scheduler_info(n_workers=-1)["workers"].items():
            limit = worker["memory_limit"]
            for entry in entries if limit else ():
                room = int(
                    _USABLE_SHARE * limit / max(min(worker["nthreads"], entry.tile_count), 1)
                )
                most = most_tile_values(entry.dtype, room) / (_RESTORING_SHARE if restoring else 1)
                if math.prod(entry.tile_shape) > most:
                    lower = "" if restoring else f", or give --memory {max(room >> 20, 1)}M"
                    raise ClusterError(
                        f"the worker {address} has {room >> 20} MB for each tile, which is too "
                        f"little; start it with a higher --memory-limit and --nthreads 1{lower}"
                    )

    def _result(self, future: Any) -> Any:
        try:
            result = self._wait(future)
        except ClusterError:
            raise
        except Exception as error:
            detail = (str(error).splitlines() or [type(error).__name__])[0][:160]
            raise ClusterError(
                f"the cluster at {self._address} failed ({detail}); check that it runs and that "
                "its workers have this version of tsvd and enough memory"
            ) from error
        if isinstance(result, TsvdError):
            raise result
        return result

    def __call__(self, function: Callable[[Job], Result], jobs: Iterable[Job]) -> Iterator[Result]:
        ahead = 2 * max(sum(self._client.nthreads().values()), 2)
        pending: collections.deque[Any] = collections.deque()
        for job in jobs:
            task = partial(_on_worker, function, self._threads, job)
            pending.append(self._client.submit(task, pure=False))
            if len(pending) >= ahead:
                yield self._result(pending.popleft())
        while pending:
            yield self._result(pending.popleft())


def check_memory(run: Runner, entries: Sequence[ArrayEntry], restoring: bool = False) -> None:
    """Refuse, before any work, tiles that would end one of a cluster's workers."""
    if isinstance(run, _Cluster):
        run.check_memory(entries, restoring)


@contextmanager
def open_runner(scheduler: str | None, threads: int | None) -> Iterator[Runner]:
    if scheduler is None:
        with using_threads(threads):
            yield run_here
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
        cluster.check_versions()
        yield cluster
