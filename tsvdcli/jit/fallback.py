"""Kernels through Numba's public interface and its own cache. They start later and run alike."""

from __future__ import annotations

import functools
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
from numba.core import event

from tsvdcli.jit.sources import HELPER_SETTINGS, SETTINGS, Function, with_helpers


class _Listener(event.Listener):  # type: ignore[misc]
    def __init__(self, notify: Callable[[], None]) -> None:
        self._notify = notify

    def on_start(self, _: object) -> None:
        self._notify()

    def on_end(self, _: object) -> None:
        pass


@functools.cache
def _compilable(function: Function) -> Any:
    return numba.njit(**HELPER_SETTINGS)(with_helpers(function, _compilable))


def through_numba(
    function: Function, arguments: tuple[Any, ...], key: str, notify: Callable[[], None]
) -> Function:
    linked = with_helpers(function, _compilable)
    linked.__qualname__ += f"_{key}"  # Numba's cache watches the kernel's own file alone
    kinds = tuple(map(numba.typeof, arguments))
    compiled = numba.njit(**SETTINGS)(linked)
    with event.install_listener("numba:compile", _Listener(notify)):
        try:
            compiled.enable_caching()
            compiled.compile(kinds)
        except Exception:  # the cache is damaged, or there is no room for one
            with suppress(Exception):
                compiled.recompile()  # empties it
                compiled.compile(kinds)
            if not compiled.signatures:
                compiled = numba.njit(**SETTINGS)(linked)
                compiled.compile(kinds)
    return lambda arguments: compiled(*arguments)
