"""The datasets of many files made into one, without reading their data."""

from __future__ import annotations

import itertools
import re
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, cast

import numpy as np
from xarray import Variable, backends
from xarray.core import indexing

from tsvdcli.archive.entry import ArrayEntry
from tsvdcli.core.arrays import Array, DType, Shape

Key = tuple[str, Hashable]
"""The path of a variable's group, and its label there."""

_TIME_NAMES = re.compile(r"t|(\w+_)?times?(_counter)?", re.I)
_NEEDED_TO_READ = ("units", "calendar", "scale_factor", "add_offset", "_FillValue", "missing_value")
_OF_ONE_FILE = ("chunks", "shards", "chunksizes", "contiguous", "original_shape")
_PACKING = ("dtype", "scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned")
_OF_PACKED_VALUES = ("valid_range", "valid_min", "valid_max")
_REFERENCES = ("bounds", "climatology", "grid_mapping", "coordinates")


@dataclass(frozen=True)
class StackPlace:
    """Where an array of one of a folder's files lies: at this `cell` of that stack."""

    entry: ArrayEntry
    cell: Shape

    @property
    def slab(self) -> tuple[str, Shape]:
        """What places have in common if they lie in the same tiles."""
        sides = zip(self.cell, self.entry.tile_shape, strict=False)
        return self.entry.name, tuple(index // side for index, side in sides)


@dataclass(frozen=True)
class FileVariable:
    """A variable, and where its values come from.

    Those of one `place` are equal. Otherwise their values are compared, unless one `is_costly`
    to decode.
    """

    variable: Variable
    is_coordinate: bool
    place: StackPlace | None = None
    is_costly: bool = False

    def equals(self, other: FileVariable) -> bool:
        one, two = self.variable, other.variable
        if (one.dims, one.shape, _reading_of(one)) != (two.dims, two.shape, _reading_of(two)):
            return False
        if self.place and self.place == other.place:
            return True
        return not (self.is_costly or other.is_costly) and bool(cast(Any, one).equals(two))


@dataclass(frozen=True)
class Holding:
    """What a file holds, or several files together. `attrs` has those of each group.

    A file of one array has the `place` of that in the archive.
    """

    path: str
    fields: dict[Key, FileVariable]
    attrs: dict[str, dict[Any, Any]] = field(default_factory=dict)
    place: StackPlace | None = None

    @property
    def sizes(self) -> dict[tuple[str, Hashable], int]:
        """The length of each dimension, by the group that uses it and its name."""
        return {
            (group, dim): size
            for (group, _), found in self.fields.items()
            for dim, size in found.variable.sizes.items()
        }


def _reading_of(variable: Variable) -> tuple[str, ...]:
    """The attributes without which its numbers mean nothing, where xarray has not applied them."""
    return tuple(repr(variable.attrs.get(name)) for name in _NEEDED_TO_READ)


class _Joined(backends.BackendArray):
    """Variables laid out on a grid of new leading axes, or else end to end along one of theirs.

    `numbers` says which part each index of the joined axes belongs to, and is -1 at a hole.
    """

    def __init__(self, parts: Sequence[Variable], numbers: Array, axis: int | None) -> None:
        self._parts, self._numbers, self._axis = parts, numbers, axis
        before, after = (0, 0) if axis is None else (axis, axis + 1)
        self.shape: Shape = parts[0].shape[:before] + numbers.shape + parts[0].shape[after:]
        self.dtype: DType = np.result_type(*{part.dtype for part in parts})  # type: ignore[misc]

    def __getitem__(self, key: Any) -> Any:
        support = indexing.IndexingSupport.OUTER
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple[Any, ...]) -> Array:
        picks = [np.arange(size)[part] for size, part in zip(self.shape, key, strict=True)]
        key = tuple(k if p.ndim else slice(p, p + 1) for k, p in zip(key, picks, strict=True))
        values, axis = np.zeros([pick.size for pick in picks], self.dtype), self._axis
        if axis is None:
            count = self._numbers.ndim
            for at, number in np.ndenumerate(self._numbers[np.ix_(*map(np.ravel, picks[:count]))]):
                if number >= 0:
                    values[(*at, ...)] = self._parts[number][key[count:]].values
        else:
            wanted = np.ravel(picks[axis])
            owners = self._numbers[wanted]
            for number in np.unique(owners):
                places, start = owners == number, np.searchsorted(self._numbers, number)
                part = self._parts[number][(*key[:axis], wanted[places] - start, *key[axis + 1 :])]
                values[(*[slice(None)] * axis, places)] = part.values
        return values.reshape([pick.size for pick in picks if pick.ndim])


def _common(mappings: Sequence[dict[Any, Any]]) -> dict[Any, Any]:
    """The items that all of them have."""
    return {
        name: value
        for name, value in mappings[0].items()
        if all(name in other and repr(other[name]) == repr(value) for other in mappings)
    }


def _chunks(fields: Sequence[FileVariable], dims: tuple[Hashable, ...]) -> list[Any]:
    """Along the joined dimensions, so that files which share their tiles share a chunk."""
    if len(dims) > 1:
        return list(fields[0].place.entry.tile_shape if fields[0].place else ())
    runs = itertools.groupby(fields, lambda found: found.place and found.place.slab)
    return [tuple(sum(found.variable.sizes.get(dims[0], 1) for found in run) for _, run in runs)]


def _joined(
    fields: Sequence[FileVariable], dims: tuple[Hashable, ...], grid: Array | None = None
) -> FileVariable:
    """On a `grid` of their numbers, along new dimensions; or else along one that they have."""
    parts, first = [found.variable for found in fields], fields[0].variable
    if grid is None:
        numbers = np.repeat(np.arange(len(parts)), [part.sizes[dims[0]] for part in parts])
        values, new = _Joined(parts, numbers, first.dims.index(dims[0])), ()
    else:
        values, new = _Joined(parts, grid, None), dims  # type: ignore[assignment]
    encoding = _common([part.encoding for part in parts])
    attrs, unfit = _common([part.attrs for part in parts]), set(_OF_ONE_FILE)
    differing = {name for part in parts for name in part.encoding} - set(encoding)
    if differing & {*_PACKING, "units"}:  # saved under the rest of a packing, values are lost
        unfit |= set(_PACKING)
        if any(part.encoding.keys() & {"scale_factor", "add_offset"} for part in parts):
            attrs = {name: value for name, value in attrs.items() if name not in _OF_PACKED_VALUES}
    encoding = {name: value for name, value in encoding.items() if name not in unfit}
    if chunks := first.encoding.get("preferred_chunks"):
        encoding["preferred_chunks"] = chunks | dict(zip(dims, _chunks(fields, dims), strict=False))
    variable = Variable(new + first.dims, indexing.LazilyIndexedArray(values), attrs, encoding)
    is_costly = any(found.is_costly for found in fields)
    return FileVariable(variable, fields[0].is_coordinate, is_costly=is_costly)


def _time_of(holding: Holding) -> Hashable:
    """The name of its dimension of time, or None."""
    dims = [dim for _, dim in holding.sizes]
    declared = (
        label
        for (_, label), found in holding.fields.items()
        if found.variable.dims == (label,)
        and " since " in str((found.variable.encoding | found.variable.attrs).get("units"))
    )
    return next(declared, None) or next((d for d in dims if _TIME_NAMES.fullmatch(str(d))), None)


def _kind_of(holding: Holding) -> Hashable:
    """What files have in common if they hold the same variables, for any span of time."""
    time = _time_of(holding)
    return time, frozenset(
        (key, _reading_of(v), v.dtype.kind, *((d, d == time or n) for d, n in v.sizes.items()))
        for key, v in ((key, found.variable) for key, found in holding.fields.items())
    )


def _in_time(series: list[Holding], time: Hashable, is_stack: bool) -> list[Holding] | None:
    """The files in the order of their times, unless they are alternatives for the same times.

    Without a coordinate they follow each other by name, unless they are stored as a stack.
    """
    keys = [key for key, f in series[0].fields.items() if (key[1],) == f.variable.dims == (time,)]
    if not keys:
        return None if is_stack else series
    times = [holding.fields[keys[0]].variable.values.tolist() for holding in series]
    overlap = len(set(itertools.chain(*times))) < sum(map(len, map(set, times)))
    if overlap and len(set(map(len, times))) == 1:
        return None
    try:
        return [series[k] for k in sorted(range(len(series)), key=lambda k: times[k][:1])]
    except TypeError:  # missing times, or different calendars
        return series


def _free(name: str, taken: Iterable[Hashable]) -> str:
    used = set(taken)
    numbered = (f"{name}_{number}" for number in itertools.count(2))
    return next(other for other in itertools.chain([name], numbered) if other not in used)


def _names_in(holding: Holding) -> set[Hashable]:
    return {name for _, name in (*holding.fields, *holding.sizes)}


def _stack_of(series: list[Holding]) -> Array | None:
    """The numbers of the files in the cells of one array, if they are the frames of that."""
    places = [holding.place for holding in series if holding.place]
    if len(places) < len(series) or len({place.entry.name for place in places}) > 1:
        return None
    grid = np.full(places[0].entry.shape[: len(places[0].cell)], -1)
    grid[tuple(np.transpose([place.cell for place in places]))] = range(len(places))
    return grid if grid.size == len(places) + len(places[0].entry.holes) else None


def _join_series(series: list[Holding]) -> Holding:
    """Files follow each other in time or, failing that, are the frames of a stack."""
    if len(series) == 1:
        return series[0]
    grid, time, taken = _stack_of(series), _time_of(series[0]), _names_in(series[0])
    if time and (ordered := _in_time(series, time, grid is not None)):
        series, grid = ordered, None
    else:
        time = None
    grid = np.arange(len(series)) if grid is None else grid
    names = ["frame"] if grid.ndim == 1 else [f"frame{axis}" for axis in range(grid.ndim)]
    frame, fields = tuple(_free(name, taken) for name in names), {}
    for key, first in series[0].fields.items():
        parts = [holding.fields[key] for holding in series]
        if time in first.variable.dims:
            fields[key] = _joined(parts, (time,))
        else:
            fields[key] = (
                first if all(map(first.equals, parts[1:])) else _joined(parts, frame, grid)
            )
    if any(frame[0] in found.variable.dims for found in fields.values()):
        paths = np.array([*(holding.path for holding in series), ""])[grid]
        fields["", _free("file", taken)] = FileVariable(Variable(frame, paths), True)
    groups = dict.fromkeys(group for holding in series for group in holding.attrs)
    attrs = {
        group: _common([holding.attrs.get(group, {}) for holding in series]) for group in groups
    }
    return Holding(series[0].path, fields, attrs)


def _renamed(holding: Holding, names: dict[Hashable, str]) -> Holding:
    def in_references(mapping: dict[Any, Any]) -> dict[Any, Any]:
        texts = {k: v for k, v in mapping.items() if k in _REFERENCES and isinstance(v, str)}
        return mapping | {k: " ".join(names.get(w, w) for w in v.split()) for k, v in texts.items()}

    fields = {}
    for (group, label), found in holding.fields.items():
        variable = found.variable.copy(deep=False)
        variable.dims = tuple(names.get(dim, dim) for dim in variable.dims)
        variable.attrs, variable.encoding = map(in_references, (variable.attrs, variable.encoding))
        if chunks := variable.encoding.get("preferred_chunks"):
            variable.encoding["preferred_chunks"] = {names.get(d, d): n for d, n in chunks.items()}
        fields[group, names.get(label, label)] = replace(found, variable=variable)
    return replace(holding, fields=fields)


def _clashes(one: Holding, other: Holding) -> set[Hashable]:
    """The names that mean something else in one than in the other.

    A group inherits dimensions and their coordinates, so those are compared across all groups.
    """
    sizes: dict[Hashable, set[int]] = {}
    for (_, dim), size in one.sizes.items():
        sizes.setdefault(dim, set()).add(size)
    clashes = {dim for (_, dim), size in other.sizes.items() if sizes.get(dim, {size}) != {size}}
    dims = {*sizes, *(dim for _, dim in other.sizes)}
    for (group, label), found in other.fields.items():
        keys = [key for key in one.fields if key[1] == label] if label in dims else [(group, label)]
        namesakes = [one.fields[key] for key in keys if key in one.fields]
        if not all(map(found.equals, namesakes)):
            clashes.add(label)
    for holding, beside in ((one, sizes.keys()), (other, {dim for _, dim in other.sizes})):
        outside = dims - set(beside)  # a variable must not be named like a dimension that it lacks
        clashes |= {label for _, label in holding.fields if label in outside}
    return clashes


def combine(files: Sequence[Holding], rest: Holding) -> Holding:
    """Files of one kind are joined. Then all kinds, and the `rest`, are put side by side.

    Where a name is taken by something else, it gets a number: lat becomes lat_2.
    """
    kinds: dict[Hashable, list[Holding]] = {}
    for holding in files:
        kinds.setdefault(_kind_of(holding), []).append(holding)
    joined = [_join_series(series) for series in kinds.values()]
    whole = Holding("", {})
    for holding in [*joined, rest]:
        while clashes := _clashes(whole, holding):
            taken = _names_in(whole) | _names_in(holding)
            holding = _renamed(holding, {name: _free(str(name), taken) for name in clashes})
        whole.fields.update({k: f for k, f in holding.fields.items() if k not in whole.fields})
    for group in dict.fromkeys(group for holding in joined for group in holding.attrs):
        whole.attrs[group] = _common([h.attrs[group] for h in joined if group in h.attrs])
    return whole
