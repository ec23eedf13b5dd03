"""Windows onto an archive's arrays, decoded here or by a cluster's workers."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from tsvdcli.algebra.decompose import Progress, ignore_progress
from tsvdcli.archive.container import Archive
from tsvdcli.archive.opening import open_archive
from tsvdcli.archive.window import Window
from tsvdcli.arrays import Array, Region
from tsvdcli.holes import Holes, hole_mask
from tsvdcli.pipeline.runners import Runner, check_memory, run_here


def _decode_from(path: Path, array: int, tile: int) -> Array:
    with open_archive(path) as archive:
        return archive.decode(array, tile)


def _emptied(tile: Array, holes: Holes, region: Region) -> Array:
    """What the encoder put in the holes is no data."""
    tile = np.require(tile, requirements="W")
    tile[hole_mask(holes, region)] = 0
    return tile


def open_windows(
    archive: Archive,
    path: Path | None = None,
    run: Runner = run_here,
    progress: Progress = ignore_progress,
) -> list[Window]:
    """A cluster's workers read their tiles from `path`."""
    entries = archive.manifest.arrays
    check_memory(run, entries, restoring=True)
    total, done = sum(entry.tile_count for entry in entries), 0

    def decode(array: int, tiles: list[int]) -> Iterator[Array]:
        nonlocal done
        one = (
            archive.decode
            if run is run_here or not path
            else partial(_decode_from, path.absolute())
        )
        results = run(partial(one, array), tiles)
        holes = entries[array].holes
        regions = entries[array].tiles() if holes else []
        for number in tiles:
            done += 1
            yield _emptied(next(results), holes, regions[number]) if holes else next(results)
            progress(min(done / total, 1.0))

    return [Window(entry, partial(decode, index)) for index, entry in enumerate(entries)]
