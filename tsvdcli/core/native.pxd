# The C types that kernels share.

from cpython.buffer cimport PyBUF_C_CONTIGUOUS, PyBuffer_Release, PyObject_GetBuffer
from libc.stdint cimport int32_t, int64_t

ctypedef Py_ssize_t Index

ctypedef fused real:
    float
    double

ctypedef fused whole:
    int32_t
    int64_t


cdef inline void* address_of(array) except? NULL:
    """The memory of a C-contiguous array, which the caller must keep alive."""
    cdef Py_buffer view
    PyObject_GetBuffer(array, &view, PyBUF_C_CONTIGUOUS)
    cdef void* address = view.buf
    PyBuffer_Release(&view)
    return address


cdef inline whole* typed_like(void* memory, whole* other) noexcept nogil:
    """A cast to a fused pointer, which Cython's Python syntax lacks."""
    return <whole*>memory


cdef inline whole magnitude(whole number) noexcept nogil:
    """Unlike C's `abs`, this is defined for the least number, which a damaged file may hold."""
    return -number if number < 0 else number
