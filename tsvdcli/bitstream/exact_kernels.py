# mypy: disable-error-code="valid-type, untyped-decorator"
"""The loops of exact coding. Each checks the sizes of its arrays, and uses integers alone."""

import cython
from cython.cimports.libc.stdint import int64_t, uint8_t, uint32_t, uint64_t
from cython.cimports.tsvdcli.core.native import Index

ONE = cython.declare(uint64_t, 1)


@cython.cfunc
@cython.nogil
@cython.inline
def _place(index: Index, size: Index) -> Index:
    """0 for the first index of an axis, 1 for the second, 3 for the last and 2 for the others."""
    return index if index < 2 else 2 + (index == size - 1)


@cython.cfunc
@cython.nogil
@cython.inline
def _prediction(
    levels: cython.pointer[int64_t], at: Index, rule: cython.pointer[cython.const[int64_t]]
) -> int64_t:
    total: int64_t = rule[2]
    taps: Index = rule[0]
    if taps and rule[3] > at:  # the first tap reaches furthest
        for tap in range(taps):
            total += rule[4 + 2 * tap] * levels[max(at - rule[3 + 2 * tap], 0)]
    else:
        for tap in range(taps):
            total += rule[4 + 2 * tap] * levels[at - rule[3 + 2 * tap]]
    return total >> rule[1]


def run_predictors(
    levels: int64_t[::1],
    residuals: int64_t[::1],
    gaps: cython.const[uint8_t][::1],
    dims: cython.const[int64_t][::1],
    rules: cython.const[int64_t][:, ::1],
    top: int64_t,
    writing: cython.bint,
) -> None:
    """Find the residuals from the levels when `writing`, and otherwise the levels from them.

    Each of the 256 zones has a row in `rules`: a count of taps, a shift, a bias, and then each
    tap's distance and weight. The distances are positive and do not rise. `gaps` may be empty.
    When reading without gaps, `levels` and `residuals` may be one array.
    """
    assert dims.shape[0] == 4 and rules.shape[0] == 256
    assert levels.shape[0] == dims[0] * dims[1] * dims[2] * dims[3] > 0
    assert gaps.shape[0] in (0, levels.shape[0])
    has_gaps: cython.bint = gaps.shape[0] > 0
    columns: Index = dims[3]
    at: Index = 0
    coded: Index = 0
    values = cython.address(levels[0])
    with cython.nogil:
        for plane in range(dims[0] * dims[1]):
            outer = 4 * _place(plane // dims[1], dims[0]) + _place(plane % dims[1], dims[1])
            for row in range(dims[2]):
                zones = 16 * outer + 4 * _place(row, dims[2])
                for column in range(columns):
                    if (has_gaps and gaps[at]) or coded == residuals.shape[0]:
                        values[at] = values[max(at - 1, 0)]
                    else:
                        rule = cython.address(rules[zones + _place(column, columns), 0])
                        expected = min(max(_prediction(values, at, rule), 0), top)
                        if writing:
                            residuals[coded] = values[at] - expected
                        else:
                            values[at] = expected + residuals[coded]
                        coded += 1
                    at += 1


@cython.cfunc
@cython.nogil
def _put(words: cython.pointer[uint32_t], start: Index, width: Index, bits: uint64_t) -> Index:
    while width > 0:
        taken = min(width, 32 - (start & 31))
        words[start >> 5] |= (bits & ((ONE << taken) - 1)) << (start & 31)
        bits, start, width = bits >> taken, start + taken, width - taken
    return start


@cython.cfunc
@cython.nogil
def _take(words: cython.pointer[cython.const[uint32_t]], start: Index, width: Index) -> uint64_t:
    bits: uint64_t = 0
    done: Index = 0
    while done < width:
        taken = min(width - done, 32 - (start & 31))
        bits |= (words[start >> 5] >> (start & 31) & ((ONE << taken) - 1)) << done
        start, done = start + taken, done + taken
    return bits


def split_floats(
    numbers: int64_t[::1], words: uint32_t[::1], width: Index, fraction: Index, floor: Index
) -> int:
    """Turn the bits of floats into integers in place, and count the bits that this sets aside.

    They go into `words`, which are zeros. `width` is the number of bits below the sign.
    """
    assert words.shape[0] > 2 * numbers.shape[0] and 0 <= fraction < width < 64
    end: Index = 0
    out = cython.address(words[0])
    with cython.nogil:
        for at in range(numbers.shape[0]):
            bits: uint64_t = numbers[at]
            magnitude: uint64_t = bits & ((ONE << width) - 1)
            exponent: Index = max(cython.cast(Index, magnitude >> fraction), 1)
            dropped = min(max(floor - exponent, 0), 63)
            significand: uint64_t = magnitude - ((min(exponent, floor) - 1) << fraction)
            kept: int64_t = significand >> dropped
            if kept:
                end = _put(out, end, dropped, significand)
            elif floor > 1:
                end = _put(out, end, width, magnitude)
            numbers[at] = -1 - kept if bits >> width & 1 else kept
    return end


def join_floats(
    numbers: int64_t[::1],
    words: cython.const[uint32_t][::1],
    width: Index,
    fraction: Index,
    floor: Index,
) -> int:
    """Undo `split_floats` in place, and count the bits that it takes, though `words` may end."""
    assert words.shape[0] > 0 and 0 <= fraction < width < 64
    end: Index = 0
    source = cython.address(words[0])
    with cython.nogil:
        for at in range(numbers.shape[0]):
            sign: uint64_t = numbers[at] < 0
            kept: uint64_t = -1 - numbers[at] if sign else numbers[at]
            dropped: Index = 0
            base: Index = 0
            if kept:
                while not (kept << dropped) >> fraction and dropped < floor - 1:
                    dropped += 1
                base = (floor - 1 - dropped) << fraction
            elif floor > 1:
                dropped = width
            end += dropped
            low = _take(source, end - dropped, dropped) if end <= 32 * words.shape[0] else 0
            numbers[at] = sign << width | ((kept << dropped | low) + base)
    return end


def find_landmarks(data: cython.const[uint8_t][::1], hashes: uint64_t[::1]) -> int:
    """Hash about one in 1,024 of the runs of 32 bytes, chosen by content, and count the hashes."""
    rolling: uint64_t = 0
    last: uint64_t = 0
    mixer: uint64_t = 0x1E3779B97F4A7C15
    count: Index = 0
    with cython.nogil:
        for at in range(data.shape[0]):
            rolling = (rolling << 2) + (data[at] + 1) * mixer
            if not (rolling * mixer) >> 54 and rolling != last and count < hashes.shape[0]:
                hashes[count] = last = rolling
                count += 1
    return count
