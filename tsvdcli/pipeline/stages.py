"""Tells whoever shows progress which stage the work has reached."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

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
