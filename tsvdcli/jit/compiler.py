"""Numba turns a kernel into LLVM's language, and LLVM turns that into an object file.

Left to itself, Numba optimises each helper to machine code, again for every constant that it is
called with, and once more inside each caller. Here that happens once, for the whole kernel.
"""

from __future__ import annotations

import functools
import gc
import inspect
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import llvmlite.binding as llvm  # type: ignore[import-untyped]
from numba import types
from numba.core import codegen, compiler, compiler_lock, cpu
from numba.core.registry import cpu_target
from numba.extending import intrinsic

from tsvdcli.jit.entry import entry_module, type_of
from tsvdcli.jit.sources import HELPER_SETTINGS, Function, with_helpers

_NEEDLESS_PASSES = {
    "with_lifting", "literal_unroll", "find_literally", "LiteralPropagation", "nopython_rewrites",
    "Rewrite dynamic raises", "inline_inlinables", "inline_closure_likes",
    "dump_parfor_diagnostics",
}  # fmt: skip
"""Numba's passes for features that kernels do without, or for work that LLVM does anyway."""


class _Pipeline(compiler.CompilerBase):  # type: ignore[misc]
    def define_pipelines(self) -> list[Any]:
        manager = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        manager.passes = [item for item in manager.passes if item[0].name() not in _NEEDLESS_PASSES]
        manager.finalize()
        return [manager]


class _Unlinked(codegen.JITCodeLibrary):  # type: ignore[misc]
    """One function's code, simplified by itself, and the libraries that it calls."""

    def finalize(self) -> None:
        self._finalized = True

    def with_callees(self) -> list[Any]:
        found = [self]
        for library in self._linking_libraries:
            found += library.with_callees() if isinstance(library, _Unlinked) else [library]
        return list(dict.fromkeys(found))


@functools.cache
def _lower(function: Function, kinds: tuple[Any, ...], is_helper: bool) -> Any:
    flags: Any = compiler.Flags()
    cpu.CPUTargetOptions.parse_as_flags(flags, HELPER_SETTINGS | {"forceinline": is_helper})
    flags.no_compile, flags.enable_looplift = True, False
    context = cpu_target.target_context
    return compiler.compile_extra(
        cpu_target.typing_context,
        context,
        with_helpers(function, _compilable),
        kinds,
        None,
        flags,
        {},
        library=_Unlinked(context.codegen(), function.__name__),  # type: ignore[no-untyped-call]
        pipeline_class=_Pipeline,
    )


def _without_constants(kind: Any) -> Any:
    if isinstance(kind, types.BaseTuple):
        items = [_without_constants(item) for item in kind]  # type: ignore[attr-defined]
        return types.BaseTuple.from_types(items, getattr(kind, "instance_class", None))
    return types.unliteral(kind)


@functools.cache
def _compilable(function: Function) -> Any:
    """A helper in the form that compiled code can call."""
    parameters = inspect.signature(function)

    def resolve(_: Any, *kinds: Any, **named: Any) -> Any:
        bound = parameters.bind(*kinds, **named).args
        compiled = _lower(function, tuple(map(_without_constants, bound)), True)

        def call(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            context.add_linking_libs([compiled.library])
            return context.call_internal(builder, compiled.fndesc, signature, arguments)

        return compiled.signature, call

    typing_context = inspect.Parameter("_context", inspect.Parameter.POSITIONAL_ONLY)
    resolve.__signature__ = inspect.Signature([typing_context, *parameters.parameters.values()])  # type: ignore[attr-defined]
    resolve.__name__ = function.__name__
    return intrinsic(resolve)


def _link(compiled: Any, name: str) -> Any:
    """One module with all that the kernel needs, of which only the entry shows."""
    module = llvm.parse_assembly(str(entry_module(compiled, name)))
    for library in compiled.library.with_callees():
        is_ours = isinstance(library, _Unlinked)
        part = library._final_module if is_ours else library._get_module_for_linking()
        module.link_in(part, preserve=True)
    for symbol in (*module.functions, *module.global_variables):
        if symbol.name.startswith("numba.dynamic.globals"):
            raise ValueError("the kernel holds an address, which is good for one process only")
        if not symbol.is_declaration and symbol.name != name:
            symbol.linkage = "internal"
    return module


def _machine_code(module: Any) -> bytes:
    generator = cpu_target.target_context.codegen()
    tuning = llvm.create_pipeline_tuning_options(speed_level=3)
    tuning.loop_vectorization, tuning.slp_vectorization = True, False
    passes = llvm.create_pass_builder(generator._tm, tuning)
    passes.getModulePassManager().run(module, passes)
    module.verify()
    symbols = (*module.functions, *module.global_variables)
    needed = [s.name for s in symbols if s.is_declaration and not s.name.startswith("llvm.")]
    return " ".join(needed).encode() + b"\n" + generator._tm.emit_object(module)


@contextmanager
def _without_collecting() -> Iterator[None]:
    """Compiling makes millions of objects and frees few, so looking for garbage is wasted."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if not gc.get_freeze_count():  # makes them old without a look at each
            gc.freeze()
            gc.unfreeze()
        if collecting:
            gc.enable()


_resolved: dict[tuple[Any, ...], Any] = {}


@contextmanager
def _remembering_types(context: Any) -> Iterator[None]:
    """Numba would work out the type of `int64 + int64` anew each of the thousand times."""
    resolve = context.resolve_function_type

    def remembered(function: Any, kinds: Any, named: Any) -> Any:
        key = function, tuple(kinds), tuple(dict(named).items())
        if _resolved.get(key) is None:
            _resolved[key] = resolve(function, kinds, named)
        return _resolved[key]

    context.resolve_function_type = remembered
    try:
        yield
    finally:
        del context.resolve_function_type


def compile_kernel(function: Function, arguments: tuple[Any, ...], name: str) -> bytes:
    """What `loader.load` takes, for arguments like these."""
    with (
        compiler_lock.global_compiler_lock,
        _without_collecting(),
        _remembering_types(cpu_target.typing_context),
    ):
        compiled = _lower(function, tuple(map(type_of, arguments)), False)
        return _machine_code(_link(compiled, name))
