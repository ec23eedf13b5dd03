"""Values that are not there. Missing ones are stored exactly, and smoothed over for the transform.

The holes in a grid of frames are ignored, so they get stand-ins that are cheap to store.
"""

from __future__ import annotations

import math

import numpy as np

from tsvdcli.bitstream.entropy.labels import MOST_LABELS
from tsvdcli.bitstream.restoring import LISTED
from tsvdcli.core.arrays import CHUNK, Array, Region, spans, spread
from tsvdcli.core.mask import hole_mask
from tsvdcli.core.statistics import Statistics
from tsvdcli.core.threads import thread_map
from tsvdcli.core.variable import Variable
from tsvdcli.encoder import tuning
from tsvdcli.encoder.exact.numbers import encode_missing_values
from tsvdcli.encoder.exact.tiles import bit_patterns, encode_exact, encode_palette, find_palette


def encode_missing(values: Array, mask: Array | None) -> bytes:
    """The places of `mask` and the values there, as a palette or else listed one by one."""
    if mask is None or not mask.any():
        return b""
    choices = []
    if found := find_palette(bit_patterns(values[mask]), MOST_LABELS - 1):
        labels = np.zeros(values.shape, np.uint8)
        labels[mask] = found[1] + 1
        choices.append(encode_palette(found[0], labels))
    if not found or len(found[0]) > tuning.FEW_KINDS_MISSING:
        choices.append(LISTED + encode_missing_values(values, mask, encode_exact))
    return min(choices, key=len)


def _halve(array: Array, axes: list[int]) -> Array:
    for axis in axes:
        along = np.moveaxis(array, axis, 0)
        sums = along[::2].copy(order="K")
        sums[: len(along) // 2] += along[1::2]
        array = np.moveaxis(sums, 0, axis)
    return array


def _blur(array: Array, axes: list[int]) -> Array:
    for axis in axes:
        along = np.moveaxis(array, axis, 0)
        blurred = along * 2
        blurred[1:] += along[:-1]
        blurred[:-1] += along[1:]
        blurred[0] += along[0]
        blurred[-1] += along[-1]
        blurred *= 0.25
        array = np.moveaxis(blurred, 0, axis)
    return array


def _fill(values: Array, valid: Array, sweeps: int) -> None:
    """Fill from a halved copy, then relax. Only axes that cross the mask's edges take part."""
    if valid.all() or not valid.any():
        return
    crossings = [np.count_nonzero(np.diff(valid, axis=axis)) for axis in range(valid.ndim)]
    axes = [
        axis
        for axis, count in enumerate(crossings)
        if count > max(crossings) / tuning.FILL_CROSSINGS
    ]
    counts = _halve(valid.astype(values.dtype), axes)
    coarse = _halve(values * valid, axes) / np.maximum(counts, 1)
    _fill(coarse, counts > 0, tuning.COARSE_FILL_SWEEPS)
    for axis in axes:
        coarse = coarse.take(np.arange(values.shape[axis]) // 2, axis)
    missing = ~valid
    np.copyto(values, coarse, where=missing)
    del coarse, counts
    # Least curvature, by descent with momentum. A fill that only met the data's values and
    # not its slope would leave a crease, which costs a smooth field twice its bytes.
    change: Array | float = 0.0
    for _ in range(sweeps):
        bend = values - _blur(values, axes)
        bend -= _blur(bend, axes)
        change = bend[missing] + tuning.FILL_MOMENTUM * change
        values[missing] -= change


def fill_smoothly(working: Array, mask: Array) -> None:
    """Replace the masked values, which are zero, by a smooth continuation of the others."""
    _fill(working, ~mask, tuning.FILL_SWEEPS)


def without_missing(values: Array, mask: Array | None, data: Statistics) -> Array:
    if mask is None:
        return values
    unit = 2.0 ** min(max(math.frexp(max(data.high, -data.low))[1], -1000), 1000)
    filled = np.where(mask, 0, values).astype("c16" if values.dtype.kind == "c" else "f8") / unit
    for part in (filled.real, filled.imag) if values.dtype.kind == "c" else (filled,):
        fill_smoothly(part, mask)
        if unit > 1:  # a smooth continuation overshoots, and may pass the largest float
            part.clip(-(largest := np.finfo(np.float64).max / unit), largest, out=part)
    return np.asarray(filled * unit)


def _mixture(rows: Array, samples: Array, mask: Array, row: int, column: int) -> Array | None:
    """The mix of its row's frames that best gives this column's frame in the other rows."""
    present, examples = np.flatnonzero(~mask[row]), np.flatnonzero(~mask[:, column])
    if not (present.size and examples.size):
        return None
    columns = present[np.argsort(abs(present - column), kind="stable")[: tuning.STAND_IN_FRAMES]]
    lacking = mask[np.ix_(examples, columns)].sum(1)
    examples = examples[lacking == lacking.min()][: tuning.STAND_IN_ROWS]
    columns = columns[~mask[np.ix_(examples, columns)].any(0)]
    known = samples[np.ix_(examples, columns)].swapaxes(1, 2).reshape(-1, max(len(columns), 1))
    if not 0 < (peak := np.abs(known).max(initial=0)) < 1e30:
        return None
    known, wanted = known / peak, samples[examples, column].ravel() / peak
    gram = known.T @ known
    gram += np.eye(len(gram)) * tuning.STAND_IN_RIDGE * gram.trace() / len(gram)
    real = np.result_type(rows, np.float32)
    weights = np.linalg.solve(gram, known.T @ wanted).astype(real)
    mixed = np.empty(rows.shape[2], real)
    for at in spans(len(mixed), CHUNK // len(columns)):
        mixed[at] = weights @ rows[row, columns, at].astype(real)
    mixed = mixed if rows.dtype.kind == "f" else np.rint(mixed)
    return np.asarray(mixed.clip(rows[row, columns].min(), rows[row, columns].max()))


def with_stand_ins(values: Array, variable: Variable, region: Region) -> Array:
    """Missing values and alpha cannot be mixed, so frames that have them are copied instead."""
    if not variable.holes or (mask := hole_mask(variable.holes, region)).all() or not mask.any():
        return values
    mask = mask.reshape(-1, mask.shape[-1])
    rows = values.reshape(*mask.shape, -1).copy()
    can_mix = values.dtype.kind == "f" or (values.dtype.kind in "iu" and values.itemsize < 8)
    can_mix = can_mix and not variable.alpha and variable.missing_in(values, region) is None
    samples = rows[:, :, spread(rows.shape[2], tuning.STAND_IN_VALUES)].astype(
        np.float64 if can_mix else rows.dtype
    )
    present = np.argwhere(~mask)

    def fill(hole: list[int]) -> None:
        row, column = hole
        mixed = _mixture(rows, samples, mask, row, column) if can_mix else None
        nearest = present[np.abs(present - (row, column)).sum(1).argmin()]
        rows[row, column] = rows[tuple(nearest)] if mixed is None else mixed

    thread_map(fill, np.argwhere(mask).tolist())
    return rows.reshape(values.shape)
