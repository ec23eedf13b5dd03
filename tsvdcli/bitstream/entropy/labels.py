"""Byte labels that form flat regions, such as masks, coded by which neighbour they repeat."""

from __future__ import annotations

import numpy as np

from tsvdcli.arrays import Array, Shape
from tsvdcli.bitstream.entropy import rangecoder
from tsvdcli.bitstream.entropy.blocks import five_axes
from tsvdcli.bitstream.entropy.rangecoder import State, begin, code_bit, end
from tsvdcli.bitstream.wire import Reader
from tsvdcli.jit import helper, int64, kernel

MOST_LABELS = 256
_PATTERNS = 1 << 11
_NEW_LABEL = 3 * _PATTERNS
_ROW_FLAGS = _NEW_LABEL + MOST_LABELS
_MODELS = _ROW_FLAGS + 2


@helper
def _code_row(
    state: State, words: Array, writing: bool, models: Array, here: Array, behind: Array, row: int
) -> State:
    """`here` and `behind` are planes with a border of zeros, two wide."""
    line, above, back = here[row], here[row - 1], behind[row]
    for x in range(2, line.size - 2):
        left, up, prior = int64(line[x - 1]), int64(above[x]), int64(back[x])
        pattern = 0
        for same in (
            left == up, left == prior, up == prior, left == above[x - 1], up == above[x + 1],
            left == line[x - 2], up == here[row - 2, x], prior == back[x - 1],
            prior == back[x + 1], prior == behind[row - 1, x], prior == behind[row + 1, x],
        ):  # fmt: skip
            pattern = 2 * pattern + same
        label, found = int64(line[x]), False
        for turn, guess in enumerate((left, up, prior)):
            is_new_guess = turn == 0 or (guess != left and (turn == 1 or guess != up))
            if is_new_guess and not found:
                model = turn * _PATTERNS + pattern
                state, found = code_bit(state, words, writing, models, model, label == guess)
                label = guess if found else label
        node = MOST_LABELS + label if found else 1
        for shift in range(7, 7 if found else -1, -1):
            state, bit = code_bit(
                state, words, writing, models, _NEW_LABEL + node, label >> shift & 1 > 0
            )
            node = 2 * node + bit
        line[x] = node - MOST_LABELS
    return state


@kernel
def code_planes(words: Array, writing: bool, models: Array, planes: Array, lag: int) -> int:
    """Plane 0 is zeros, and stands behind those that have none `lag` planes back."""
    state, repeated = begin(words, writing), False
    for plane in range(1, planes.shape[0]):
        here, behind = planes[plane], planes[max(plane - lag, 0)]
        for row in range(2, here.shape[0] - 2):
            line, back, same = here[row], behind[row], writing
            for x in range(line.size):
                same &= line[x] == back[x]
            state, repeated = code_bit(state, words, writing, models, _ROW_FLAGS + repeated, same)
            if repeated:
                for x in range(line.size):
                    line[x] = back[x]
            else:
                state = _code_row(state, words, writing, models, here, behind, row)
    return end(state, words) if writing else 0


def bordered(shape: Shape) -> tuple[Array, Array]:
    """Zeroed planes with their borders, and a view of the labels within."""
    first, second, third, rows, columns = five_axes(shape)
    planes = np.zeros((first * second * third + 1, rows + 4, columns + 4), np.uint8)
    return planes, planes[1:, 2:-2, 2:-2]


def label_models() -> Array:
    return np.full(_MODELS, 1 << 29, np.int32)


def decode_labels(data: bytes, shape: Shape) -> Array:
    planes, inside = bordered(shape)
    source = Reader(data)
    lag = source.count(len(inside), 1)
    code_planes(rangecoder.to_words(source.rest()), False, label_models(), planes, lag)
    return inside.reshape(shape)
