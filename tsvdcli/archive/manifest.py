"""The manifest: what an archive holds and how it was made. Reading it checks every limit."""

from __future__ import annotations

import ast
import json
import math
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from tsvdcli.arrays import DType, Region, Shape, grid, is_numeric
from tsvdcli.bounds import UNSCALED, Bound
from tsvdcli.errors import ArchiveError, InputError, damaged, require
from tsvdcli.formats.protocol import KeptArray, Selection, fill_values
from tsvdcli.formats.registry import FORMATS
from tsvdcli.holes import Holes
from tsvdcli.measures import Errors, Statistics
from tsvdcli.options import Target

FORMAT_VERSION = 2
MOST_AXES = 32
MOST_TILE_VALUES = 1 << 28
MOST_TILE_BYTES = 1 << 31
MOST_TILES = 1 << 22
MOST_MANIFEST_BYTES = 1 << 28


def _type_text(dtype: DType) -> str:
    description = np.lib.format.dtype_to_descr(dtype)
    return description if isinstance(description, str) else repr(description)


def _parse_type(text: str) -> DType:
    require(len(text) < 1 << 20, "a type is too long")
    description: Any = ast.literal_eval(text) if text[0] == "[" else text
    dtype = np.lib.format.descr_to_dtype(description)
    require(not dtype.hasobject and not dtype.subdtype, "a type is not allowed")
    return dtype


def _sizes(values: Any, least: int) -> Shape:
    whole = all(type(size) is int and least <= size < 1 << 48 for size in values)
    require(whole and len(values) <= MOST_AXES, "a shape is out of range")
    return tuple(values)


def _text(value: Any) -> str:
    require(isinstance(value, str), "a name or a reason is not text")
    return str(value)


def _target_fields(target: Target) -> dict[str, Any]:
    return {} if target.is_default else target.as_dict()


def _read_bound(fields: dict[str, Any], shape: Shape, common: Target) -> Bound:
    def index(value: Any, count: int) -> int:
        require(type(value) is int and 0 <= value < count, "an axis or index is out of range")
        return int(value)

    alpha = None
    if "alpha" in fields:
        axis = index(fields["alpha"][0], len(shape))
        alpha = axis, tuple(index(number, shape[axis]) for number in fields["alpha"][1])
    scale, offset = map(float, fields.get("scaling", UNSCALED))
    require(math.isfinite(scale) and math.isfinite(offset / scale), "a scale is out of range")
    return Bound(
        Target(**fields["target"]) if "target" in fields else common,
        index(fields["per"], len(shape)) if "per" in fields else None,
        alpha,
        (scale, offset),
        bool(fields.get("physical")),
    )


def _read_holes(cells: Any, shape: Shape) -> Holes:
    holes = tuple(dict.fromkeys(_sizes(cell, 0) for cell in cells))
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


@dataclass(frozen=True)
class ArrayEntry:
    """`scales` are the original's root mean square, half its range, and standard deviation, and
    with a scaling also `Bound.seen_rms`. `reason` says why it is `exact`, and `decided_by` is
    that of `Limits`. `by_index` is not stored, and so is known only beside the original.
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
    bound: Bound = Bound()
    reason: str = ""
    axis_name: str = ""
    decided_by: str | None = None
    by_index: tuple[IndexRecord, ...] = ()
    holes: Holes = ()

    @property
    def nbytes(self) -> int:
        absent = len(self.holes) * math.prod(self.shape[len(self.holes[0]) :]) if self.holes else 0
        return (math.prod(self.shape) - absent) * self.dtype.itemsize

    @property
    def native_type(self) -> DType:
        return self.dtype.newbyteorder("=") if is_numeric(self.dtype) else self.dtype

    @property
    def tile_count(self) -> int:
        counts = (-(-size // side) for size, side in zip(self.shape, self.tile_shape, strict=True))
        return math.prod(counts) if self.nbytes else 0

    def tiles(self) -> list[Region]:
        return grid(self.shape, self.tile_shape) if self.nbytes else []

    def shape_of_tile(self, index: int) -> Shape:
        sizes = []
        for size, side in zip(self.shape[::-1], self.tile_shape[::-1], strict=True):
            index, place = divmod(index, -(-size // side))
            sizes.append(min(side, size - place * side))
        return tuple(sizes[::-1])

    def to_json(self, common: Target) -> dict[str, Any]:
        """Without what is at its default. `common` is the archive's target."""
        bound, errors, is_lossy = self.bound, self.errors, not self.exact
        optional = {
            "tile": self.tile_shape != self.shape and self.tile_shape,
            "error": errors.max_error and (errors.rmse, errors.max_error),
            "scales": is_lossy and [scale if math.isfinite(scale) else 0 for scale in self.scales],
            "fills": self.fills,
            "exact": self.exact,
            "reason": self.reason,
            "rank": self.tubal_rank,
            "decided": self.decided_by != "tol" and self.decided_by,
            "per_name": bound.per is not None and self.axis_name,
            "alpha": bound.alpha,
            "scaling": is_lossy and bound.scaling != UNSCALED and bound.scaling,
            "physical": bound.physical,
            "holes": self.holes,
        }
        return (
            {"name": self.name, "shape": self.shape, "dtype": _type_text(self.dtype)}
            | {key: value for key, value in optional.items() if value}
            | (
                {}
                if self.exact or bound.target == common
                else {"target": _target_fields(bound.target)}
            )
            | ({} if bound.per is None else {"per": bound.per})
        )

    @classmethod
    def from_json(cls, fields: dict[str, Any], common: Target) -> ArrayEntry:
        shape, dtype = _sizes(fields["shape"], 0), _parse_type(fields["dtype"])
        tile, bound = _sizes(fields.get("tile", shape), 1), _read_bound(fields, shape, common)
        *_, rmse, max_error = map(float, fields.get("error", (0, 0)))  # format 1 has a count first
        scales = tuple(map(float, fields.get("scales", (0, 0, 0))))
        require(len(scales) == 3 + (bound.scaling != UNSCALED), "an array lacks its scales")
        decided_by = fields.get("decided", "tol" if bound.target.is_default else None)
        require(decided_by in (None, "tol", "deviation", "both"), "a bound is unknown")
        numbers = [rmse, max_error, *scales]
        require(all(0 <= number < math.inf for number in numbers), "an error is out of range")
        rank = fields.get("rank")
        require(rank is None or (type(rank) is int and 0 < rank < 1 << 48), "a rank is not valid")
        require(len(tile) == len(shape), "tiles do not fit their array")
        too_large = math.prod(tile) > min(
            MOST_TILE_VALUES, MOST_TILE_BYTES // max(dtype.itemsize, 1)
        )
        require(not too_large, "a tile is beyond the limit of 2^28 values and 2 GiB")
        entry = cls(
            _text(fields["name"]), shape, dtype, tile, fill_values(dtype, fields.get("fills", ())),
            bool(fields.get("exact")), Errors(math.prod(shape), rmse, max_error), scales, rank,
            bound, _text(fields.get("reason", "")), _text(fields.get("per_name", "")), decided_by,
            holes=_read_holes(fields.get("holes", ()), shape),
        )  # fmt: skip
        require(entry.tile_count <= MOST_TILES, "an array is beyond the limit of 2^22 tiles")
        return entry


@dataclass(frozen=True)
class Manifest:
    """`attachments` holds the size of each piece of side data, `options` those not at default.

    `source_bytes` is the input's size on disk, where it held more than the values of one array.
    """

    format: str
    suffix: str
    target: Target
    arrays: list[ArrayEntry]
    structure: dict[str, Any] = field(default_factory=dict)
    attachments: list[int] = field(default_factory=list)
    selection: Selection = Selection()
    options: dict[str, Any] = field(default_factory=dict)
    checksums: dict[str, int] = field(default_factory=dict)
    exported: bool = False
    version: int = FORMAT_VERSION
    kept: list[KeptArray] = field(default_factory=list)
    source_bytes: int | None = None

    def to_bytes(self) -> bytes:
        optional = {
            "structure": self.structure,
            "attachments": self.attachments,
            "selection": {key: value for key, value in asdict(self.selection).items() if value},
            "options": self.options,
            "checksums": self.checksums,
            "exported": self.exported,
            "kept": [(kept.name, kept.shape, kept.dtype, kept.reason) for kept in self.kept],
            "size": self.source_bytes,
        }
        is_npy = (self.format, self.suffix) == ("npy", ".npy")
        fields = {
            "tsvd": self.version,
            **({} if is_npy else {"format": self.format, "suffix": self.suffix}),
            "target": _target_fields(self.target),
            "arrays": [entry.to_json(self.target) for entry in self.arrays],
        } | {key: value for key, value in optional.items() if value}
        data = json.dumps(fields, separators=(",", ":"), allow_nan=False).encode()
        if len(data) > MOST_MANIFEST_BYTES:
            raise InputError("its names and metadata take over 256 MiB; compress it in parts")
        return data

    @classmethod
    def from_bytes(cls, data: bytes) -> Manifest:
        try:
            return cls._from_json(json.loads(data, parse_constant=int))
        except (ArchiveError, MemoryError):
            raise
        except Exception as error:  # JSON can have any wrong form
            raise damaged("its manifest is not valid") from error

    @classmethod
    def _from_json(cls, fields: dict[str, Any]) -> Manifest:
        if fields["tsvd"] > FORMAT_VERSION:
            raise ArchiveError(
                f"it has format version {fields['tsvd']} and this tsvd reads up to "
                f"{FORMAT_VERSION}; upgrade tsvd"
            )
        require(fields["tsvd"] in range(1, FORMAT_VERSION + 1), "its version is not valid")
        fields = {"format": "npy", "suffix": ".npy"} | fields
        target, size = Target(**fields["target"]), fields.get("size")
        require(size is None or (type(size) is int and 0 <= size < 1 << 64), "a size is not valid")
        require(fields["format"] in FORMATS, "its source format is unknown")
        require(not set(fields["suffix"].replace("\0", "/")) & set("/\\"), "its suffix is a path")
        return cls(
            fields["format"],
            fields["suffix"],
            target,
            [ArrayEntry.from_json(entry, target) for entry in fields["arrays"]],
            dict(fields.get("structure", {})),
            [int(size) for size in fields.get("attachments", [])],
            Selection(**fields.get("selection", {})),
            dict(fields.get("options", {})),
            dict(fields.get("checksums", {})),
            bool(fields.get("exported")),
            fields["tsvd"],
            [
                KeptArray(_text(name), _sizes(shape, 0), _text(dtype), _text(reason))
                for name, shape, dtype, reason in fields.get("kept", ())
            ],
            size,
        )
