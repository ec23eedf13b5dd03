"""How work tells whoever is watching what stage it has reached, and how far along it is."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

Progress = Callable[[float], None]
"""Told the share of the work that is done, from 0 to 1."""

_listener: ContextVar[Callable[[str], None] | None] = ContextVar("listener", default=None)


def ignore_progress(share: float) -> None:
    """The progress callback of a caller who does not watch."""


class Meter:
    """The progress of a whole of size `total`, whose parts are worked on one after another."""

    def __init__(self, progress: Progress = ignore_progress, total: float = 1) -> None:
        self._progress, self._total, self._begun = progress, total, 0.0

    def next_part(self, size: float) -> Progress:
        start, self._begun = self._begun, self._begun + size
        return lambda share: self._progress((start + share * size) / self._total)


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
