"""Meets a limit on each frame of a stack, in one coding.

Gains along one of the stack's axes give dim frames a finer step. A grid may hold a frame that is
far dimmer than the others at its index, and that one is stored exactly. The few frames that still
pass their limits get corrections, like values that pass a limit on each value.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from tsvdcli.bitstream.restoring import Restoration
from tsvdcli.bitstream.wire import Writer
from tsvdcli.core.arrays import Array, real_parts
from tsvdcli.core.bound import Limits, capped
from tsvdcli.core.frames import Frames
from tsvdcli.core.threads import ignoring_warnings, thread_map
from tsvdcli.encoder import tuning
from tsvdcli.encoder.entropy.block_writer import encode_integers


def weighed_by_frames(limits: Limits, is_integer: bool) -> Limits:
    """An array's limits with the axis to weigh and the frames to store exactly, if it needs any."""
    frames, even = limits.frames, limits.even_rmse
    if not (frames and even) or frames.allowed is None or frames.counts is None:
        return limits
    counts = frames.counts.reshape(frames.numbers.shape)
    aims = frames.allowed.reshape(counts.shape) * np.sqrt(frames.size / np.maximum(counts, 1))
    aims = np.maximum(tuning.FRAME_AIM * aims, tuning.FINEST_FRAME_AIM * is_integer)
    aims = np.where(counts > 0, aims, math.inf)
    if not counts.ndim or aims.min() >= even:
        return limits

    def along(axis: int) -> tuple[float, int, Array, Array]:
        """The room that the axis leaves in octaves, itself, its aims, and the exact frames."""
        others = tuple(k for k in range(aims.ndim) if k != axis)
        with ignoring_warnings(RuntimeWarning):  # of an index without frames
            usual = np.nanmedian(np.where(counts, aims, np.nan), others, keepdims=True)
        exact = (aims == 0) | (aims < np.fmin(usual, even) / tuning.FAR_DIMMER)
        each = np.where(exact, math.inf, aims).min(others)
        room = np.log2(np.minimum(each, even)).mean() - tuning.OCTAVES_OF_EXACT * exact.mean()
        return float(room), axis, each, exact

    _, axis, each, exact = max(map(along, range(aims.ndim)), key=lambda found: found[0])
    limits = replace(limits, frames=replace(frames, exact=exact.ravel()))
    if each.min() >= even:
        return limits
    other_limits = {k: own for k, own in limits.along.items() if k != axis}
    cap = replace(limits, along=other_limits).even_rmse or math.inf
    each = np.minimum(each, limits.along.get(axis, math.inf))
    weights = np.moveaxis(counts, axis, 0).reshape(len(each), -1).sum(1).tolist()
    each = np.where(weights, capped(each, weights, cap), even)
    return replace(limits, axis=axis, each=tuple(each.tolist()))


def frame_corrections(
    restored: Restoration, original: Array, frames: Frames, numbers: list[int]
) -> bytes:
    """Those that bring the frames of these `numbers` within their limits."""
    scaling, working, share = restored.scaling, restored.working, tuning.CORRECTED_FRAME_AIM
    unit = scaling.to_working_units(1.0) if original.dtype.kind in "iu" else 0.0
    slack = np.broadcast_to(restored.slack, working.shape)
    ends = scaling.to_working(np.array([scaling.low, scaling.high], scaling.dtype), working.dtype)
    cells = {k: tuple(np.argwhere(frames.numbers == k)[0]) for k in numbers}
    norms = {k: share * scaling.to_working_units(frames.limit(k)) * frames.size**0.5 for k in cells}
    step = 2 * min(norms.values()) / math.sqrt(working.size / frames.numbers.size)
    # Just under one whole number apart, they make values exact on any machine.
    step = max(step, unit - 4 * max(float(slack[cell].max()) for cell in cells.values()))
    if not step > 2.0**-28:
        return b""
    levels = np.zeros(working.shape, np.int32)

    @np.errstate(all="ignore")  # of missing values
    def correct(number: int) -> None:
        cell = cells[number]
        wanted = scaling.to_working(real_parts(original[cell]), working.dtype)

        def squares(values: Array) -> Array:
            errors = np.abs(values.clip(*ends) - wanted, dtype=np.float64) + slack[cell]
            errors = np.rint(errors / unit) * unit if unit else errors
            if restored.missing:
                errors[restored.missing.labels[cell] != 0] = 0
            return np.square(errors).ravel()

        fixes = np.rint((wanted - working[cell]) / step)
        before = squares(working[cell])
        gains = before - squares(working[cell] + fixes * step)
        # Equal gains stay in the order of their places, where they take the fewest bytes.
        order = np.flatnonzero(gains > 0)
        order = order[np.argsort(-gains[order], kind="stable")]
        count = np.searchsorted(np.cumsum(gains[order]), before.sum() - norms[number] ** 2) + 1
        levels[cell].flat[order[:count]] = fixes.flat[order[:count]]

    thread_map(correct, numbers)
    return Writer().double(step).raw(encode_integers(levels)).finish()
