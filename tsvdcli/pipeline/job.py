"""One input's worth of work for a command, the stage that it has reached, and its outcome."""

from __future__ import annotations

import difflib
import os
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from tsvdcli.archive.location import is_url
from tsvdcli.core.errors import InputError, TargetError
from tsvdcli.core.options import Cut, Options
from tsvdcli.pipeline.files.inputs import STREAM
from tsvdcli.pipeline.files.outputs import made_from
from tsvdcli.pipeline.files.snapshot import Snapshot
from tsvdcli.reports.report import Outcome

if TYPE_CHECKING:
    from tsvdcli.core.selection import Selection

_LEAST_LIKENESS = 0.8


@dataclass(frozen=True)
class Job:
    """`other` is the output, or the original if the job `compares`; empty where there is none.

    `to` is the suffix from --to, with its dot. A job is `skipped` if its output exists and
    --skip-existing was given. One with `additions` reads those, and appends them to its `input`.
    """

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
    keep_going: bool = False
    additions: tuple[tuple[str, Selection], ...] = ()
    to: str = ""
    compares: bool = False
    skipped: bool = False
    frame_axis: str | int | None = None
    log: bool | None = None

    @property
    def suffix(self) -> str:
        """What says which kind of output is wanted, in lower case. A pipe has only --to."""
        return self.to or Path(self.other).suffix.lower()

    @property
    def sources(self) -> list[tuple[str, Selection]]:
        """The inputs that it reads."""
        names = [self.input, *[self.other] * (self.compares and bool(self.other))]
        return [*self.additions] or [(name, self.selection) for name in names]

    def heed(self, warnings: list[str]) -> None:
        """Call before an output is put in place."""
        if self.strict and warnings:
            raise TargetError("--strict stops at a warning: " + "; and ".join(warnings))


def check_present(name: str) -> None:
    try:
        if name != STREAM and not is_url(name):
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
    """A command with what all have in common.

    The input must exist and must not change, outputs are as private as it is, and --strict holds.
    """
    if not job.skipped:
        check_present(job.input)
    inputs = Snapshot(job.sources)
    try:
        with made_from(inputs):
            outcome = command(job, progress)
    except Exception:
        inputs.check_unchanged()  # which would be the real cause
        raise
    if job.compares or job.skipped or not job.other:  # `writable` checks before any output
        inputs.check_unchanged()
    if not outcome.report.error:
        job.heed(outcome.report.warnings)
    return outcome
