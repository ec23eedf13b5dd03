"""Runs a command's jobs, here or in several processes. One failure does not stop the rest."""

from __future__ import annotations

import os
import signal
import time
from collections.abc import Callable, Generator
from dataclasses import replace
from functools import partial

from tsvdcli.core.errors import OptionError, TsvdError
from tsvdcli.core.executor import Processes
from tsvdcli.core.threads import available_cores, default_threads
from tsvdcli.pipeline.files.outputs import remove_unfinished
from tsvdcli.pipeline.job import Job
from tsvdcli.reports.report import BareReport, Outcome

Command = Callable[[Job, Callable[[float], None]], Outcome]


def failure(message: str, wrong_usage: bool = False) -> Outcome:
    return Outcome(BareReport(error=message), wrong_usage=wrong_usage)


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
    outcome.report.seconds = time.perf_counter() - start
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
    yield from Processes(processes, _lost).map(partial(_run_in_worker, command), limited)
