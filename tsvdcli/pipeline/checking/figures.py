"""What the HTML report draws: frames, errors by frame, and the error against the rank."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from tsvdcli.algebra.blocks import TooLarge
from tsvdcli.archive.container import Archive
from tsvdcli.archive.reader import ArchiveReader
from tsvdcli.archive.tensor_record import tensor_settings
from tsvdcli.core.arrays import Array, Region, Shape, is_numeric, pieces, union
from tsvdcli.core.errors import InputError
from tsvdcli.core.measures import Fills, distance, find_missing
from tsvdcli.core.progress import announce
from tsvdcli.core.statistics import Statistics
from tsvdcli.core.variable import Variable
from tsvdcli.formats.protocol import read_region
from tsvdcli.pipeline.checking.noise_figure import by_brightness
from tsvdcli.pipeline.compressing.filling import without_holes
from tsvdcli.pipeline.compressing.whole_tensor import WholeTensor, blocking_for
from tsvdcli.reports.report import Figures, Frame

_MOST_ARRAYS = 6
_LONGEST_SIDE = 384
_FRAMES = 4
_VALUES_AT_ONCE = 1 << 23


def _plane_axes(shape: Shape) -> list[int]:
    """The axes of one frame: the last two and any colour, or the squarest two of a cube."""
    axes = list(range(len(shape)))
    if len(shape) > 2 and shape[-1] in (3, 4) and min(shape[-3:-1]) > 4:
        return axes[-3:]
    long = [axis for axis in axes if shape[axis] > 1] or axes
    if len(long) == 3:
        first, second, third = (math.log(shape[axis]) for axis in long)
        if abs(first - second) < abs(second - third) - 0.3:
            return long[:2]
    return long[-2:]


def _file_axes(variable: Variable) -> int:
    """How many leading axes count the files that a picture's frames come from; 0 if none do."""
    counts = range(1, len(variable.shape) - 1) if variable.files else ()
    return next((n for n in counts if math.prod(variable.shape[:n]) == len(variable.files)), 0)


def picture_axes(variable: Variable) -> list[int]:
    lead = _file_axes(variable)
    return [lead + axis for axis in _plane_axes(variable.shape[lead:])]


def _frame_name(variable: Variable, picture: list[int], place: list[int]) -> str:
    """Empty for a hole in a grid of files."""
    lead = _file_axes(variable)
    parts = [":" if axis in picture else str(at) for axis, at in enumerate(place)][lead:]
    index = f"[{', '.join(parts)}]"
    if not lead:
        return variable.files[0] if len(variable.files) == 1 else index
    file = variable.files[int(np.ravel_multi_index(place[:lead], variable.shape[:lead]))]
    is_whole = all(a in picture or n == 1 for a, n in list(enumerate(variable.shape))[lead:])
    return file if is_whole or not file else f"{file} {index}"


def _for_display(values: Array, fills: Fills) -> Array:
    missing = union(find_missing(np.asarray(values), fills), np.ma.getmaskarray(values))
    values = np.asarray(values)
    shown = (np.abs(values) if values.dtype.kind == "c" else values).astype(np.float64)
    if missing is not None:
        shown[missing] = np.nan
    return shown


def _frame_errors(variable: Variable, decoded: Variable, picture: list[int], unit: float) -> Array:
    """The RMSE of each frame, in an array that has length 1 along the picture's axes."""
    stack = [1 if axis in picture else size for axis, size in enumerate(variable.shape)]
    squares, counts = np.zeros(stack), np.zeros(stack)
    for region, restored in decoded.blocks():
        original = read_region(variable, region)
        place = tuple(slice(None) if axis in picture else part for axis, part in enumerate(region))
        for at in pieces(original.shape):
            missing = find_missing(original[at], variable.fills)
            valid = np.ones(original[at].shape, bool) if missing is None else ~missing
            with np.errstate(all="ignore"):
                errors = np.where(valid, distance(original[at], restored[at]) / unit, 0) ** 2
            within = tuple(slice(None) if axis in picture else part for axis, part in enumerate(at))
            squares[place][within] += errors.sum(tuple(picture), keepdims=True)
            counts[place][within] += valid.sum(tuple(picture), keepdims=True)
    return np.asarray(np.sqrt(squares / np.maximum(counts, 1)) * unit)


def _frame(
    variable: Variable, readers: Sequence[Callable[[Region], Array]], scores: Array, number: int
) -> Frame:
    """Frame `number` as two `readers` give it. `scores` has length 1 along the picture's axes."""
    place, picture = np.unravel_index(number, scores.shape), picture_axes(variable)
    region: Region = tuple(
        slice(0, size) if axis in picture else slice(int(at), int(at) + 1)
        for axis, (size, at) in enumerate(zip(variable.shape, place, strict=True))
    )
    sizes = [variable.shape[axis] for axis in picture]
    step = slice(None, None, -(-max(sizes) // _LONGEST_SIDE))
    original, restored = (
        _for_display(np.atleast_2d(read(region).reshape(sizes))[step, step], variable.fills)
        for read in readers
    )
    name = _frame_name(variable, picture, list(map(int, place)))
    return Frame(name, original, restored, float(scores.flat[number]))


def frame_before_and_after(variable: Variable, before: Array, after: Array) -> Frame:
    """A typical frame of those in which something was filled. Both arrays are masked ones."""
    filled = np.ma.getmaskarray(before) & ~np.ma.getmaskarray(after)
    counts = filled.sum(tuple(picture_axes(variable)), keepdims=True)
    order = np.argsort(counts, axis=None)[-np.count_nonzero(counts) :]
    readers = [before.__getitem__, after.__getitem__]
    return _frame(variable, readers, np.zeros(counts.shape), int(order[len(order) // 2]))


def _frames_to_show(errors: Array, is_real: Array) -> list[int]:
    """The worst, then some along the stack's diagonal, so that they differ on every axis."""
    real = np.flatnonzero(is_real)
    shares = (np.arange(_FRAMES - 1) + 0.5) / (_FRAMES - 1)
    diagonal = np.ravel_multi_index(tuple(np.outer(errors.shape, shares).astype(int)), errors.shape)
    spread = real[np.minimum(np.searchsorted(real, diagonal), real.size - 1)]
    return list(dict.fromkeys([int(real[errors.flat[real].argmax()]), *spread.tolist()]))


def _error_by_rank(archive: Archive, index: int, variable: Variable, memory: int) -> Array | None:
    """The curve of the reported tensor, if the report has a rank and the memory allows it."""
    setting = tensor_settings(archive, index, variable)[0]
    if not setting.rank:
        return None
    blocks = ((at, read_region(variable, at)) for at in pieces(variable.shape, _VALUES_AT_ONCE))
    data = Statistics.merge([Statistics.of(v, variable.missing_in(v, at)) for at, v in blocks])
    named = archive.manifest.options.get("transform", "fft")
    transform = named if setting.transform is None else setting.transform
    with suppress(TooLarge, InputError):
        blocking = blocking_for(variable, setting.layout, memory)
        reached = archive.manifest.arrays[index].errors.rmse / (data.rms or 1)
        return WholeTensor(variable, data, blocking, transform, memory).error_curve(reached)
    return None


def _draw(
    archive: Archive, index: int, variable: Variable, decoded: Variable, memory: int
) -> Figures:
    entry = archive.manifest.arrays[index]
    original = without_holes(entry.applied_to(variable))
    variable, figures = replace(variable, fills=entry.fills), Figures()
    lead = _file_axes(variable)
    picture = picture_axes(variable)
    errors = _frame_errors(variable, decoded, picture, entry.errors.max_error or 1.0)
    is_real = np.ones(errors.shape, bool)
    if lead:
        is_real.reshape(len(variable.files), -1)[[not file for file in variable.files]] = False
    errors[~is_real] = 0
    numbers = _frames_to_show(errors, is_real)
    readers: list[Callable[[Region], Array]] = [partial(read_region, variable), decoded.read]
    figures.frames = [_frame(variable, readers, errors, number) for number in numbers]
    figures.frame_errors = errors.ravel()
    if entry.bound.noise:
        figures.by_brightness = by_brightness(entry, variable, decoded)
    figures.error_by_rank = _error_by_rank(archive, index, original, memory)
    return figures


def draw_figures(
    reader: ArchiveReader, variables: list[Variable], memory: int
) -> dict[int, Figures]:
    """Figures for the largest compressed arrays, whose originals are `variables`."""
    announce("drawing")
    archive, entries = reader.archive, reader.manifest.arrays
    drawable = [
        k
        for k, e in enumerate(entries)
        if e.shape and e.nbytes and is_numeric(e.dtype) and not e.exact
    ]
    largest = sorted(drawable, key=lambda index: -entries[index].nbytes)[:_MOST_ARRAYS]
    return {
        index: _draw(archive, index, variables[index], reader.stored[index], memory)
        for index in largest
    }
