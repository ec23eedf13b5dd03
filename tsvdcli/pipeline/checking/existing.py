"""Whether an output that exists holds what a job would write. `--skip-existing` asks.

Each function raises an error if the output cannot be read, as when it is empty or cut short.
"""

from __future__ import annotations

import filecmp
import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from tsvdcli.archive.packed import PackedArchive
from tsvdcli.archive.reader import ArchiveReader
from tsvdcli.core.arrays import Array, is_numeric, whole
from tsvdcli.core.errors import InputError, TsvdError
from tsvdcli.core.measures import distance, same_bits
from tsvdcli.core.options import Options, Target
from tsvdcli.core.selection import Selection
from tsvdcli.core.variable import Variable
from tsvdcli.formats.protocol import Source, read_region
from tsvdcli.formats.registry import BY_SUFFIX, FORMATS, detect, open_source
from tsvdcli.formats.views.items import regions_to_read
from tsvdcli.pipeline.checking.verifier import measure_against_bound
from tsvdcli.pipeline.compressing.assignment import assign
from tsvdcli.pipeline.compressing.examination import examine

_EVERY_ARRAY = Selection(rules=[("*", True)])
_ROUNDING = 1e-5
"""How far two machines may restore a value apart, as a share of the largest."""
_SHARE_ROUNDED_APART = 1e-3


def check_not_empty(path: Path) -> None:
    if path.is_file() and not path.stat().st_size:
        raise InputError("it is empty")


def _are_close(ours: Array, theirs: Array) -> bool:
    if (ours.shape, ours.dtype) != (theirs.shape, theirs.dtype) or not is_numeric(ours.dtype):
        return ours.shape == theirs.shape and same_bits(ours, theirs)
    if ours.dtype.kind in "iu":  # rarely, a value is rounded the other way
        apart = distance(ours, theirs)
        return bool(
            apart.max(initial=0) <= 1 and apart.sum() <= 1 + _SHARE_ROUNDED_APART * apart.size
        )
    peak = np.abs(ours[np.isfinite(ours)]).max(initial=0)
    share = max(_ROUNDING, float(np.finfo(ours.dtype).eps))
    with np.errstate(all="ignore"):
        return bool(np.allclose(ours, theirs, rtol=0, atol=share * peak, equal_nan=True))


def _has_same_arrays(fresh: Path, found: Path) -> bool:
    try:
        ours = open_source(fresh, _EVERY_ARRAY).variables
    except TsvdError:  # raw binary, or a file that a folder kept as it was
        if found.stat().st_size < fresh.stat().st_size:
            raise InputError(f"{found.name} is cut short") from None
        return False
    theirs = open_source(found, _EVERY_ARRAY).variables
    forms = [[(one.name, one.shape, one.dtype) for one in side] for side in (ours, theirs)]
    if not ours or forms[0] != forms[1]:
        return False
    return all(
        _are_close(read_region(one, region), read_region(other, region))
        for one, other in zip(ours, theirs, strict=True)
        for region in regions_to_read(one.shape, one.dtype)
    )


def is_same_output(fresh: Path, found: Path) -> bool:
    """Whether `found` has what has just been restored at `fresh`. A folder may have more.

    Files whose bytes differ are compared by their arrays, since libraries stamp the time on some,
    and machines round differently.
    """
    if not os.path.lexists(found):
        raise InputError(f"{found.name} is missing")
    if fresh.is_symlink():
        return found.is_symlink() and os.readlink(found) == os.readlink(fresh)
    if fresh.is_dir() != found.is_dir():
        return False
    if fresh.is_dir() and FORMATS[detect(fresh)].holds_files:
        return all(is_same_output(path, found / path.name) for path in sorted(fresh.iterdir()))
    if fresh.is_file() and filecmp.cmp(fresh, found, shallow=False):
        return True
    check_not_empty(found)
    return _has_same_arrays(fresh, found)


def are_factors_of(factors: ArchiveReader, originals: Sequence[Variable]) -> bool:
    """Whether plain factors meet their own target on these arrays of an archive."""
    entries = factors.manifest.arrays
    if [entry.shape for entry in entries] != [array.shape for array in originals]:
        return False
    return not any(
        entry.dtype != original.dtype or measure_against_bound(entry, original, product)[1]
        for entry, original, product in zip(entries, originals, factors.stored, strict=True)
    )


def are_stored_in(tiles: Sequence[bytes], reader: ArchiveReader, chosen: Sequence[int]) -> bool:
    """Whether these are the coded tiles of the `chosen` arrays of an archive."""
    archive, entries = reader.archive, reader.manifest.arrays
    if not isinstance(archive, PackedArchive):
        return False
    places = [(k, tile) for k in chosen for tile in range(entries[k].tile_count)]
    return len(tiles) == len(places) and all(
        archive.tile(*place)[0] == tile for place, tile in zip(places, tiles, strict=True)
    )


def _arrays_in(path: Path, selection: Selection, like: Variable) -> list[Variable]:
    """Those of the output of `complete`. Raw binary is read `like` an array of the input."""
    if path.is_dir() and FORMATS[detect(path)].holds_files:
        return open_source(path, replace(selection, listed=())).variables
    try:
        return open_source(path, _EVERY_ARRAY).variables
    except InputError:
        if not (selection.shape or BY_SUFFIX.get(path.suffix.lower()) is FORMATS["raw"]):
            raise
    return open_source(path, Selection(shape=like.shape, dtype=like.dtype.str)).variables


def is_completion_of(path: Path, source: Source, selection: Selection, options: Options) -> bool:
    """Whether it has the known values of the source, and has filled some gaps if there are any."""
    arrays, _ = assign(source, Selection(), replace(options, target=Target(tol=0.01)))
    has_gaps = has_filled = False
    outputs: list[Variable] = []
    for array in (array for array in arrays if array.is_lossy and array.variable.shape):
        variable, region = examine(array).variable, whole(array.variable.shape)
        values = read_region(variable, region)
        gaps = variable.missing_in(values, region)
        known = np.ones(values.shape, bool) if gaps is None else ~gaps
        outputs = outputs or _arrays_in(path, selection, variable)
        sizes = [size for size in variable.shape if size > 1]
        alike = (one for one in outputs if [size for size in one.shape if size > 1] == sizes)
        for output in sorted(alike, key=lambda one: one.name != variable.name):
            found = read_region(output, whole(output.shape)).reshape(values.shape)
            if is_numeric(found.dtype) and np.array_equal(found[known], values[known]):
                has_gaps |= gaps is not None
                has_filled |= not same_bits(values, found)
                break
        else:
            return False
    return bool(outputs) and has_filled == has_gaps
