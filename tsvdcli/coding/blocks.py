"""Blocks: arrays of integers, coded exactly, or of reals, quantised on the way."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass

import numpy as np

from tsvdcli.arrays import Array, Shape, peak_of, spread
from tsvdcli.coding import contexts, rangecoder
from tsvdcli.coding.streams import WORTH_CODING, Scratch, code_stream
from tsvdcli.coding.weights import fit_weights
from tsvdcli.coding.wire import Reader, Writer
from tsvdcli.errors import require
from tsvdcli.threads import thread_map

LARGEST_LEVEL = 1 << 42
_NARROW_LEVEL = 1 << 20
_TRELLIS, _WIDE, _FITTED = 1, 2, 4
_MOST_STREAMS = 64
_VALUES_WORTH_FITTING = 20_000


def five_axes(shape: Shape) -> Shape:
    """The shape as the coder sees it: no short rows, and surplus axes merged into the first."""
    dims = [size for size in shape if size != 1] or [1]
    while len(dims) > 1 and dims[-1] < 16:
        dims[-2:] = [dims[-2] * dims[-1]]
    if len(dims) > 5:
        dims[:-4] = [math.prod(dims[:-4])]
    return (*[1] * (5 - len(dims)), *dims)


@dataclass(frozen=True)
class Tuning:
    """The encoder's choices for a block: its context weights, and where streams are cut."""

    weights: Array | None = None
    axis: int = 3
    cuts: tuple[int, ...] = ()

    @classmethod
    def fit(cls, values: Array, step: float, least: float = WORTH_CODING) -> Tuning:
        if values.size < _VALUES_WORTH_FITTING:
            return cls()
        block = values.reshape(five_axes(values.shape))
        drawn = spread(block.size, min(block.size, max(block.size // 300, 20_000)))
        weights = fit_weights(block, drawn, step, least)
        axis = int(np.argmax(block.shape[:4]))
        busy = np.abs(block.reshape(-1)[drawn]) > least * step
        length = block.shape[axis]
        along = drawn // math.prod(block.shape[axis + 1 :]) % length
        work = np.cumsum(np.bincount(along, busy + 0.01, length)) * block.size / drawn.size
        pairs = int(min(math.sqrt(work[-1] / 250_000) + 0.7, _MOST_STREAMS / 8, length / 32))
        marks = np.searchsorted(work, work[-1] * np.arange(1, 2 * pairs) / max(2 * pairs, 1)) + 1
        return cls(weights, axis, tuple(int(cut) for cut in np.unique(marks) if cut < length))


def _run_streams(
    tuning: Tuning, flags: int, levels: Array, values: Array, step: float, data: list[bytes] | None
) -> list[bytes]:
    """Read `data` into `levels`, or with no data write the streams and return them."""
    dims = five_axes(levels.shape)
    rows = levels.reshape(-1, dims[4])
    weights = contexts.DEFAULT_WEIGHTS if tuning.weights is None else tuning.weights
    taps = contexts.active_taps(weights, dims)
    in_row = int(weights[0]), int(weights[1]), int(weights[2])
    mass, extents = np.zeros((2, len(rows)), np.int32)
    edges = list(itertools.pairwise([0, *tuning.cuts, dims[tuning.axis]]))

    def run(stream: int) -> bytes:
        box = np.array([[0] * 4, dims[:4]])
        box[:, tuning.axis] = edges[stream]
        if data is None:
            # Pages that are never written take no memory, so room for the worst case is free.
            words = np.empty(4 * int(np.prod(box[1] - box[0])) * dims[4] + 16, np.uint32)
        else:
            words = rangecoder.to_words(data[stream])
        written = code_stream(
            words, data is None, flags & _TRELLIS, values.reshape(-1, dims[4]), step, rows, mass,
            extents, np.array(dims), box, taps, in_row, Scratch.for_rows(rows),
        )  # fmt: skip
        return rangecoder.to_bytes(words[:written])

    return thread_map(run, range(len(edges)))


def _write(tuning: Tuning, flags: int, levels: Array, values: Array, step: float) -> bytes:
    if not levels.size:
        return b""
    out = Writer()
    if tuning.weights is None:
        out.count(flags)
    else:
        stored = contexts.stored_weights(five_axes(levels.shape))
        out.count(flags | _FITTED, *tuning.weights[stored])
        out.count(tuning.axis, len(tuning.cuts), *tuning.cuts)
    *streams, last = _run_streams(tuning, flags, levels, values, step, None)
    for stream in streams:
        out.blob(stream)
    return out.raw(last).finish()


def _types(flags: int) -> tuple[type[np.signedinteger], type[np.floating]]:
    return (np.int64, np.float64) if flags & _WIDE else (np.int32, np.float32)


def encode_integers(levels: Array) -> bytes:
    """Code integers smaller than `LARGEST_LEVEL` exactly."""
    flags = _WIDE if peak_of(levels) >= _NARROW_LEVEL else 0
    whole, real = _types(flags)
    levels = np.require(levels, whole, ["C", "W"])
    return _write(Tuning.fit(levels, 0.5, 0), flags, levels, np.empty(0, real), 1.0)


def encode_reals(values: Array, step: float, peak: float, tuning: Tuning) -> tuple[bytes, Array]:
    """Quantise and code values no larger than `peak`; also returns them in whole steps."""
    flags = _TRELLIS | (_WIDE if peak / step + 2 >= _NARROW_LEVEL else 0)
    whole, real = _types(flags)
    levels = np.zeros(values.shape, whole)
    return _write(tuning, flags, levels, np.require(values, real, ["C", "W"]), step), levels


def decode_block(data: bytes, shape: Shape) -> Array:
    """The integers of a block; for reals, their values in whole steps."""
    if not math.prod(shape):
        return np.zeros(shape, np.int32)
    source = Reader(data)
    flags = source.count(_TRELLIS | _WIDE | _FITTED)
    tuning = Tuning()
    if flags & _FITTED:
        dims = five_axes(shape)
        stored = contexts.stored_weights(dims)
        weights = np.zeros(contexts.WEIGHTS, np.int64)
        weights[stored] = [source.count(255) for _ in range(stored.sum())]
        require(weights @ contexts.USES <= contexts.MOST_WEIGHT, "context weights are too large")
        axis = source.count(3)
        cuts = [source.count(dims[axis] - 1, 1) for _ in range(source.count(_MOST_STREAMS - 1))]
        require(cuts == sorted(set(cuts)), "streams overlap")
        tuning = Tuning(weights, axis, tuple(cuts))
    streams = [*(source.blob() for _ in tuning.cuts), source.rest()]
    whole, real = _types(flags)
    levels = np.zeros(shape, whole)
    _run_streams(tuning, flags, levels, np.empty(0, real), 1.0, streams)
    return levels
