"""What the manifest says of one array. Reading it checks every limit."""

from __future__ import annotations

import ast
import bisect
import json
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from tsvdcli.core.arrays import DType, Region, Shape, grid, is_numeric, region_shape
from tsvdcli.core.bound import UNSCALED, Bound, Decider
from tsvdcli.core.errors import require
from tsvdcli.core.measures import Errors
from tsvdcli.core.noise import Noise
from tsvdcli.core.options import DEFAULT_SHARES, LOST_SHARE, Target
from tsvdcli.core.statistics import Statistics
from tsvdcli.core.tiling import MOST_AXES, MOST_TILE_BYTES, MOST_TILE_VALUES, MOST_TILES
from tsvdcli.core.variable import EVERYTHING, Holes, Variable, fill_values


def _type_text(dtype: DType) -> str:
    description = np.lib.format.dtype_to_descr(dtype)
    return description if isinstance(description, str) else repr(description)


def _parse_type(text: str) -> DType:
    require(len(text) < 1 << 20, "a type is too long")
    description: Any = ast.literal_eval(text) if text[0] == "[" else text
    dtype = np.lib.format.descr_to_dtype(description)
    require(not dtype.hasobject and not dtype.subdtype, "a type is not allowed")
    return dtype


def read_sizes(values: Any, least: int) -> Shape:
    whole = all(type(size) is int and least <= size < 1 << 48 for size in values)
    require(whole and len(values) <= MOST_AXES, "a shape is out of range")
    return tuple(values)


def read_text(value: Any) -> str:
    require(isinstance(value, str), "a name or a reason is not text")
    return str(value)


def _read_numbers(values: Any) -> tuple[float, ...]:
    are_finite = all(type(value) in (int, float) and math.isfinite(value) for value in values)
    require(are_finite, "a value to keep is not a number")
    return tuple(values)


def target_fields(target: Target) -> dict[str, Any]:
    percentages = {"percentages": target.percentages} if target.percentages else {}
    return {} if target.is_default else target.as_dict() | percentages


def _read_index(value: Any, count: int) -> int:
    require(type(value) is int and 0 <= value < count, "an axis or index is out of range")
    return int(value)


def _read_decider(fields: dict[str, Any], shape: Shape, bound: Bound) -> Decider | None:
    """Format 2 has only a name, under another key, and leaves out the commonest."""
    if not bound.target.is_default:
        return None
    name, *axes = fields.get("tightest", [fields.get("decided", "tol")])
    require(name in ("tol", "both", *DEFAULT_SHARES), "a bound is unknown")
    return Decider(name, _read_index(axes[0], len(shape)) if axes else None)


def _read_valid(ends: Any) -> tuple[float, float]:
    low, high = (
        endless if end is None else _read_numbers([end])[0]
        for end, endless in zip(ends, EVERYTHING, strict=True)
    )
    return low, high


def _read_noise(numbers: Any) -> Noise:
    sigma, least, knee, growth, coverage, is_faint = map(float, _read_numbers(numbers))
    is_valid = 0 <= least <= sigma and 0 <= coverage <= 1 and (least or not (sigma or growth))
    require(bool(is_valid), "a model of the noise is out of range")
    return Noise(sigma, least, knee, growth, coverage, bool(is_faint))


def _read_share(value: Any) -> float | None:
    return None if value is None else abs(float(_read_numbers([value])[0]))


def _read_worst_file(name: Any, error: Any) -> tuple[str, float]:
    """A file of zeros that has changed has no finite relative error."""
    share = _read_share(error)
    return read_text(name), math.inf if share is None else share


def _read_bound(fields: dict[str, Any], shape: Shape, common: Target) -> Bound:
    alpha = None
    if "alpha" in fields:
        axis = _read_index(fields["alpha"][0], len(shape))
        alpha = axis, tuple(_read_index(number, shape[axis]) for number in fields["alpha"][1])
    scale, offset = map(float, fields.get("scaling", UNSCALED))
    require(math.isfinite(scale) and math.isfinite(offset / scale), "a scale is out of range")
    per = _read_index(fields["per"], len(shape)) if "per" in fields else None
    noise = tuple(map(_read_noise, fields.get("noise", ())))
    require(len(noise) in (0, 1 if per is None else shape[per]), "a channel lacks its noise")
    return Bound(
        Target(**fields["target"]) if "target" in fields else common,
        per,
        alpha,
        (scale, offset),
        bool(fields.get("physical")),
        bool(fields.get("of_range")),
        is_former="tightest" not in fields,
        noise=noise,
        file_tol=Target(tol=fields["file_tol"]).tol if "file_tol" in fields else None,
    )


def _read_holes(cells: Any, shape: Shape) -> Holes:
    holes = tuple(dict.fromkeys(read_sizes(cell, 0) for cell in cells))
    for hole in holes:
        is_inside = all(index < size for index, size in zip(hole, shape, strict=False))
        require(is_inside and 0 < len(hole) == len(holes[0]) < len(shape), "a hole is out of range")
    return holes


@dataclass(frozen=True)
class IndexRecord:
    """One index of an axis. `allowed` is its RMSE at most, if it has a bound of its own."""

    data: Statistics
    errors: Errors
    allowed: float | None


class PlacedPart(NamedTuple):
    """A part of an array, with its first index along the first axis and its first tile's number."""

    entry: ArrayEntry
    start: int
    first_tile: int


@dataclass(frozen=True)
class ArrayEntry:
    """`scales` are the original's root mean square, half its range, and standard deviation, and
    with a scaling also `Bound.seen_rms`. `reason` says why it is `exact`.
    `by_index` is not stored, and so is known only beside the original.
    `tensor_shape` is that of `tubal_rank`, where no tile has a layout that tells it. `keep` has
    the values that the user named, for the report; as stored numbers they are among the `fills`.
    `whole_axes` is the layout of the tensor of `whole_shape`, as --layout takes it.
    `declared` has those of them that the file itself declares to be missing.
    `worst_file` has a path and its relative error. Older archives lack it, and `mean_change`.

    An array that was appended to has `parts` along its first axis. Each has its own tiles, bound
    and errors, and the other fields only sum them up: see `joined`.
    """

    name: str
    shape: Shape
    dtype: DType
    tile_shape: Shape
    fills: tuple[float, ...] = ()
    exact: bool = False
    errors: Errors = Errors()
    scales: tuple[float, ...] = (0.0, 0.0, 0.0)
    tubal_rank: int | None = None
    rank_is_estimate: bool = False
    bound: Bound = Bound()
    reason: str = ""
    axis_name: str = ""
    decided_by: Decider | None = None
    by_index: tuple[IndexRecord, ...] = ()
    holes: Holes = ()
    tensor_shape: Shape = ()
    keep: tuple[float, ...] = ()
    valid: tuple[float, float] = EVERYTHING
    masked: bool = False
    error_over_noise: float = 0.0
    mean_change: float | None = 0.0
    worst_file: tuple[str, float] | None = None
    whole_rank: int | None = None
    whole_shape: Shape = ()
    declared: tuple[float, ...] = ()
    whole_axes: str = ""
    parts: tuple[ArrayEntry, ...] = ()

    @classmethod
    def joined(cls, entries: Sequence[ArrayEntry]) -> ArrayEntry:
        """These arrays, or their parts, one after another along the first axis.

        Each error of the result, and each ratio of an error to a scale, is that of the worst part.
        Its missing values are those of the first part, which later parts have too.
        """
        parts = [part for entry in entries for part in entry.parts or [entry] if part.shape[0]]
        if len(parts) < 2:
            return parts[0] if parts else entries[0]
        first, holes, length = parts[0], [], 0
        for part in parts:
            holes += [(length + hole[0], *hole[1:]) for hole in part.holes]
            length += part.shape[0]
        worst = max(
            parts,
            key=lambda p: (not p.exact, p.error_over_noise, p.errors.rmse / (p.scales[0] or 1)),
        )
        rmse, lossy = max(p.errors.rmse for p in parts), [p for p in parts if p.errors.rmse]
        scales = zip(*([s * (rmse / p.errors.rmse) for s in p.scales] for p in lossy), strict=False)
        shares = [p.errors.relative for p in parts if p.errors.relative is not None]
        errors = Errors(
            sum(p.errors.count for p in parts),
            rmse,
            max(p.errors.max_error for p in parts),
            relative=max(shares, default=None),
        )
        changes, files = [p.mean_change for p in parts], [p.worst_file for p in lossy]
        worst_file = max(filter(None, files), key=itemgetter(1), default=None)
        by_index = [record for p in parts for record in p.by_index if p.bound.per == 0]
        return replace(
            worst, name=first.name, shape=(length, *first.shape[1:]), parts=tuple(parts),
            tile_shape=tuple(map(max, *(p.tile_shape for p in parts))), holes=tuple(holes),
            errors=errors, scales=tuple(map(min, scales)) or worst.scales,
            fills=first.fills, declared=first.declared, whole_rank=None, whole_shape=(),
            tubal_rank=max(p.tubal_rank or 0 for p in parts) or None,
            error_over_noise=max(p.error_over_noise for p in parts),
            mean_change=None if None in changes else max(change or 0.0 for change in changes),
            worst_file=None if None in files else worst_file,
            by_index=tuple(by_index) if len(by_index) == length else (),
        )  # fmt: skip

    @cached_property
    def placed_parts(self) -> list[PlacedPart]:
        """An array that was never appended to is its own only part."""
        placed, start, tiles = [], 0, 0
        for part in self.parts or [replace(self)]:  # a copy, so that nothing refers to itself
            placed.append(PlacedPart(part, start, tiles))
            start, tiles = start + sum(part.shape[:1]), tiles + part.tile_count
        return placed

    def part_at(self, cell: Shape) -> int:
        """The number of the part that has this index along the leading axes."""
        return bisect.bisect(self.placed_parts, sum(cell[:1]), key=lambda part: part.start) - 1

    def applied_to(self, variable: Variable) -> Variable:
        """The original of this array, with what counted as missing when it was compressed."""
        mask = variable.mask if self.masked else None
        return replace(variable, fills=self.fills, valid=self.valid, mask=mask)

    @property
    def nbytes(self) -> int:
        absent = len(self.holes) * math.prod(self.shape[len(self.holes[0]) :]) if self.holes else 0
        return (math.prod(self.shape) - absent) * self.dtype.itemsize

    @property
    def missing_values(self) -> tuple[float, ...]:
        """The `fills` that mean "no data", which a value to `keep` need not."""
        kept = fill_values(self.dtype, self.bound.as_stored(self.keep, self.dtype))
        return tuple(fill for fill in self.fills if fill not in kept or fill in self.declared)

    @property
    def loses_variation(self) -> bool:
        """Whether its error is so large a share of its standard deviation as to need a warning."""
        is_large = math.inf > self.errors.rmse > LOST_SHARE * self.scales[2] > 0
        return is_large and not self.loses_only_noise

    @property
    def loses_only_noise(self) -> bool:
        """Whether its error is less than its noise, so that whatever varies by more is kept."""
        return bool(self.bound.noise) and (self.bound.target.noise or 0) < 1

    @property
    def native_type(self) -> DType:
        return self.dtype.newbyteorder("=") if is_numeric(self.dtype) else self.dtype

    @property
    def tile_count(self) -> int:
        if self.parts:
            return self.placed_parts[-1].first_tile + self.parts[-1].tile_count
        counts = (-(-size // side) for size, side in zip(self.shape, self.tile_shape, strict=True))
        return math.prod(counts) if self.nbytes else 0

    def tiles(self) -> list[Region]:
        if self.parts:
            return list(map(self.region_of_tile, range(self.tile_count)))
        return grid(self.shape, self.tile_shape) if self.nbytes else []

    def region_of_tile(self, index: int) -> Region:
        if self.parts:
            after = bisect.bisect(self.placed_parts, index, key=lambda part: part.first_tile)
            part, start, first_tile = self.placed_parts[after - 1]
            frames, *rest = part.region_of_tile(index - first_tile)
            return slice(start + frames.start, start + frames.stop), *rest
        region = []
        for size, side in zip(self.shape[::-1], self.tile_shape[::-1], strict=True):
            index, place = divmod(index, -(-size // side))
            region.append(slice(place * side, min(place * side + side, size)))
        return tuple(region[::-1])

    def shape_of_tile(self, index: int) -> Shape:
        return region_shape(self.region_of_tile(index))

    def to_json(self, common: Target, as_former: bool = False) -> dict[str, Any]:
        """Without what is at its default. `common` is the archive's target.

        `as_former` keeps the default target of format 2 for an array that was made under it.
        """
        head = {"name": self.name, "shape": self.shape, "dtype": _type_text(self.dtype)}
        if self.parts:
            parts = (part.to_json(common, as_former) for part in self.parts)
            own = [{k: v for k, v in part.items() if k not in ("name", "dtype")} for part in parts]
            return head | {"parts": own}
        bound, errors, is_lossy = self.bound, self.errors, not self.exact
        worst = self.worst_file
        optional = {
            "tile": self.tile_shape != self.shape and self.tile_shape,
            "error": errors.max_error and (errors.rmse, errors.max_error),
            "scales": is_lossy and [scale if math.isfinite(scale) else 0 for scale in self.scales],
            "fills": self.fills,
            "keep": self.keep,
            "declared": self.declared,
            "exact": self.exact,
            "reason": self.reason,
            "rank": self.tubal_rank,
            "rough": int(self.rank_is_estimate),
            "tensor": self.tensor_shape,
            "tightest": self.decided_by and [part for part in self.decided_by if part is not None],
            "relative": errors.relative,
            "valid": self.valid != EVERYTHING
            and [e if abs(e) < math.inf else None for e in self.valid],
            "masked": self.masked,
            "of_range": bound.of_range,
            "whole": self.whole_rank and (self.whole_rank, *self.whole_shape),
            "axes": self.whole_rank and self.whole_axes,
            "per_name": bound.per is not None and self.axis_name,
            "alpha": bound.alpha,
            "scaling": bound.scaling != UNSCALED and bound.scaling,
            "physical": bound.physical,
            "holes": self.holes,
            "file_tol": bound.file_tol,
            "worst": worst and (worst[0], worst[1] if math.isfinite(worst[1]) else None),
            "noise": [list(map(float, vars(noise).values())) for noise in bound.noise],
            "over_noise": self.error_over_noise,
        }
        if as_former and bound.is_former and self.decided_by:
            optional |= {"tightest": None, "decided": self.decided_by.name}
        return (
            head
            | {key: value for key, value in optional.items() if value}
            | (
                {}
                if self.exact or bound.target == common
                else {"target": target_fields(bound.target)}
            )
            | (
                {"mean": self.mean_change}
                if errors.max_error and self.mean_change is not None
                else {}
            )
            | ({} if bound.per is None else {"per": bound.per})
        )

    @classmethod
    def _from_parts(cls, fields: dict[str, Any], common: Target) -> ArrayEntry:
        shape, inherited = read_sizes(fields["shape"], 1), {k: fields[k] for k in ("name", "dtype")}
        parts = [_read_part(json.dumps(part | inherited), common) for part in fields["parts"]]
        fit = all(p.nbytes and not p.parts and p.shape[1:] == shape[1:] for p in parts)
        require(fit and sum(p.shape[0] for p in parts) == shape[0], "parts do not fit their array")
        entry = cls.joined(parts)
        require(len({len(hole) for hole in entry.holes}) < 2, "a hole is out of range")
        require(entry.tile_count <= MOST_TILES, "an array is beyond the limit of 2^22 tiles")
        return entry

    @classmethod
    def from_json(cls, fields: dict[str, Any], common: Target) -> ArrayEntry:
        if "parts" in fields:
            return cls._from_parts(fields, common)
        shape, dtype = read_sizes(fields["shape"], 0), _parse_type(fields["dtype"])
        tile, bound = read_sizes(fields.get("tile", shape), 1), _read_bound(fields, shape, common)
        *_, rmse, max_error = map(float, fields.get("error", (0, 0)))  # format 1 has a count first
        count = 3 + (bound.scaling != UNSCALED)
        scales = tuple(map(float, fields.get("scales", [0] * count)))
        require(len(scales) == count, "an array lacks its scales")
        relative = float(fields.get("relative", 0)) if bound.target.max_relative_error else None
        numbers = [rmse, max_error, relative or 0, *scales]
        whole = read_sizes(fields.get("whole", ()), 1)
        require(len(whole) in (0, 4), "a tensor is not of the third order")
        require(all(0 <= number < math.inf for number in numbers), "an error is out of range")
        rank = fields.get("rank")
        require(rank is None or (type(rank) is int and 0 < rank < 1 << 48), "a rank is not valid")
        tensor = read_sizes(fields.get("tensor", ()), 1)
        require(len(tensor) in (0, 3), "a tensor is not of the third order")
        require(len(tile) == len(shape), "tiles do not fit their array")
        too_large = math.prod(tile) > min(
            MOST_TILE_VALUES, MOST_TILE_BYTES // max(dtype.itemsize, 1)
        )
        require(not too_large, "a tile is beyond the limit of 2^28 values and 2 GiB")
        entry = cls(
            read_text(fields["name"]), shape, dtype, tile,
            fills=fill_values(dtype, fields.get("fills", ())), exact=bool(fields.get("exact")),
            errors=Errors(math.prod(shape), rmse, max_error, relative=relative), scales=scales,
            tubal_rank=rank, rank_is_estimate=bool(fields.get("rough")),
            bound=bound, reason=read_text(fields.get("reason", "")),
            axis_name=read_text(fields.get("per_name", "")),
            decided_by=_read_decider(fields, shape, bound), masked=bool(fields.get("masked")),
            valid=_read_valid(fields.get("valid", (None, None))),
            whole_rank=whole[0] if whole else None, whole_shape=whole[1:],
            whole_axes=read_text(fields.get("axes", "")),
            holes=_read_holes(fields.get("holes", ()), shape), tensor_shape=tensor,
            mean_change=_read_share(fields.get("mean")) if max_error else 0.0,
            worst_file=_read_worst_file(*fields["worst"]) if "worst" in fields else None,
            keep=_read_numbers(fields.get("keep", ())),
            declared=fill_values(dtype, fields.get("declared", ())),
            error_over_noise=_read_numbers([fields.get("over_noise", 0.0)])[0],
        )  # fmt: skip
        require(entry.tile_count <= MOST_TILES, "an array is beyond the limit of 2^22 tiles")
        return entry


@lru_cache(maxsize=1 << 12)
def _read_part(text: str, common: Target) -> ArrayEntry:
    """Each append opens the archive again, and finds all its earlier parts as they were."""
    return ArrayEntry.from_json(json.loads(text), common)
