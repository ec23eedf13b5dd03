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
