"""Compilation of the few loops that whole-array operations cannot express.

Numba takes long to import, so that waits until a kernel is first called.
"""

from __future__ import annotations

import functools
import inspect
import threading
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np

Function = TypeVar("Function", bound=Callable[..., Any])

# Inside a kernel these are casts between machine numbers, not NumPy scalars.
int32: Any = np.int32
int64: Any = np.int64
unsigned: Any = np.uint64
float32: Any = np.float32

# Kernels allocate nothing, so reference counting, which is slow in inner loops, can go.
_SETTINGS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "_nrt": False}
_HELPER_SETTINGS: dict[str, Any] = _SETTINGS | dict.fromkeys(
    ("forceinline", "no_cpython_wrapper", "no_cfunc_wrapper"), True
)

_helpers: dict[Callable[..., Any], Any] = {}
_watchers: list[Callable[[], None]] = []
_lock = threading.Lock()


def helper(function: Function) -> Function:
    """Marks a function that only kernels call, by its bare name. It is compiled into them."""
    _helpers[function] = None
    return function


def _link_helpers(function: Any) -> None:
    """Rebind the names of the helpers that `function` calls to their compilable forms."""
    import numba

    for name in function.__code__.co_names:
        called = function.__globals__.get(name)
        if inspect.isfunction(called) and called in _helpers:
            if _helpers[called] is None:
                _link_helpers(called)
                _helpers[called] = numba.njit(**_HELPER_SETTINGS)(called)
            function.__globals__[name] = _helpers[called]


@functools.cache
def _listen_for_compiling() -> None:
    from numba.core import event

    class Listener(event.Listener):
        def on_start(self, _: object) -> None:
            for notify in _watchers:
                notify()

        def on_end(self, _: object) -> None:
            pass

    event.register("numba:compile", Listener())


def _compilable(function: Callable[..., Any]) -> Any:
    import numba

    _listen_for_compiling()
    _link_helpers(function)
    # Numba's cache watches only the kernel's own file, not those of the helpers it calls.
    sources = sorted(Path(function.__code__.co_filename).parent.glob("*.py"))
    function.__qualname__ += f"_{zlib.crc32(b''.join(map(Path.read_bytes, sources))):08x}"
    try:
        return numba.njit(cache=True, **_SETTINGS)(function)
    except RuntimeError:  # no folder is writable: compile in every process
        return numba.njit(**_SETTINGS)(function)


def kernel(function: Function) -> Function:
    """A function that runs compiled, without the interpreter lock. Its code is cached on disk."""
    compiled = None

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        nonlocal compiled
        with _lock:
            compiled = compiled or _compilable(function)
        try:
            return compiled(*arguments)
        except OSError:  # it compiled, but the cache could not be saved
            return compiled(*arguments)

    return cast(Function, call)


@contextmanager
def on_compile(notify: Callable[[], None]) -> Iterator[None]:
    """Call `notify` whenever a kernel is not in the cache and has to be compiled."""
    _watchers.append(notify)
    try:
        yield
    finally:
        _watchers.remove(notify)
