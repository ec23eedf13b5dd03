"""Where the work on tiles runs: in this process, or on a Dask cluster."""

from __future__ import annotations

import collections
import logging
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, Protocol, TypeVar

from tsvdcli.errors import ClusterError, MissingExtraError, TsvdError
from tsvdcli.threads import using_threads

Job = TypeVar("Job")
Result = TypeVar("Result")

_CONNECT_SECONDS = 8
_SECONDS_WITHOUT_WORKERS = 60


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
                raise ClusterError(f"{self._address} has no workers; start one with `dask worker`")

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


@contextmanager
def open_runner(scheduler: str | None, threads: int | None) -> Iterator[Runner]:
    if scheduler is None:
        with using_threads(threads):
            yield run_here
        return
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
        yield _Cluster(client, scheduler, threads)
