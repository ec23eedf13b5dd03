"""`tsvd spectrum`: what a range of tolerances would give, without writing an archive."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np

from tsvdcli.algebra.decompose import Progress
from tsvdcli.algebra.factors import parameter_ratio
from tsvdcli.algebra.rank_curve import error_by_rank
from tsvdcli.archive.entry import ArrayEntry
from tsvdcli.archive.packed import BYTES_PER_ENTRY
from tsvdcli.arrays import Array
from tsvdcli.errors import InputError
from tsvdcli.formats.reading import read_region
from tsvdcli.formats.registry import open_source
from tsvdcli.layout import Layout
from tsvdcli.meaning.variable import Variable
from tsvdcli.measures import Statistics, find_gaps
from tsvdcli.options import Options
from tsvdcli.packing.gaps import without_gaps
from tsvdcli.packing.goal import Goal
from tsvdcli.packing.planning.tube_matrix import resolve_transform
from tsvdcli.packing.tile import choose_layout, encode_tile
from tsvdcli.pipeline.files import readable
from tsvdcli.pipeline.intake.assignments import Assignment, assign
from tsvdcli.pipeline.intake.findings import examine
from tsvdcli.pipeline.job import Job, Outcome
from tsvdcli.pipeline.review.report import Report
from tsvdcli.pipeline.storing.packed_archive import USUAL_OVERHEAD
from tsvdcli.pipeline.tiles import tile_layout, tile_shape
from tsvdcli.threads import using_threads

TOLERANCES = (0.2, 0.1, 0.05, 0.03, 0.02, 0.01, 0.005, 0.002, 0.001, 0.0005, 0.0002, 0.0001)
_MOST_TILES = 3
_BOX_VALUES = 1 << 20
_BOXES = 4
_BITS_FOR_BOXES = 0.6
"""Above this many bits a value, size depends on local detail, which a few boxes show."""


def _boxes(values: Array) -> list[Array]:
    """Boxes spread through a tile; the tile itself if it is small."""
    if values.size <= 2 * _BOXES * _BOX_VALUES:
        return [values]
    sides = list(values.shape)
    while math.prod(sides) > _BOX_VALUES:
        sides[int(np.argmax(sides))] = max(sides) * 7 // 8
    rng = np.random.default_rng(0)
    shares = np.array([(rng.permutation(_BOXES) + 0.5) / _BOXES for _ in sides]).T
    starts = np.clip(
        shares * values.shape - np.divide(sides, 2), 0, np.subtract(values.shape, sides)
    )
    return [values[tuple(map(slice, start, start + sides))] for start in starts.astype(int)]


def _bytes_each(
    tile: Array, variable: Variable, rmses: list[float], options: Options
) -> Iterator[float]:
    """Bytes for each value at each RMSE, from packing the tile or boxes of it."""
    parts, each = [tile], 0.0
    for rmse in rmses:
        if 8 * each > _BITS_FOR_BOXES and parts[0] is tile:
            parts = _boxes(tile)
        layout = (
            tile_layout(variable.shape or (1,), tile.shape, options) if parts[0] is tile else None
        )
        packed = [
            encode_tile(
                part,
                variable.fills,
                Statistics.of(part, gaps := find_gaps(part, variable.fills)),
                Goal(rmse, gaps=gaps),
                options,
                layout,
            )
            for part in parts
        ]
        each = sum(len(result.data) for result in packed) / sum(part.size for part in parts)
        yield each


def _array_spectrum(
    assignment: Assignment, tolerances: list[float], tick: Callable[[], None]
) -> Report | None:
    variable, options = assignment.variable, assignment.options
    entry = ArrayEntry(variable.name, variable.shape, variable.dtype, tile_shape(variable, options))
    regions = entry.tiles()
    found = examine(assignment, regions)
    variable, data = found.assignment.variable, found.census.data
    if variable.exact:
        return None
    count = min(len(regions), _MOST_TILES)
    sampled = [regions[int((k + 0.5) * len(regions) / count)] for k in range(count)]
    sizes = np.zeros(len(tolerances))
    for region in sampled:
        rmses = [tol * data.rms for tol in tolerances]
        for row, each in enumerate(
            _bytes_each(read_region(variable, region), variable, rmses, options)
        ):
            sizes[row] += each * math.prod(variable.shape) / count
            tick()

    tile = read_region(variable, sampled[count // 2])
    gaps = find_gaps(tile, variable.fills)
    own, named = (
        Statistics.of(tile, gaps),
        tile_layout(variable.shape or (1,), tile.shape, options),
    )
    filled = without_gaps(tile, gaps, own)
    layouts = [
        named or choose_layout(tile, variable.fills, own, Goal(tol * data.rms, gaps=gaps), options)
        for tol in tolerances
    ]

    @functools.cache
    def curve_of(layout: Layout) -> Array:
        tensor = layout.to_tensor(filled)
        return error_by_rank(tensor, resolve_transform(tensor, options.transform))

    sizes += USUAL_OVERHEAD + BYTES_PER_ENTRY * len(regions)
    rows = []
    for tol, size, layout in zip(tolerances, sizes, layouts, strict=True):
        rank = max(int(np.count_nonzero(curve_of(layout) > tol)), 1)
        rows.append(
            {
                "tolerance": tol,
                "rmse": tol * data.rms,
                "tensor_shape": list(layout.tensor_shape),
                "layout": layout.describe(tile.shape),
                "tubal_rank": rank,
                "parameter_ratio": parameter_ratio(layout.tensor_shape, rank),
                "estimated_bytes": round(size),
                "estimated_compression_ratio": entry.nbytes / size,
            }
        )
    layout = max(layouts, key=layouts.count)
    return {
        "name": variable.name,
        "shape": list(variable.shape),
        "dtype": str(variable.dtype),
        "tensor_shape": list(layout.tensor_shape),
        "layout": layout.describe(tile.shape),
        "transform": "fft" if options.transform == "auto" else options.transform,
        "input_bytes": entry.nbytes,
        "standard_deviation": data.deviation,
        "spectrum": rows,
        "error_by_rank": curve_of(layout).tolist(),
    }


def spectrum_file(job: Job, progress: Progress) -> Outcome:
    with readable(job.input) as path, using_threads(job.options.threads):
        source = open_source(path, job.selection)
        assignments, warnings = assign(source, job.selection, job.options)
        lossy = [assignment for assignment in assignments if assignment.is_lossy]
        tolerances = sorted(set(job.tolerances or TOLERANCES), reverse=True)
        ticks = itertools.count(1)

        def tick() -> None:
            progress(min(next(ticks) / (len(tolerances) * len(lossy) + 1), 0.99))

        arrays = [array for a in lossy if (array := _array_spectrum(a, tolerances, tick))]
    if not arrays:
        raise InputError("it has no numeric array to compress; choose one with --dataset")
    report = {"input": None, **(arrays[0] if len(arrays) == 1 else {"arrays": arrays})}
    return Outcome(
        report
        | {"source_bytes": source.size, "seconds": None, "warnings": source.warnings + warnings}
    )
