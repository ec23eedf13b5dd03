"""The progress bar."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tsvdcli.core.progress import on_stage
from tsvdcli.reports.wording import printable

_LONGEST_LABEL = 22


class Status:
    """How far the work is, and how much time is left."""

    def __init__(self, stage: str, clock: Callable[[], float] = time.monotonic) -> None:
        self.share, self._stage, self._clock = 0.0, stage, clock
        self._last = clock()
        self._timed_share = self._timed_seconds = 0.0

    def enter(self, stage: str) -> None:
        self._stage = stage

    def advance(self, share: float) -> None:
        now = self._clock()
        if share < self.share:  # the work has begun anew
            self._timed_share = self._timed_seconds = 0.0
        else:
            self._timed_share += share - self.share
            self._timed_seconds += now - self._last
        self.share, self._last = share, now

    def __str__(self) -> str:
        if not self._timed_share or self.share >= 1:
            return self._stage
        left = (1 - self.share) * self._timed_seconds / self._timed_share
        seconds = max(round(left - (self._clock() - self._last)), 1)
        return f"{self._stage}, {seconds // 60}:{seconds % 60:02} left"


@contextmanager
def progress_bar(label: str, stage: str, shown: bool) -> Iterator[Callable[[float], None]]:
    """A bar on a terminal, and nothing in a pipe."""
    if not (shown and sys.stderr.isatty()):
        yield lambda share: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn
    from rich.table import Column

    status = Status(stage)
    name = Column(max_width=_LONGEST_LABEL, no_wrap=True, overflow="ellipsis")
    bar = Progress(
        TextColumn("{task.description}", markup=False, table_column=name),
        BarColumn(20),
        TaskProgressColumn(),
        TextColumn("{task.fields[status]}", markup=False),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
    )
    task = bar.add_task(printable(label), total=1, status=status)

    def advance(share: float) -> None:
        status.advance(share)
        bar.update(task, completed=share)

    with bar, on_stage(status.enter):
        yield advance
