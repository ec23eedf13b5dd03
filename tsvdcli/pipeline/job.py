"""One input's worth of work for a command, the stage that it has reached, and its outcome."""

from __future__ import annotations

import difflib
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from tsvdcli.errors import InputError, TargetError
from tsvdcli.options import Cut, Options
from tsvdcli.pipeline.files import STREAM

if TYPE_CHECKING:
    from tsvdcli.pipeline.review.figures import Figures
    from tsvdcli.selection import Selection

_LEAST_LIKENESS = 0.8


@dataclass(frozen=True)
class Job:
    """`other` is the output or, for verify, the original; empty where there is none."""

    input: str
    other: str
    selection: Selection
    options: Options = Options()
    force: bool = False
    scheduler: str | None = None
    index: tuple[Any, ...] | None = None
    tolerances: tuple[float, ...] = ()
    with_figures: bool = False
    cut: Cut = Cut()
    strict: bool = False

    def heed(self, warnings: list[str]) -> None:
        """Call before an output is put in place."""
        if self.strict and warnings:
            raise TargetError("--strict stops at a warning: " + "; and ".join(warnings))


@dataclass
class Outcome:
    """`figures` are under the number of their array."""

    report: dict[str, Any]
    figures: dict[int, Figures] = field(default_factory=dict)
    wrong_usage: bool = False


def _check_present(name: str) -> None:
    try:
        if name != STREAM:
            os.lstat(name)
    except (FileNotFoundError, NotADirectoryError):
        folder, base = os.path.split(name.rstrip("/"))
        near: list[str] = []
        with suppress(OSError):
            near = difflib.get_close_matches(base, os.listdir(folder or "."), 1, _LEAST_LIKENESS)
        advice = f"did you mean {os.path.join(folder, near[0])}?" if near else "check the path"
        raise InputError(f"there is no such file or folder; {advice}") from None


def run_checked(
    command: Callable[[Job, Callable[[float], None]], Outcome],
    job: Job,
    progress: Callable[[float], None],
) -> Outcome:
    """A command with what all have in common: an input that exists, and --strict."""
    _check_present(job.input)
    outcome = command(job, progress)
    if not outcome.report.get("error"):
        job.heed(outcome.report["warnings"])
    return outcome


_listener: ContextVar[Callable[[str], None] | None] = ContextVar("listener", default=None)


def announce(stage: str) -> None:
    if notify := _listener.get():
        notify(stage)


@contextmanager
def on_stage(notify: Callable[[str], None]) -> Iterator[None]:
    token = _listener.set(notify)
    try:
        yield
    finally:
        _listener.reset(token)
