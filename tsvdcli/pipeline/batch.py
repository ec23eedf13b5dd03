"""Runs a command's jobs, here or in several processes. One failure does not stop the rest."""

from __future__ import annotations

import multiprocessing
import os
import signal
import threading
import time
from collections.abc import Callable, Generator
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from dataclasses import replace

from tsvdcli.errors import OptionError, TsvdError
from tsvdcli.pipeline.jobs import Job, Outcome
from tsvdcli.threads import available_cores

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


def _start_worker() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent hears Ctrl-C and stops the workers
    stop_on_termination()

    def leave_with_parent() -> None:
        parent = multiprocessing.parent_process()
        if parent:
            parent.join()
            os.kill(os.getpid(), signal.SIGTERM)

    threading.Thread(target=leave_with_parent, daemon=True).start()


def _run_in_worker(command: Command, job: Job) -> Outcome:
    try:
        return run_job(command, job)
    except SystemExit:  # the pool would swallow it and start the next job
        os._exit(1)


def share_cores(jobs: int, threads: int | None, inputs: int) -> tuple[int, int]:
    """Processes, and threads in each, that together use no more than the available cores."""
    cores = available_cores()
    processes = max(min(jobs, inputs, cores), 1)
    return processes, min(threads or cores, cores // processes)


def run_in_processes(
    command: Command, jobs: list[Job], processes: int, threads: int
) -> Generator[Outcome, None, None]:
    """Outcomes in the order of the jobs. Each process starts once and takes many jobs."""
    pool = ProcessPoolExecutor(processes, multiprocessing.get_context("spawn"), _start_worker)
    try:
        limited = [replace(job, options=replace(job.options, threads=threads)) for job in jobs]
        for future in [pool.submit(_run_in_worker, command, job) for job in limited]:
            try:
                yield future.result()
            except BrokenProcessPool:
                yield failure(
                    "its process was killed; lower --jobs, and resume with --skip-existing"
                )
    except BaseException:
        for child in multiprocessing.active_children():
            child.terminate()
        raise
    finally:
        pool.shutdown(cancel_futures=True)
