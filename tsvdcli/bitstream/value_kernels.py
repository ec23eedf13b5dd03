# mypy: disable-error-code="valid-type, attr-defined, index, untyped-decorator"
"""The loops that turn decoded working values into the user's: the filter and the scaling."""

import cython
from cython.cimports.libc.math import rintf
from cython.cimports.libc.stdint import int32_t, int64_t
from cython.cimports.libc.string import memcpy
from cython.cimports.tsvdcli.core.native import Index, real

stored = cython.fused_type(cython.float, cython.uchar, cython.ushort)

_STRETCH = cython.declare(Index, 1024)


@cython.cfunc
@cython.inline
@cython.nogil
def _clipped(difference: real, limit: real) -> real:
    below: real = difference if difference < limit else limit
    return below if below > -limit else -limit


def filter_into(
    flat: real[::1],
    start: Index,
    distances: cython.const[int64_t][::1],
    weights: real[:, ::1],
    inner_clip: float,
    outer_clip: float,
    out: real[::1],
) -> None:
    """The filtered values from `start` on, in stretches that stay in the first cache."""
    inner: real = inner_clip
    outer: real = outer_clip
    size, first, last = flat.shape[0], start, start + out.shape[0]
    with cython.nogil:
        while first < last:
            stop: Index = min(first + _STRETCH, last)
            for tap in range(distances.shape[0]):  # a stretch ends where a neighbour comes or goes
                distance: Index = distances[tap]
                stop = min(stop, distance) if first < distance else stop
                stop = min(stop, size - distance) if first < size - distance else stop
            here, sums = cython.address(flat[first]), cython.address(out[first - start])
            memcpy(sums, here, (stop - first) * cython.sizeof(inner))
            for tap in range(distances.shape[0]):
                distance = distances[tap]
                near: real = weights[tap, 0]
                far: real = weights[tap, 1]
                before: cython.pointer[real] = here - distance * (first >= distance)
                after: cython.pointer[real] = here + distance * (first + distance < size)
                for index in range(stop - first):
                    a: real = _clipped(before[index] - here[index], outer)
                    b: real = _clipped(after[index] - here[index], outer)
                    sums[index] += near * (_clipped(a, inner) + _clipped(b, inner)) + far * (a + b)
            first = stop


def scale_into(
    working: cython.const[cython.float][::1],
    origin: cython.float,
    factor: cython.float,
    low: cython.float,
    high: cython.float,
    out: stored[::1],
) -> None:
    """`Scaling.to_values` in one pass. For floats, `origin` is in working units."""
    value: cython.float
    with cython.nogil:
        for index in range(min(working.shape[0], out.shape[0])):
            if stored is cython.float:
                value = (working[index] + origin) * factor
            else:
                value = rintf(working[index] * factor) + origin
            value = value if value > low else low
            value = value if value < high else high
            if stored is cython.float:
                out[index] = value
            else:
                out[index] = cython.cast(int32_t, value)
