# mypy: disable-error-code="valid-type, index, untyped-decorator"
"""The loops of the encoder's trials: costs, samples, and reflections. Amounts are in steps.

A complex vector of length n is a real one of length 2n here, with `parts` set to 2. A complex
reflection is then two real ones, whose normals are u and i·u.
"""

import cython
from cython.cimports.libc.math import hypot, rint, sqrt
from cython.cimports.libc.stdint import int32_t, int64_t
from cython.cimports.libc.string import memcpy, memset
from cython.cimports.tsvdcli.core.native import Index, real

BIT_PRICE = 0.33
"""The squared error, in squared steps, that is worth one bit."""

_BITS_PER_SQUARE = cython.declare(cython.float, 1 / BIT_PRICE)

# What a reflector's entries cost. Fitted to faces, and to hyperspectral and climate arrays.
_ENTRY_SLOPE = cython.declare(cython.double, 2.5)
_ENTRY_BITS = cython.declare(cython.double, 0.2)

_POWER_STEPS = cython.declare(Index, 5)
_LADDER_RATIO = cython.declare(cython.double, 1.4)


@cython.cfunc
@cython.inline
@cython.nogil
def _bits_of(value: cython.float) -> int32_t:
    bits: int32_t = 0
    memcpy(cython.address(bits), cython.address(value), 4)
    return bits


@cython.cfunc
@cython.inline
@cython.nogil
def _log2(value: cython.float) -> cython.float:
    """Good to 0.005, from the number's own bits and a parabola within each octave."""
    bits: int32_t = _bits_of(value)
    unit: cython.float = 2.0**-23
    bend: cython.float = 0.346
    within: cython.float = (bits & 0x7FFFFF) * unit
    return (bits - (127 << 23)) * unit + bend * (within - within * within)


@cython.cfunc
@cython.inline
@cython.nogil
def _cost(size: cython.float, per_square: cython.float) -> cython.float:
    """Bits spent plus error left. A value among zeros takes four bits for its place and sign."""
    one: cython.float = 1
    half: cython.float = 0.5
    lone: cython.float = 4
    square: cython.float = size * size
    kept: cython.float = half * _log2(square + one) + lone
    dropped: cython.float = square * per_square
    return dropped if dropped < kept else kept


@cython.cfunc
@cython.nogil
def _sum_costs(
    values: cython.pointer[real], rows: Index, columns: Index, sums: cython.pointer[cython.float]
) -> cython.void:
    per_square: cython.float = _BITS_PER_SQUARE
    memset(sums, 0, 4 * columns)
    for row in range(rows):
        line: cython.pointer[real] = values + row * columns
        for k in range(columns):
            sums[k] += _cost(line[k], per_square)


def column_costs(values: real[:, ::1], sums: cython.float[::1]) -> None:
    with cython.nogil:
        first: cython.pointer[real] = cython.address(values[0, 0])
        _sum_costs(first, values.shape[0], values.shape[1], cython.address(sums[0]))


def read_places(
    flat: real[::1],
    indices: int64_t[::1],
    weights: cython.float[::1],
    values: cython.float[::1],
    counts: cython.double[::1],
) -> None:
    """Copy the values at `indices`, and add their weights to the counts of 2048 sizes."""
    with cython.nogil:
        for k in range(indices.shape[0]):
            values[k] = flat[indices[k]]
        for k in range(indices.shape[0]):
            counts[(_bits_of(values[k]) >> 20) & 2047] += weights[k]


def running_costs(
    values: cython.float[::1], weights: cython.float[::1], step: float, out: cython.double[::1]
) -> None:
    """The weighted costs of the values, each added to those before it."""
    per_step: cython.float = 1 / step
    per_square: cython.float = _BITS_PER_SQUARE
    total: cython.double = 0
    with cython.nogil:
        for k in range(values.shape[0]):
            out[k] = (_cost(values[k] * per_step, per_square) + 1e-12) * weights[k]
        for k in range(values.shape[0]):
            total += out[k]
            out[k] = total


def read_fibres(
    view: real[:, :, ::1], starts: int64_t[::1], step: float, out: real[:, ::1]
) -> None:
    """The fibres along the middle axis that start at these flat indices, as columns."""
    per_step: real = 1 / step
    count: Index = starts.shape[0]
    with cython.nogil:
        for first in range(0, count, 16):  # so that reading and writing both stay in the cache
            for index in range(view.shape[1]):
                source: cython.pointer[real] = cython.address(view[0, index, 0])
                for k in range(first, min(first + 16, count)):
                    out[index, k] = source[starts[k]] * per_step


def filter_features(
    flat: real[::1],
    places: int64_t[::1],
    distances: int64_t[::1],
    unit: float,
    inner: cython.float,
    outer: cython.float,
    out: cython.float[:, ::1],
) -> None:
    """For each distance, two rows: the differences to both sides, clipped at either limit."""
    per_unit: real = 1 / unit
    last: Index = flat.shape[0] - 1
    with cython.nogil:
        for first in range(0, places.shape[0], 64):  # near neighbours share cache lines
            stop: Index = min(first + 64, places.shape[0])
            for tap in range(distances.shape[0]):
                near, far = cython.address(out[2 * tap, 0]), cython.address(out[2 * tap + 1, 0])
                for k in range(first, stop):
                    here = flat[places[k]]
                    near[k] = (flat[min(places[k] + distances[tap], last)] - here) * per_unit
                    far[k] = (flat[max(places[k] - distances[tap], 0)] - here) * per_unit
                for k in range(first, stop):
                    a, b = _clipped(near[k], outer), _clipped(far[k], outer)
                    near[k], far[k] = _clipped(a, inner) + _clipped(b, inner), a + b


@cython.cfunc
@cython.inline
@cython.nogil
def _clipped(value: cython.float, limit: cython.float) -> cython.float:
    below: cython.float = value if value < limit else limit
    return below if below > -limit else -limit


def squared_error(
    sizes: cython.double[::1],
    counts: cython.double[::1],
    losses: cython.double[:, ::1],
    step: float,
) -> tuple[float, float]:
    """What a histogram of rising sizes loses at a step, and its share of values above the step.

    The rows of `losses` are squared sizes, the loss at each, and its slope from there on.
    """
    knot: Index = 0
    last: Index = losses.shape[1] - 1
    per_square: cython.double = 1 / (step * step)
    error: cython.double = 0
    above: cython.double = 0
    total: cython.double = 1e-300
    for k in range(sizes.shape[0]):
        square: cython.double = min(sizes[k] * sizes[k] * per_square, losses[0, last])
        while square > losses[0, knot + 1]:
            knot += 1
        error += counts[k] * (losses[1, knot] + losses[2, knot] * (square - losses[0, knot]))
        above += counts[k] * (square > 1)
        total += counts[k]
    return error * step * step, above / total


@cython.cfunc
@cython.inline
@cython.nogil
def _dot(
    first: cython.pointer[cython.double], second: cython.pointer[cython.double], count: Index
) -> cython.double:
    lanes = cython.declare(cython.double[8])
    memset(lanes, 0, 64)
    total: cython.double = 0
    for block in range(count >> 3):
        for lane in range(8):
            lanes[lane] += first[8 * block + lane] * second[8 * block + lane]
    for k in range(count & ~7, count):
        total += first[k] * second[k]
    for lane in range(8):
        total += lanes[lane]
    return total


@cython.cfunc
@cython.inline
@cython.nogil
def _add(
    target: cython.pointer[real], source: cython.pointer[real], times: real, count: Index
) -> cython.void:
    for k in range(count):
        target[k] += times * source[k]


def leading_vectors(
    gram: cython.double[:, ::1], vectors: cython.double[:, ::1], product: cython.double[::1]
) -> None:
    """Rough leading eigenvectors as rows, by the power method. `vectors` must start as zeros.

    `gram` is used up, and `product` is scratch.
    """
    size: Index = gram.shape[0]
    with cython.nogil:
        image: cython.pointer[cython.double] = cython.address(product[0])
        for j in range(vectors.shape[0]):
            largest: Index = 0
            for i in range(size):
                largest = i if gram[i, i] > gram[largest, largest] else largest
            vector: cython.pointer[cython.double] = cython.address(vectors[j, 0])
            memcpy(image, cython.address(gram[largest, 0]), 8 * size)
            for _ in range(_POWER_STEPS):
                scale: cython.double = 1 / sqrt(_dot(image, image, size) + 1e-300)
                for i in range(size):
                    vector[i] = image[i] * scale
                for i in range(size):
                    image[i] = _dot(cython.address(gram[i, 0]), vector, size)
            # Project the vector out on both sides, so that the later ones are orthogonal to it.
            _add(image, vector, -0.5 * _dot(image, vector, size), size)
            for i in range(size):
                _add(cython.address(gram[i, 0]), image, -vector[i], size)
                _add(cython.address(gram[i, 0]), vector, -image[i], size)


def round_reflectors(
    vectors: cython.double[:, :, ::1],
    precision: cython.double[:, ::1],
    parts: Index,
    normals: cython.double[:, :, ::1],
    bits: cython.double[:, ::1],
) -> None:
    """Turn sets of orthonormal vectors into whole-numbered reflectors, in place.

    Reflector j is vector j as the earlier reflections leave it, turned so that entry j is
    positive, and rounded at its precision. `normals` and `bits` must start as zeros.
    """
    with cython.nogil:
        for group in range(vectors.shape[0]):
            for j in range(vectors.shape[1]):
                start: Index = j * parts
                rest: Index = vectors.shape[2] - start
                memset(cython.address(vectors[group, j, 0]), 0, 8 * start)
                vector: cython.pointer[cython.double] = cython.address(vectors[group, j, start])
                _round(vector, rest, parts, precision[group, j])
                length: cython.double = sqrt(_dot(vector, vector, rest))
                if not length:
                    continue
                normal: cython.pointer[cython.double] = cython.address(normals[group, start, start])
                scale: cython.double = 1 / sqrt(2 * length * (length + vector[0]))
                for k in range(rest):
                    bits[group, j] += _ENTRY_BITS + _log2(1 + _ENTRY_SLOPE * abs(vector[k]))
                    normal[k] = vector[k] * scale
                normal[0] += length * scale
                for k in range(rest * (parts - 1)):
                    normals[group, start + 1, start + k] = normal[k ^ 1] * (2 * (k & 1) - 1)
                for part in range(parts):
                    normal = cython.address(normals[group, start + part, start])
                    for later in range(j + 1, vectors.shape[1]):
                        vector = cython.address(vectors[group, later, start])
                        _add(vector, normal, -2 * _dot(vector, normal, rest), rest)


@cython.cfunc
@cython.nogil
def _round(
    vector: cython.pointer[cython.double], count: Index, parts: Index, precision: cython.double
) -> cython.void:
    lead: cython.double = hypot(vector[0], vector[1] if parts == 2 else 0)
    cosine: cython.double = precision * (vector[0] / lead if lead else 1)
    sine: cython.double = precision * (vector[1] / lead if lead and parts == 2 else 0)
    for k in range(count // parts):
        first: cython.double = vector[parts * k]
        second: cython.double = vector[parts * k + parts - 1]
        vector[parts * k + parts - 1] = rint(cosine * second - sine * first)
        vector[parts * k] = rint(cosine * first + sine * second)


def count_paying(
    fibres: real[:, ::1],
    weights: cython.double[::1],
    normals: cython.double[:, ::1],
    bits: cython.double[::1],
    least: Index,
    dots: real[::1],
    sums: cython.float[::1],
) -> tuple[int, float]:
    """How many reflections, `least` or more, leave the fibres cheapest, and the bits they save.

    `bits` is the price of each reflection. The fibres are used up; `dots` and `sums` are scratch.
    """
    rows: Index = fibres.shape[0]
    columns: Index = fibres.shape[1]
    parts: Index = normals.shape[0] // bits.shape[0]
    count: Index = 0
    best: Index = 0
    price: cython.double = 0
    before: cython.double = 0
    lowest: cython.double = 1e300
    with cython.nogil:
        first: cython.pointer[real] = cython.address(fibres[0, 0])
        along: cython.pointer[real] = cython.address(dots[0])
        while True:
            _sum_costs(first, rows, columns, cython.address(sums[0]))
            cost: cython.double = price
            for k in range(columns):
                cost += sums[k] * weights[k]
            before = before if count else cost
            if cost < lowest and count >= least:
                lowest, best = cost, count
            if count == bits.shape[0]:
                break
            rung: Index = max(cython.cast(Index, count * _LADDER_RATIO), count + 1)
            while count < min(rung, bits.shape[0]):
                for mirror in range(parts * count, parts * count + parts):
                    memset(along, 0, columns * cython.sizeof(dots[0]))
                    for row in range(parts * count, rows):
                        entry: real = normals[mirror, row]
                        if entry:
                            _add(along, first + row * columns, entry, columns)
                    for row in range(parts * count, rows):
                        entry = -2 * normals[mirror, row]
                        if entry:
                            _add(first + row * columns, along, entry, columns)
                price += bits[count]
                count += 1
    return best, before - lowest
