"""Blocks: arrays of integers, coded row by row in one stream or several."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass

import numpy as np

from tsvdcli.bitstream.entropy import contexts, rangecoder
from tsvdcli.bitstream.entropy.rows import Rows, Stream, read_stream, scale_rows
from tsvdcli.bitstream.entropy.table_rows import (
    TABLE_SHAPE,
    TABLE_TOTAL,
    TableRows,
    read_table_stream,
    reading_tables,
    segment_sums,
)
from tsvdcli.bitstream.wire import Reader, Writer
from tsvdcli.core.arrays import CHUNK, Array, DType, Shape, spans
from tsvdcli.core.errors import require
from tsvdcli.core.threads import thread_map

LARGEST_LEVEL = 1 << 42
NARROW_LEVEL = 1 << 20
MOST_STREAMS = 64
_TRELLIS, _WIDE, _FITTED, _SIGN_AXES, _PARENTS, _TABLES = 1, 2, 4, 8, 16, 32
_USUAL_SIGN_AXES = (3, 2)
_LEAST_LEVEL = 1.125
"""What a level of 1 stands for, in steps. Its cell reaches further up than down."""

_WIDE_ENOUGH = 32
"""From here on, adding whole planes is several times as fast as NumPy's `cumsum`."""


def five_axes(shape: Shape, apart: int = 0) -> Shape:
    """The shape as the coder sees it: no short rows, and surplus axes merged into the first.

    The first `apart` axes are never merged into the last.
    """
    front, back = ([size for size in part if size != 1] for part in (shape[:apart], shape[apart:]))
    back = back or [1]
    while len(back) > 1 and back[-1] < 16:
        back[-2:] = [back[-2] * back[-1]]
    dims = front + back
    if len(dims) > 5:
        dims[:-4] = [math.prod(dims[:-4])]
    return (*[1] * (5 - len(dims)), *dims)


@dataclass(frozen=True)
class Modelling:
    """A block's context weights, the axes that predict its signs, and where streams are cut.

    `tables` says that the values go through the table coder, and not the adaptive one.
    """

    weights: Array | None = None
    axis: int = 3
    cuts: tuple[int, ...] = ()
    sign_axes: tuple[int, int] = _USUAL_SIGN_AXES
    tables: bool = False


@dataclass(frozen=True)
class BlockHeader:
    dims: Shape
    trellis: bool
    wide: bool
    modelling: Modelling

    @property
    def _weights(self) -> Array:
        weights = self.modelling.weights
        return contexts.DEFAULT_WEIGHTS if weights is None else weights

    def write(self) -> Writer:
        model = self.modelling
        has_signs = model.sign_axes != _USUAL_SIGN_AXES
        flags = _TRELLIS * self.trellis | _WIDE * self.wide | _SIGN_AXES * has_signs
        flags |= _TABLES * model.tables
        has_parents = bool(self._weights[contexts.FIRST_PARENT_WEIGHT :].any())
        out = Writer().count(flags | _FITTED * (model.weights is not None) | _PARENTS * has_parents)
        if model.weights is not None:
            out.count(*model.weights[contexts.stored_weights(self.dims, has_parents)])
            out.count(model.axis, len(model.cuts), *model.cuts)
        return out.count(*model.sign_axes) if has_signs else out

    @classmethod
    def read(cls, source: Reader, dims: Shape) -> BlockHeader:
        flags = source.count(_TRELLIS | _WIDE | _FITTED | _SIGN_AXES | _PARENTS | _TABLES)
        tables = bool(flags & _TABLES)
        require(not (tables and flags & (_TRELLIS | _WIDE)), "a block's flags do not go together")
        weights, axis, cuts = None, 3, []
        if flags & _FITTED:
            stored = contexts.stored_weights(dims, bool(flags & _PARENTS))
            weights = np.zeros(contexts.WEIGHTS, np.int64)
            weights[stored] = [source.count(255) for _ in range(stored.sum())]
            require(
                weights @ contexts.USES <= contexts.MOST_WEIGHT, "context weights are too large"
            )
            axis = source.count(3)
            cuts = [source.count(dims[axis] - 1, 1) for _ in range(source.count(MOST_STREAMS - 1))]
            require(cuts == sorted(set(cuts)), "streams overlap")
        signs = (source.count(3), source.count(3)) if flags & _SIGN_AXES else _USUAL_SIGN_AXES
        modelling = Modelling(weights, axis, tuple(cuts), signs, tables)
        return cls(dims, bool(flags & _TRELLIS), bool(flags & _WIDE), modelling)

    def rows(self, levels: Array | None = None, coded: Array | None = None) -> Rows:
        """The coder's view of `levels`, which are zeros by default."""
        dims, count = self.dims, math.prod(self.dims[:4])
        whole = np.int64 if self.wide else np.int32
        levels = np.zeros(dims, whole) if levels is None else np.ascontiguousarray(levels, whole)
        mass, extents = np.zeros((2, count), np.int32)
        coded = np.ones(count, np.bool_) if coded is None else np.ascontiguousarray(coded)
        return Rows(levels.reshape(count, dims[4]), coded, mass, extents)

    def streams(self, rows: Rows) -> list[Stream]:
        model, weights = self.modelling, tuple(self._weights.tolist())
        taps, in_row = contexts.active_taps(weights, self.dims), (*weights[:3], weights[-1])
        return [
            Stream(rows, self.dims, model.axis, span, taps, in_row, model.sign_axes, self.trellis)
            for span in itertools.pairwise([0, *model.cuts, self.dims[model.axis]])
        ]

    def table_streams(self, rows: Rows) -> list[TableRows]:
        sums = segment_sums(*rows.levels.shape)
        return [TableRows(stream, sums) for stream in self.streams(rows)]


def _read_frequencies(data: bytes) -> Array:
    require(not Reader(data).count(_TABLES - 1) & _WIDE, "a block's tables are not valid")
    frequencies = decode_block(data, TABLE_SHAPE)
    totals = set(frequencies.sum(axis=1, dtype=np.int64).tolist())
    require(frequencies.min() >= 0 and totals <= {0, TABLE_TOTAL}, "a block's tables are not valid")
    return frequencies


def _read_with_tables(data: bytes, stream: TableRows, tables: Array) -> None:
    source = Reader(data)
    flags = rangecoder.to_words(source.blob())
    is_whole = read_table_stream(flags, bytes(source.rest()), stream, tables)
    require(is_whole, "a stream has the wrong length")


def read_rows(data: bytes, dims: Shape, coded: Array | None = None) -> Rows:
    """A block of five axes. Only the rows that are `coded` are in the data."""
    source = Reader(data)
    header = BlockHeader.read(source, dims)
    tables = reading_tables(_read_frequencies(source.blob())) if header.modelling.tables else None
    parts = [*(source.blob() for _ in header.modelling.cuts), source.rest()]
    rows = header.rows(coded=coded)
    if tables is None:
        thread_map(
            lambda pair: read_stream(rangecoder.to_words(pair[0]), pair[1]),
            zip(parts, header.streams(rows), strict=True),
        )
    else:
        thread_map(
            lambda pair: _read_with_tables(*pair, tables),
            zip(parts, header.table_streams(rows), strict=True),
        )
    return rows


def decode_block(data: bytes, shape: Shape) -> Array:
    if not math.prod(shape):
        return np.zeros(shape, np.int32)
    return read_rows(data, five_axes(shape)).levels.reshape(shape)


def dequantise(rows: Rows, step: float, dtype: DType) -> Array:
    """The values that the levels stand for. They may take over the levels' memory."""
    levels = rows.levels
    out = levels.view(dtype) if levels.itemsize == dtype.itemsize else np.zeros(levels.shape, dtype)

    def scale(part: slice) -> None:
        scale_rows(levels[part], rows.extents[part], step, _LEAST_LEVEL * step, out[part])

    thread_map(scale, spans(len(levels), 16 * CHUNK // levels.shape[1]))
    return out


def decode_differences(data: bytes, shape: Shape) -> Array:
    source = Reader(data)
    mask = source.count(31)
    levels = decode_block(source.rest(), five_axes(shape)).astype(np.int64, copy=False)
    for axis in range(5):
        if (
            mask >> axis & 1
            and math.prod(levels.shape[axis + 1 :]) >= _WIDE_ENOUGH
            and levels.size >= _WIDE_ENOUGH**2 * levels.shape[axis]
        ):
            for before, after in itertools.pairwise(np.moveaxis(levels, axis, 0)):
                after += before
        elif mask >> axis & 1:
            np.cumsum(levels, axis, out=levels)
    return levels.reshape(shape)
