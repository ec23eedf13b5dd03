"""Where each adaptive probability lives, and what it starts at."""

from __future__ import annotations

import numpy as np

from tsvdcli.arrays import Array
from tsvdcli.bitstream.entropy.contexts import CLASS_OF, CLASSES, PLAIN_CLASSES

UNARY = 14
"""Magnitudes are counted out bit by bit up to here; larger ones escape."""

FIRST = UNARY
"""Four more models stand in for the first bit until a flagged segment shows a non-zero."""

PER_CLASS = UNARY + 4
ROW_FLAGS = 2 * CLASSES * PER_CLASS
SEGMENT_FLAGS = ROW_FLAGS + CLASSES
SIGNS = SEGMENT_FLAGS + 3 * CLASSES
MODELS = SIGNS + 27


def _initial_models() -> Array:
    plain = [int(np.argmax(index <= CLASS_OF)) for index in range(PLAIN_CLASSES)]
    means = np.array(plain + [512, 640, 768, 896] * 2)
    chances = np.full(MODELS, 1 << 21)
    more = ((means + 8) << 22) // (means + 264)
    chances[:ROW_FLAGS] = np.tile(np.repeat(more, PER_CLASS), 2)
    counts = np.full(MODELS, 4)
    counts[ROW_FLAGS:SIGNS] = 0
    counts[SIGNS:] = 30
    return (chances << 8 | counts).astype(np.int32)


INITIAL_MODELS = _initial_models()
