"""Turns the words of the range coder in `rangecoder.pxd` into bytes, and back."""

from __future__ import annotations

import numpy as np

from tsvdcli.core.arrays import Array


def to_bytes(words: Array) -> bytes:
    return words.astype(">u4").tobytes().rstrip(b"\0")


def to_words(data: bytes) -> Array:
    """The stream as a reader takes it: 30 bits, then 32 at a time, zeros past its end."""
    words = np.frombuffer(data + bytes(8 + -len(data) % 4), ">u4").astype(np.uint32)
    shifted = words >> 2
    shifted[1:] |= words[:-1] << 30
    return shifted
