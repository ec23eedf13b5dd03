# mypy: disable-error-code="valid-type, untyped-decorator"
"""The loop that writes and reads planes of labels."""

import cython
import numpy as np
from cython.cimports.libc.stdint import int32_t, uint8_t, uint32_t
from cython.cimports.libc.string import memcmp, memcpy
from cython.cimports.tsvdcli.bitstream.entropy.rangecoder import Coder, begin, code_bit, end
from cython.cimports.tsvdcli.core.native import Index

_PATTERNS = cython.declare(cython.int, 1 << 11)
_NEW_LABEL = cython.declare(cython.int, 3 * _PATTERNS)
_ROW_FLAGS = cython.declare(cython.int, _NEW_LABEL + 256)


@cython.cfunc
@cython.inline
@cython.nogil
def _code_label(
    coder: cython.pointer[Coder],
    writing: cython.bint,
    models: cython.pointer[int32_t],
    here: cython.pointer[uint8_t],
    back: cython.pointer[uint8_t],
    width: Index,
) -> uint8_t:
    """The label at `here`. `back` is the same place in the plane behind."""
    # Cython warns of a constant negative index even on a pointer, so the pointer moves instead.
    label, left, up, prior = here[0], (here - 1)[0], here[-width], back[0]
    pattern: cython.int = (
        (left == up) << 10 | (left == prior) << 9 | (up == prior) << 8
        | (left == here[-width - 1]) << 7 | (up == here[1 - width]) << 6
        | (left == (here - 2)[0]) << 5 | (up == here[-2 * width]) << 4
        | (prior == (back - 1)[0]) << 3 | (prior == back[1]) << 2
        | (prior == back[-width]) << 1 | (prior == back[width])
    )  # fmt: skip
    if code_bit(coder, writing, models + pattern, label == left):
        return left
    if up != left and code_bit(coder, writing, models + _PATTERNS + pattern, label == up):
        return up
    is_new_guess: cython.bint = prior != left and prior != up
    if is_new_guess and code_bit(coder, writing, models + 2 * _PATTERNS + pattern, label == prior):
        return prior
    node: cython.int = 1
    for shift in range(7, -1, -1):
        node = 2 * node + code_bit(coder, writing, models + _NEW_LABEL + node, label >> shift & 1)
    return node - 256


def code_planes(
    words: uint32_t[::1], writing: cython.bint, planes: uint8_t[:, :, ::1], lag: Index
) -> int:
    """Write or read planes that have a border of zeros, two wide. Returns the words written.

    Plane 0 is zeros, and stands behind those that have none `lag` planes back.
    """
    memory: int32_t[::1] = np.full(_ROW_FLAGS + 2, 1 << 29, np.int32)
    models, width = cython.address(memory[0]), planes.shape[2]
    state = begin(cython.address(words[0]), words.shape[0], writing)
    coder = cython.address(state)
    repeated: cython.bint = False
    with cython.nogil:
        for plane in range(1, planes.shape[0]):
            for row in range(2, planes.shape[1] - 2):
                line = cython.address(planes[plane, row, 0])
                back = cython.address(planes[max(plane - lag, 0), row, 0])
                same: cython.bint = writing and memcmp(line, back, width) == 0
                repeated = code_bit(coder, writing, models + _ROW_FLAGS + repeated, same)
                if repeated:
                    memcpy(line, back, width)
                else:
                    for x in range(2, width - 2):
                        line[x] = _code_label(coder, writing, models, line + x, back + x, width)
    return end(coder) if writing else 0
