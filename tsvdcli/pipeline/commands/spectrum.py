"""`tsvd spectrum`: what a range of tolerances would give, without writing an archive."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from tsvdcli.archive.packed import BYTES_PER_ENTRY
from tsvdcli.core.arrays import Array, Region
from tsvdcli.core.bound import UNSCALED, Bound, Limits
from tsvdcli.core.errors import InputError, TooFewValues
from tsvdcli.core.executor import HERE
from tsvdcli.core.layout import parameter_ratio
from tsvdcli.core.mask import Mask
from tsvdcli.core.measures import find_missing
from tsvdcli.core.options import Options, Target
from tsvdcli.core.progress import Meter, Progress
from tsvdcli.core.statistics import ArrayStatistics, Statistics
from tsvdcli.core.threads import using_threads
from tsvdcli.core.tiling import tile_layout
from tsvdcli.core.variable import Variable
from tsvdcli.encoder.encode import encode_tile
from tsvdcli.encoder.missing import without_missing
from tsvdcli.encoder.tile import Tile
from tsvdcli.formats.protocol import read_region
from tsvdcli.formats.registry import open_source
from tsvdcli.pipeline.compressing.archive_writer import USUAL_OVERHEAD
from tsvdcli.pipeline.compressing.assignment import Assignment, assign
from tsvdcli.pipeline.compressing.examination import examine
from tsvdcli.pipeline.compressing.loop import Encoded, Written, encode_arrays
from tsvdcli.pipeline.compressing.whole_tensor import WholeTensor, foreseen_layout, within_memory
from tsvdcli.pipeline.files.inputs import readable
from tsvdcli.pipeline.job import Job
from tsvdcli.reports.of_archive import noise_report
from tsvdcli.reports.report import ArraySpectrum, NoiseReport, Outcome, SpectrumReport, SpectrumRow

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
        masks = (Mask(find_missing(part, variable.fills), variable.fills) for part in parts)
        packed = [
            encode_tile(Tile(part, mask, layout=layout), Limits(rmse), options)
            for part, mask in zip(parts, masks, strict=True)
        ]
        each = sum(len(result.data) for result in packed) / sum(part.size for part in parts)
        yield each


def _tile_alone(array: Assignment, region: Region) -> Assignment:
    """One tile, as if it were the array."""
    values = read_region(array.variable, region)
    missing = array.variable.missing_in(values, region)
    filled = without_missing(values, missing, Statistics.of(values, missing))
    variable = Variable.in_memory(array.variable.name, filled)
    statistics = ArrayStatistics(Statistics.of(filled))
    return replace(array, variable=variable, statistics=statistics)


def _noise(array: Assignment) -> NoiseReport | None:
    """What --noise would find, in the stored units that the table has."""
    variable = array.variable
    bound = Bound(Target(noise=1), variable.channel_axis, array.bound.alpha, variable.scaling)
    try:
        return noise_report(examine(replace(array, bound=bound)).bound.noise, UNSCALED)
    except TooFewValues:
        return None


def _array_spectrum(
    array: Assignment, tolerances: list[float], progress: Progress
) -> ArraySpectrum:
    variable, options, entry, data = (
        array.variable,
        array.options,
        array.entry,
        array.statistics.overall,
    )
    regions, ticks = entry.tiles(), itertools.count(1)
    count = min(len(regions), _MOST_TILES)
    sampled = [regions[int((k + 0.5) * len(regions) / count)] for k in range(count)]
    sizes, rmses = np.zeros(len(tolerances)), [tol * data.rms for tol in tolerances]
    for region in sampled:
        for row, each in enumerate(
            _bytes_each(read_region(variable, region), variable, rmses, options)
        ):
            sizes[row] += each * math.prod(variable.shape) / count
            progress(next(ticks) / (count * len(tolerances) + 1))

    is_whole = len(regions) == 1 or options.names_the_tensor or entry.nbytes <= options.memory
    judged = array if is_whole else _tile_alone(array, sampled[count // 2])
    layouts, shape = (
        [foreseen_layout(judged, rmse) for rmse in rmses],
        judged.variable.shape or (1,),
    )
    with within_memory(variable):
        curves = {
            layout: WholeTensor.of(judged, layout).error_curve(min(tolerances))
            for layout in set(layouts)
        }

    sizes += USUAL_OVERHEAD + BYTES_PER_ENTRY * len(regions)
    rows, noise = [], _noise(array)
    for tol, size, layout in zip(tolerances, sizes, layouts, strict=True):
        rank = max(int(np.count_nonzero(curves[layout] > tol)), 1)
        rows.append(
            SpectrumRow(
                tolerance=tol,
                rmse=tol * data.rms,
                tensor_shape=list(layout.tensor_shape),
                layout=layout.describe(shape),
                tubal_rank=rank,
                whole_tubal_rank=rank if is_whole else None,
                parameter_ratio=parameter_ratio(layout.tensor_shape, rank),
                estimated_bytes=round(size),
                estimated_compression_ratio=entry.nbytes / size,
                error_over_noise=tol * data.rms / noise.sigma if noise and noise.sigma else None,
            )
        )
    layout = max(layouts, key=layouts.count)
    return ArraySpectrum(
        name=variable.name,
        shape=list(variable.shape),
        dtype=str(variable.dtype),
        tensor_shape=list(layout.tensor_shape),
        layout=layout.describe(shape),
        transform="fft" if options.transform == "auto" else options.transform,
        input_bytes=entry.nbytes,
        standard_deviation=data.deviation,
        noise=noise,
        spectrum=rows,
        error_by_rank=curves[layout].tolist(),
    )


@dataclass
class _TrialEncoder:
    """Writes nothing, and gathers what each tolerance would give for each array."""

    tolerances: list[float]
    spectra: list[ArraySpectrum] = field(default_factory=list)
    stage: str = "trying tolerances"
    needs_surveys: bool = False

    def encode(self, array: Assignment, progress: Progress) -> Encoded:
        if not array.variable.exact:
            self.spectra.append(_array_spectrum(array, self.tolerances, progress))
        return Encoded(array.entry)


def spectrum_file(job: Job, progress: Progress) -> Outcome:
    with readable(job.input) as path, using_threads(job.options.threads):
        source = open_source(path, replace(job.selection, memory=job.options.memory))
        assignments, warnings = assign(source, job.selection, job.options)
        lossy = [array for array in assignments if array.is_lossy]
        encoder = _TrialEncoder(sorted(set(job.tolerances or TOLERANCES), reverse=True))
        meter = Meter(progress, sum(array.entry.nbytes for array in lossy))
        warnings = Written.of(encode_arrays(lossy, encoder, HERE, meter), warnings).warnings
    arrays = encoder.spectra
    if not arrays:
        raise InputError("it has no numeric array to compress; choose one with --dataset")
    warnings = source.warnings + warnings
    return Outcome(SpectrumReport(arrays=arrays, source_bytes=source.size, warnings=warnings))
