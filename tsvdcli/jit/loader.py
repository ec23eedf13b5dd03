"""Puts a kernel's machine code into this process, with LLVM alone."""

from __future__ import annotations

import builtins
import ctypes
import functools
import importlib.util
import sys
from pathlib import Path
from typing import Any

import llvmlite  # type: ignore[import-untyped]
import llvmlite.binding as llvm  # type: ignore[import-untyped]
import numpy as np

from tsvdcli.jit.sources import Function

_Entry = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.py_object)


@functools.cache
def platform() -> tuple[Any, ...]:
    """What machine code depends on besides its kernel: the processor, and all that compiles."""
    numba: Any = importlib.util.find_spec("numba")
    makers = [Path(numba.origin).with_name("_version.py")]
    makers += [Path(__file__).with_name(name) for name in ("compiler.py", "entry.py", "sources.py")]
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot tell on every system
        features = ""
    processor = llvm.get_process_triple(), llvm.get_host_cpu_name(), features
    versions = sys.version, np.__version__, llvmlite.__version__
    return processor, versions, [path.read_bytes() for path in makers]


@functools.cache
def _engine() -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(jit=True)
    return llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)


def load(code: bytes, name: str) -> Function:
    """`code` is a line of the symbols that it needs, and then an object file."""
    engine = _engine()
    needed, _, machine_code = code.partition(b"\n")
    for symbol in needed.decode().split():
        if symbol.startswith("PyExc_"):  # to Numba it is the class, and to C a pointer to that
            llvm.add_symbol(symbol, id(getattr(builtins, symbol.removeprefix("PyExc_"))))
        # LLVM would end the process for a missing symbol; this raises instead.
        elif not llvm.address_of_symbol(symbol):
            address = ctypes.addressof(ctypes.c_char.in_dll(ctypes.pythonapi, symbol))
            llvm.add_symbol(symbol, address)
    engine.add_object_file(llvm.ObjectFileRef.from_data(machine_code))
    engine.finalize_object()
    if not (address := engine.get_function_address(name)):
        raise LookupError(f"the machine code has no {name}")
    return _Entry(address)
