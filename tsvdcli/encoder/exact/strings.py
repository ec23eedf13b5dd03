"""Writes strings with zstd or LZMA, and foresees their size without running LZMA on all of them."""

from __future__ import annotations

import lzma

import numpy as np

from tsvdcli.bitstream.exact_kernels import find_landmarks
from tsvdcli.bitstream.strings import Compressor
from tsvdcli.core.arrays import Array, spread
from tsvdcli.encoder import tuning

_XZ_REACH = 1 << 23


def zstd_string(data: bytes, level: int = tuning.ZSTD_LEVEL) -> bytes:
    from imagecodecs import zstd_encode

    return bytes([Compressor.ZSTD]) + bytes(zstd_encode(data, level=level))


def lzma_stream(preset: int, size: int) -> lzma.LZMACompressor:
    """A compressor for up to `size` bytes. A small reach saves the time of clearing its tables."""
    reach = min(max(size, 4096), _XZ_REACH)
    filters = [{"id": lzma.FILTER_LZMA2, "preset": preset, "dict_size": reach}]
    return lzma.LZMACompressor(lzma.FORMAT_RAW, filters=filters)


def encode_string(data: bytes, preset: int | None) -> bytes:
    """Without a `preset` for LZMA, only zstd is tried."""
    choices = [bytes([Compressor.NONE]) + data, zstd_string(data)]
    if preset is not None:
        stream = lzma_stream(preset, len(data))
        choices.append(bytes([Compressor.LZMA]) + stream.compress(data) + stream.flush())
    return min(choices, key=len)


def landmarks(data: bytes) -> Array:
    """Hashes of some places in `data`. A stretch that recurs has the same ones again."""
    hashes = np.empty(len(data) // 256 + 8, np.uint64)
    return hashes[: find_landmarks(np.frombuffer(data, np.uint8), hashes)].copy()


def new_share(data: bytes) -> float:
    """About how much of `data` does not repeat a stretch from far back, which zstd may miss."""
    marks = landmarks(data)
    order = np.argsort(marks, kind="stable")
    is_far = (np.diff(marks[order]) == 0) & (np.diff(order) > tuning.NEAR_LANDMARKS)
    return 1 - np.count_nonzero(is_far) / (len(marks) + 1)


def estimate_string(data: bytes, preset: int | None, to_beat: float) -> float:
    """About the size of `encode_string`. Above `to_beat`, it may be only a lower limit."""
    quick = len(zstd_string(data))
    if preset is None:
        return quick
    expected = new_share(data) * quick
    if tuning.LZMA_GAIN * expected > to_beat:
        return tuning.LZMA_GAIN * expected
    length = min(max(len(data) // 128, tuning.LEAST_GLIMPSE), tuning.MOST_GLIMPSE)
    glimpse = b"".join(_stretches(data, length, tuning.GLIMPSES))
    return expected * len(encode_string(glimpse, preset)) / len(zstd_string(glimpse))


def _stretches(data: bytes, length: int, count: int) -> list[bytes]:
    starts = spread(max(len(data) // length, 1), count) * length
    return [data[start : start + length] for start in np.unique(starts)]


def may_beat(data: bytes, preset: int | None, size: int) -> bool:
    """Whether `encode_string` may come below `size`. A close call gets a second, longer look."""
    estimate = estimate_string(data, preset, tuning.EXACT_DOUBT * size)
    is_close = size / tuning.EXACT_DOUBT < estimate < size * tuning.EXACT_DOUBT
    if preset is None or not is_close or len(data) < tuning.WORTH_A_SECOND_LOOK:
        return estimate < tuning.EXACT_DOUBT * size
    first, second = _stretches(data, min(len(data) // 24, tuning.LONGEST_LOOK), 2)
    one, both = (len(encode_string(part, preset)) for part in (first, first + second))
    sizes = [len(zstd_string(part)) for part in _stretches(data, len(first), 24)]
    # Where all stretches are alike, what the second one adds is a surer guide than zstd's size.
    estimate = (
        one + (len(data) / len(first) - 1) * (both - one)
        if max(sizes) < tuning.EXACT_DOUBT * min(sizes)
        else both * len(zstd_string(data)) / len(zstd_string(first + second))
    )
    return estimate * new_share(data) < tuning.DOUBT_AFTER_A_SECOND_LOOK * size
