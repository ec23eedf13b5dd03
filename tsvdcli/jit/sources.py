"""What a kernel is made of: its own code, and the helpers and constants that it names."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Iterator
from types import CodeType, FunctionType, ModuleType
from typing import Any, TypeAlias

import numpy as np

Function: TypeAlias = Callable[..., Any]

HELPERS: set[Function] = set()

# Kernels allocate nothing, so reference counting, which is slow in inner loops, can go.
SETTINGS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "_nrt": False}
HELPER_SETTINGS: dict[str, Any] = SETTINGS | dict.fromkeys(
    ("forceinline", "no_cpython_wrapper", "no_cfunc_wrapper"), True
)


def _names(code: CodeType) -> list[str]:
    inner = [name for item in code.co_consts if isinstance(item, CodeType) for name in _names(item)]
    return [*code.co_names, *inner]


def _named(function: Function, scope: dict[str, Any]) -> dict[str, Any]:
    return {name: scope[name] for name in _names(function.__code__) if name in scope}


def with_helpers(function: Function, compilable: Callable[[Function], Any]) -> Function:
    """A copy of `function` that calls the compilable form of each helper."""
    scope = function.__globals__ | {
        name: compilable(value)
        for name, value in _named(function, function.__globals__).items()
        if isinstance(value, FunctionType) and value in HELPERS
    }
    return FunctionType(function.__code__, scope, None, function.__defaults__, function.__closure__)


def _parts(value: Any, seen: set[Function]) -> Iterator[Any]:
    """Pieces whose text differs whenever `value` would compile differently."""
    if isinstance(value, FunctionType):
        yield value.__module__, value.__qualname__
        if value not in seen:
            seen.add(value)
            used = list(_named(value, value.__globals__).values())
            for module in [item for item in used if isinstance(item, ModuleType)]:
                if module is not np:
                    used += _named(value, vars(module)).values()
            used += [cell.cell_contents for cell in value.__closure__ or ()]
            yield from _parts((value.__code__, value.__defaults__, *used), seen)
    elif isinstance(value, CodeType):
        yield value.co_code, value.co_names, value.co_varnames, value.co_argcount
        yield from _parts(value.co_consts, seen)
    elif isinstance(value, tuple):
        yield len(value), getattr(value, "_fields", None)
        for item in value:
            yield from _parts(item, seen)
    elif isinstance(value, np.ndarray):
        yield value.dtype, value.shape, hashlib.sha256(value.tobytes()).digest()
    elif isinstance(value, ModuleType):
        yield value.__name__
    else:
        yield value, getattr(value, "_fields", None)


def fingerprint(function: Function, *more: Any) -> str:
    """A name for the compiled form of `function`, wherever its helpers and constants live."""
    return hashlib.sha256(ascii([*_parts(function, set()), more]).encode()).hexdigest()[:24]
