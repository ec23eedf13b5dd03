"""The way into a compiled kernel: a C function from a tuple of Python objects to the result.

Numba's own wrapper calls back into Numba. This one needs only Python's C interface.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from llvmlite import ir  # type: ignore[import-untyped]
from numba import from_dtype, typeof, types
from numba.core import cgutils


def type_of(value: Any) -> Any:
    """Numba's type for an argument. Read-only arrays share the code of writable ones."""
    if isinstance(value, np.ndarray):
        layout: Any = "C" if value.flags.c_contiguous else "A"
        return types.Array(from_dtype(value.dtype), value.ndim, layout, aligned=value.flags.aligned)
    if isinstance(value, tuple):
        return types.BaseTuple.from_types([type_of(item) for item in value], type(value))
    return types.int64 if type(value) is int else typeof(value)


def _array(context: Any, builder: Any, kind: Any, source: Any) -> Any:
    """Reads NumPy's `PyArrayObject`, which goes on with data, rank, shape and strides."""
    sizes = ir.ArrayType(cgutils.intp_t, kind.ndim).as_pointer()
    item = context.get_data_type(kind.dtype)
    layout = ir.LiteralStructType([item.as_pointer(), cgutils.int32_t, sizes, sizes])
    fields = cgutils.pointer_add(builder, source, object.__basicsize__, layout.as_pointer())
    data, _, shape, strides = cgutils.unpack_tuple(builder, builder.load(fields), 4)
    array = context.make_array(kind)(context, builder)
    context.populate_array(
        array,
        data=data,
        shape=builder.load(shape),
        strides=builder.load(strides),
        itemsize=context.get_abi_sizeof(item),
        meminfo=None,
    )
    return array._getvalue()


def _argument(context: Any, builder: Any, kind: Any, source: Any) -> Any:
    python = context.get_python_api(builder)
    if isinstance(kind, types.Array):
        return _array(context, builder, kind, source)
    if isinstance(kind, types.BaseTuple):
        members: Any = kind
        items = [
            _argument(context, builder, item, python.tuple_getitem(source, index))
            for index, item in enumerate(members)
        ]
        return context.make_tuple(builder, kind, items)
    return python.to_native_value(kind, source).value


def entry_module(compiled: Any, name: str) -> Any:
    context, signature = compiled.target_context, compiled.signature
    module = context.create_module(name)
    python_object = context.get_argument_type(types.pyobject)
    function = ir.Function(module, ir.FunctionType(python_object, [python_object]), name)
    builder = ir.IRBuilder(function.append_basic_block())
    python = context.get_python_api(builder)

    packed = _argument(context, builder, types.Tuple(signature.args), function.args[0])
    with builder.if_then(python.c_api_error()):
        builder.ret(python.get_null_object())
    thread = python.save_thread()
    status, result = context.call_conv.call_function(
        builder,
        context.declare_function(module, compiled.fndesc),
        signature.return_type,
        signature.args,
        cgutils.unpack_tuple(builder, packed, len(signature.args)),
        attrs=("noinline",),
    )
    python.restore_thread(thread)
    with builder.if_then(status.is_error):
        python.err_set_string("PyExc_ValueError", f"{compiled.fndesc.qualname} met a bad value")
        builder.ret(python.get_null_object())
    builder.ret(python.from_native_value(signature.return_type, result))
    return module
