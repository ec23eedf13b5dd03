"""The manifest: what an archive holds and how it was made. Reading it checks every limit."""

from __future__ import annotations

import ast
import json
import math
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from tsvdcli.arrays import DType, Region, Shape, grid, is_numeric
from tsvdcli.errors import ArchiveError, InputError, damaged, require
from tsvdcli.formats.protocol import Selection, fill_values
from tsvdcli.formats.registry import FORMATS
from tsvdcli.measures import Errors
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


@dataclass(frozen=True)
class ArrayEntry:
    """`scales` are the original's root mean square, half its range, and standard deviation."""

    name: str
    shape: Shape
    dtype: DType
    tile_shape: Shape
    fills: tuple[float, ...] = ()
    exact: bool = False
    errors: Errors = Errors()
    scales: tuple[float, ...] = (0.0, 0.0, 0.0)
    tubal_rank: int | None = None

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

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

    def to_json(self) -> dict[str, Any]:
        optional = {
            "tile": self.tile_shape != self.shape and self.tile_shape,
            "fills": self.fills,
            "exact": self.exact,
            "rank": self.tubal_rank,
        }
        return {
            "name": self.name,
            "shape": self.shape,
            "dtype": _type_text(self.dtype),
            "error": list(asdict(self.errors).values()),
            "scales": [scale if math.isfinite(scale) else 0 for scale in self.scales],
        } | {key: value for key, value in optional.items() if value}

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> ArrayEntry:
        shape, dtype = _sizes(fields["shape"], 0), _parse_type(fields["dtype"])
        tile = _sizes(fields.get("tile", shape), 1)
        count, rmse, max_error = fields["error"]
        rms, half_range, deviation = map(float, fields["scales"])
        numbers = [float(count), float(rmse), float(max_error), rms, half_range, deviation]
        require(all(0 <= number < math.inf for number in numbers), "an error is out of range")
        rank = fields.get("rank")
        require(isinstance(fields["name"], str), "an array has no name")
        require(rank is None or (type(rank) is int and 0 < rank < 1 << 48), "a rank is not valid")
        require(len(tile) == len(shape), "tiles do not fit their array")
        too_large = math.prod(tile) > min(
            MOST_TILE_VALUES, MOST_TILE_BYTES // max(dtype.itemsize, 1)
        )
        require(not too_large, "a tile is beyond the limit of 2^28 values and 2 GiB")
        entry = cls(
            fields["name"], shape, dtype, tile, fill_values(dtype, fields.get("fills", ())),
            bool(fields.get("exact")), Errors(int(count), float(rmse), float(max_error)),
            (rms, half_range, deviation), rank,
        )  # fmt: skip
        require(entry.tile_count <= MOST_TILES, "an array is beyond the limit of 2^22 tiles")
        return entry


@dataclass(frozen=True)
class Manifest:
    """`attachments` holds the size of each piece of side data, `options` those not at default."""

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

    def to_bytes(self) -> bytes:
        optional = {
            "structure": self.structure,
            "attachments": self.attachments,
            "selection": {key: value for key, value in asdict(self.selection).items() if value},
            "options": self.options,
            "checksums": self.checksums,
            "exported": self.exported,
        }
        fields = {
            "tsvd": self.version,
            "format": self.format,
            "suffix": self.suffix,
            "target": self.target.as_dict(),
            "arrays": [entry.to_json() for entry in self.arrays],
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
        require(fields["format"] in FORMATS, "its source format is unknown")
        require(not set(fields["suffix"].replace("\0", "/")) & set("/\\"), "its suffix is a path")
        return cls(
            fields["format"],
            fields["suffix"],
            Target(**fields["target"]),
            [ArrayEntry.from_json(entry) for entry in fields["arrays"]],
            dict(fields.get("structure", {})),
            [int(size) for size in fields.get("attachments", [])],
            Selection(**fields.get("selection", {})),
            dict(fields.get("options", {})),
            dict(fields.get("checksums", {})),
            bool(fields.get("exported")),
            fields["tsvd"],
        )
