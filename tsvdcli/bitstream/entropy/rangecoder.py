"""An adaptive binary range coder.

Each routine serves both directions, so the encoder and the decoder cannot drift apart:
when writing it takes the value and returns it, when reading it ignores the one passed.
The coder's state is (low, span, position); when reading, `low` is the offset of the
coded number within the span.
"""

from __future__ import annotations

from typing import TypeAlias

import numpy as np

from tsvdcli.arrays import Array
from tsvdcli.jit import helper, int64, unsigned

State: TypeAlias = tuple[int, int, int]

TOP = 1 << 62
BOTTOM = 1 << 30
MEMORY = 255
"""A model is `probability << 8 | count`; it stops slowing down at this count."""

_RATES = np.array([65536 // (count + 2) for count in range(MEMORY + 1)], np.int32)


@helper
def _carry(words: Array, position: int) -> None:
    position = min(position, words.size)
    while position > 0:
        position -= 1
        words[position] += 1
        if words[position] != 0:
            break


@helper
def _renormalise(state: State, words: Array, writing: bool) -> State:
    low, span, position = state
    if span > BOTTOM:
        return state
    if writing:
        if low >= TOP:
            low -= TOP
            _carry(words, position)
        if position < words.size:
            words[position] = low >> 30
        low = (low & (BOTTOM - 1)) << 32
    else:
        low = (low & (BOTTOM - 1)) << 32
        if position < words.size:
            low |= int64(words[position])
    return low, span << 32, position + 1


@helper
def code_bit(
    state: State, words: Array, writing: bool, models: Array, index: int, bit: bool
) -> tuple[State, bool]:
    """One bit under `models[index]`, which holds the chance of a 1 in 22 bits and learns."""
    low, span, position = state
    slot = unsigned(index)
    chance, count = int64(models[slot]) >> 8, int64(models[slot]) & 255
    split = (span >> 16) * ((chance >> 6) | 1)
    if not writing:
        bit = low < split
    if bit:
        span = split
        chance += ((4194303 - chance) * _RATES[count]) >> 16
    else:
        low += split if writing else -split
        span -= split
        chance -= (chance * _RATES[count]) >> 16
    models[slot] = chance << 8 | (count + (count < MEMORY))
    return _renormalise((low, span, position), words, writing), bit


@helper
def code_raw(
    state: State, words: Array, writing: bool, width: int, value: int
) -> tuple[State, int]:
    """The low `width` bits of `value`, all equally likely, at most 16 at a time."""
    result = 0
    while width > 0:
        low, span, position = state
        taken = min(width, 16)
        width -= taken
        span >>= taken
        if writing:
            piece = (value >> width) & ((1 << taken) - 1)
            low += piece * span
        else:
            piece = (low // span) & ((1 << taken) - 1)
            low -= piece * span
        result = result << taken | piece
        state = _renormalise((low, span, position), words, writing)
    return state, result


@helper
def begin(words: Array, writing: bool) -> State:
    """The first state. A reader's `words` start with the first 62 bits, split 30 and 32."""
    if writing:
        return 0, TOP, 0
    return int64(words[0]) << 32 | int64(words[1]), TOP, 2


@helper
def end(state: State, words: Array) -> int:
    """Write the shortest number inside the span, and return the count of words."""
    low, _, position = state
    _, _, position = _renormalise((low + BOTTOM - 1, BOTTOM, position), words, True)
    return position


def to_bytes(words: Array) -> bytes:
    return words.astype(">u4").tobytes().rstrip(b"\0")


def to_words(data: bytes) -> Array:
    """The stream as a reader takes it: 30 bits, then 32 at a time, zeros past its end."""
    words = np.frombuffer(data + bytes(8 + -len(data) % 4), ">u4").astype(np.uint32)
    shifted = words >> 2
    shifted[1:] |= words[:-1] << 30
    return shifted
