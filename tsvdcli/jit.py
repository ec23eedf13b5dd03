"""Compilation of the few loops that whole-array operations cannot express."""

from __future__ import annotations

import functools
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numba.core.event
import numpy as np

Function = TypeVar("Function", bound=Callable[..., Any])

# Inside a kernel these are casts between machine numbers, not NumPy scalars.
int32: Any = np.int32
int64: Any = np.int64
unsigned: Any = np.uint64
float32: Any = np.float32

# Kernels allocate nothing, so reference counting, which is slow in inner loops, can go.
_SETTINGS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "_nrt": False}


@functools.cache
def _fingerprint(folder: Path) -> int:
    return zlib.crc32(b"".join(path.read_bytes() for path in sorted(folder.glob("*.py"))))


def kernel(function: Function) -> Function:
    """A compiled function that Python calls. Its machine code is cached on disk."""
    # Numba's cache watches only the kernel's own file, not those of the helpers it calls.
    function.__qualname__ += f"_{_fingerprint(Path(function.__code__.co_filename).parent):08x}"
    try:
        return cast(Function, numba.njit(cache=True, **_SETTINGS)(function))
    except RuntimeError:  # no folder is writable: compile in every process
        return cast(Function, numba.njit(**_SETTINGS)(function))


def helper(function: Function) -> Function:
    """A compiled function that only kernels call."""
    compile_inline = numba.njit(
        forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True, **_SETTINGS
    )
    return cast(Function, compile_inline(function))


@contextmanager
def on_compile(notify: Callable[[], None]) -> Iterator[None]:
    """Call `notify` whenever a kernel is not in the cache and has to be compiled."""

    class Listener(numba.core.event.Listener):
        def on_start(self, event: object) -> None:
            notify()

        def on_end(self, event: object) -> None:
            pass

    with numba.core.event.install_listener("numba:compile", Listener()):
        yield
