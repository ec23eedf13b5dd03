"""Compilation of the few loops that whole-array operations cannot express.

Numba takes a second to start, so it only compiles. The machine code goes into a cache of our
own, from which later runs load it without Numba.
"""

from __future__ import annotations

import functools
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar, cast

import numpy as np

from tsvdcli.jit import cache
from tsvdcli.jit.sources import HELPERS, Function, fingerprint

Marked = TypeVar("Marked", bound=Function)

# Inside a kernel these are casts between machine numbers, not NumPy scalars.
int32: Any = np.int32
int64: Any = np.int64
unsigned: Any = np.uint64
float32: Any = np.float32

WORTH_COMPILING = 1 << 17
"""Below this many values, work that NumPy can do too is left to it. A small run compiles less."""

_NUMBA_SETTINGS = ("BOUNDSCHECK", "CPU_FEATURES", "CPU_NAME", "ENABLE_AVX", "OPT")
"""Whoever sets one of these, after `NUMBA_`, gets Numba's own way of compiling and calling."""

_CONTIGUOUS, _ALIGNED = 0x1, 0x100  # bits of an array's flags

_watchers: list[Callable[[], None]] = []
_lock = threading.Lock()


def helper(function: Marked) -> Marked:
    """Marks a function that only kernels call, by its bare name. It is compiled into them."""
    HELPERS.add(function)
    return function


def _kinds(values: tuple[Any, ...]) -> tuple[Any, ...]:
    """All that compiled code takes for granted about its arguments."""
    return tuple(
        [
            (value.dtype, value.ndim, value.flags.num & (_CONTIGUOUS | _ALIGNED))
            if isinstance(value, np.ndarray)
            else (type(value), getattr(value, "_fields", None), _kinds(value))
            if isinstance(value, tuple)
            else type(value)
            for value in values
        ]
    )


def _announce() -> None:
    for notify in _watchers:
        notify()


def _from_machine_code(function: Function, arguments: tuple[Any, ...]) -> Function:
    from tsvdcli.jit import loader

    key = fingerprint(function, loader.platform(), _kinds(arguments))
    name = f"{function.__name__}_{key}"
    code = cache.read(name)
    if code is None:
        _announce()
        from tsvdcli.jit.compiler import compile_kernel

        code = compile_kernel(function, arguments, name)
        cache.write(name, code)
    return loader.load(code, name)


def _prepare(function: Function, arguments: tuple[Any, ...]) -> Function:
    """The function for arguments of these kinds, which it takes as one tuple."""
    settings = [os.environ.get(f"NUMBA_{name}") for name in _NUMBA_SETTINGS]
    if not any(settings):
        try:
            return _from_machine_code(function, arguments)
        except Exception:  # such as a Numba whose insides have changed
            if os.environ.get("TSVD_DEBUG"):
                raise
    from tsvdcli.jit.fallback import through_numba

    return through_numba(function, arguments, fingerprint(function, settings), _announce)


def kernel(function: Marked) -> Marked:
    """A function that runs compiled, without the interpreter lock. Its code is cached on disk.

    It takes arrays, numbers and tuples of them by position, and allocates nothing. Nothing
    stops it from writing to a read-only array.
    """
    variants: dict[tuple[Any, ...], Function] = {}

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        kinds = _kinds(arguments)
        if kinds not in variants:
            with _lock:
                if kinds not in variants:
                    variants[kinds] = _prepare(function, arguments)
        return variants[kinds](arguments)

    return cast(Marked, call)


@contextmanager
def on_compile(notify: Callable[[], None]) -> Iterator[None]:
    """Call `notify` whenever a kernel is not in the cache and has to be compiled."""
    _watchers.append(notify)
    try:
        yield
    finally:
        _watchers.remove(notify)
