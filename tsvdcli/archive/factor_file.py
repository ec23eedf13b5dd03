"""Plain factor files: Q, S and V as in the paper, in .npz or .h5, for use without tsvd."""

from __future__ import annotations

import itertools
import math
import zipfile
import zlib
from collections.abc import Container, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, Any

import numpy as np

from tsvdcli.algebra.factors import Factors, multiplied_out
from tsvdcli.archive.container import Archive, reading_archive, reading_container
from tsvdcli.archive.entry import ArrayEntry
from tsvdcli.archive.manifest import MOST_MANIFEST_BYTES, Manifest
from tsvdcli.archive.member_file import (
    MemberWriter,
    as_member,
    checksum,
    member_name,
    name_member,
    names_in,
    names_member,
    open_members,
)
from tsvdcli.bitstream.restoring import MissingValues, Restoration, rounding_slack
from tsvdcli.bitstream.scaling import Scaling, part_type
from tsvdcli.bitstream.tile import decode_tile
from tsvdcli.bitstream.wire import Reader, Writer
from tsvdcli.core.arrays import Array, DType, Shape, pieces, real_parts
from tsvdcli.core.errors import ArchiveError, require
from tsvdcli.core.layout import Layout
from tsvdcli.core.threads import thread_map
from tsvdcli.core.tiling import Blocking

MANIFEST = "tsvd_manifest"
PLAIN_SUFFIXES = {".npz": False, ".h5": True, ".hdf5": True}
"""Whether each kind of plain factor file is HDF5."""


def part_name(name: str, array: int, tile: int | None) -> str:
    """The name of what belongs to one tile of several, or to an array's only tile (None)."""
    return member_name(name, array) + ("" if tile is None else f".{tile}")


@dataclass(frozen=True)
class PlainTile:
    """The factors of one tile, and what turns their product back into the user's values."""

    factors: Factors
    layout: Layout
    scaling: Scaling
    missing: bytes

    def restoration(self, shape: Shape, dtype: DType) -> Restoration:
        """The product is taken in double precision, so that machines differ by next to nothing."""
        tensor = multiplied_out(self.factors, np.result_type(*self.factors, np.float64))
        parts = real_parts(tensor)
        thread_map(lambda at: self.scaling.shrink(parts[at]), pieces(parts.shape))
        values = self.layout.from_tensor(tensor).reshape(shape)
        missing = MissingValues.read(self.missing, shape, dtype)
        return Restoration(
            real_parts(values), self.scaling, dtype, missing, rounding_slack(parts.dtype)
        )

    def values(self, shape: Shape, dtype: DType) -> Array:
        with np.errstate(all="ignore"):
            return self.restoration(shape or (1,), dtype).values().reshape(shape)


def _transform_members(M: Array | str | None) -> dict[str, Array]:
    if M is None:
        return {}
    return {"transform": name_member(M)} if isinstance(M, str) else {"M": M}


class PlainWriter:
    """Writes a file of plain factors, an array at a time."""

    def __init__(self, members: MemberWriter) -> None:
        self._members = members

    def add_side_data(self, index: int, deflated: bytes) -> None:
        self._members.add(member_name("tsvd_side", index), as_member(deflated))

    def add_exact(self, array: int, tile: int | None, data: bytes) -> None:
        self._members.add(part_name("tsvd_exact", array, tile), as_member(data))

    def add_factors(
        self,
        array: int,
        entry: ArrayEntry,
        blocking: Blocking,
        scaling: Scaling,
        missing: list[bytes],
        tiles: Iterator[Factors],
    ) -> None:
        """`missing` and `tiles` have an item for each tile. Only Q or only V differs among them."""
        layout, first, finish, is_tiled = blocking.layout, next(tiles), Writer(), len(missing) > 1
        scaling.write(finish)
        finish.count(len(layout.rows), len(layout.columns)).raw(b"" if is_tiled else missing[0])
        members = {
            "Q": first.Q,
            "S": first.S,
            "V": first.V,
            **_transform_members(first.M),
            "name": name_member(entry.name),
            "shape": np.array(entry.shape, np.int64),
            "dtype": np.array(entry.dtype.str, "S"),
            "axis_order": np.array(layout.order, np.int64),
            "axis_sizes": np.array(layout.sizes(layout.order), np.int64),
            "tsvd_finish": as_member(finish.finish()),
        }
        cut = _cut_factor(blocking)

        def parts() -> Iterator[Array]:
            for tile, factors in enumerate(itertools.chain([first], tiles)):
                part = getattr(factors, cut)
                self._members.checksums[part_name(cut, array, tile)] = checksum(part)
                yield part

        for name, member in members.items():
            if is_tiled and name == cut:
                shape = layout.tensor_shape[cut == "V"], *member.shape[1:]
                self._members.add_in_parts(member_name(name, array), shape, member.dtype, parts())
            else:
                self._members.add(member_name(name, array), member)
        for tile, data in enumerate(missing if is_tiled else ()):
            if data:
                self._members.add(part_name("tsvd_gaps", array, tile), as_member(data))

    def add_frames(self, array: int, files: Sequence[str]) -> None:
        if files:
            self._members.add(member_name("frames", array), names_member(files))

    def add_manifest(self, manifest: Manifest) -> None:
        text = replace(manifest, checksums=self._members.checksums).to_bytes()
        self._members.add(MANIFEST, as_member(zlib.compress(text)))


def _cut_factor(blocking: Blocking) -> str:
    return "Q" if blocking.cuts_rows else "V"


def holds_stored_factors(members: Container[str]) -> bool:
    """Whether these are the members of a file that `tsvd factors --stored` wrote."""
    return all(name in members for name in ("name", "along0")) and (
        "ranks" in members or "X" in members
    )


class PlainArchive(Archive):
    def __init__(self, source: zipfile.ZipFile | Path | IO[bytes], size: int) -> None:
        """`size`, the file's length, is more than any member can declare."""
        is_zip = isinstance(source, zipfile.ZipFile)
        self._members = open_members(source)
        self._size = size
        if MANIFEST not in self._members:
            refusal = self._refusal("a ZIP or .npz" if is_zip else "an HDF5")
            self.close()
            raise refusal
        stream = zlib.decompressobj()
        text = stream.decompress(self._load(MANIFEST).tobytes(), MOST_MANIFEST_BYTES)
        require(stream.eof, "its manifest ends early")
        self.manifest = Manifest.from_bytes(text)
        tiles = sum(entry.tile_count for entry in self.manifest.arrays)
        require(tiles <= len(self.manifest.checksums), "members are missing")

    def _refusal(self, kind: str) -> ArchiveError:
        if holds_stored_factors(self._members):
            return ArchiveError(
                "it holds the factors that `tsvd factors --stored` writes for NumPy or h5py, and "
                "is no archive; give the .tsvd file that they came from"
            )
        return ArchiveError(
            f"it is {kind} file that tsvd did not write, or a damaged one; "
            "to make an archive, use `tsvd compress`"
        )

    def close(self) -> None:
        self._members.close()

    def _load(self, name: str, part: slice | None = None) -> Array:
        with reading_container():
            shape, dtype = self._members.header(name)
            require(math.prod(shape) * dtype.itemsize <= self._size, "a member outgrows the file")
            require(not part or part.stop <= shape[0], "factors do not fit the array")
            return self._members.load_part(name, part) if part else self._members.load(name)

    def _checked(self, member: Array, name: str) -> Array:
        require(checksum(member) == self.manifest.checksums[name], f"{name} fails its checksum")
        return member

    def _member(self, name: str, array: int = 0, tile: int | None = None) -> Array:
        name = part_name(name, array, tile)
        return self._checked(self._load(name), name)

    def _has(self, name: str, array: int, tile: int | None = None) -> bool:
        return part_name(name, array, tile) in self.manifest.checksums

    def _number(self, array: int, tile: int) -> int | None:
        return tile if self.manifest.arrays[array].tile_count > 1 else None

    def has_factors(self, array: int) -> bool:
        return self._has("S", array)

    def frames(self, array: int) -> list[str]:
        """The file of each frame, if the array was a stack of files."""
        return names_in(self._member("frames", array)) if self._has("frames", array) else []

    def _finish(self, array: int) -> tuple[Layout, Scaling, bytes]:
        entry = self.manifest.arrays[array]
        order, sizes = (self._member(name, array).tolist() for name in ("axis_order", "axis_sizes"))
        source = Reader(self._member("tsvd_finish", array).tobytes())
        scaling = Scaling.read(source, part_type(entry.native_type))
        rows = source.count(len(order))
        split = rows + source.count(len(order) - rows)
        shape = tuple(size for _, size in sorted(zip(order, sizes, strict=True)))
        fits = sorted(order) == list(range(len(order))) and math.prod(shape) == math.prod(
            entry.shape
        )
        require(fits, "a layout does not fit its array")
        axes = tuple(order)
        return Layout(shape, axes[:rows], axes[rows:split], axes[split:]), scaling, source.rest()

    def _transform(self, array: int) -> Array | str | None:
        """The matrix of the tube transform, or its name, or None for the FFT."""
        if self._has("transform", array):
            require(self._member("transform", array).item() == b"dct", "its transform is unknown")
            return "dct"
        return self._member("M", array) if self._has("M", array) else None

    def blocking(self, array: int) -> Blocking:
        entry = self.manifest.arrays[array]
        return Blocking(entry.shape or (1,), self._finish(array)[0], entry.tile_shape or (1,))

    def plain_tile(self, array: int, tile: int) -> PlainTile:
        (_, scaling, missing), blocking = self._finish(array), self.blocking(array)
        layout, span = blocking.place(blocking.regions[tile])
        cut = None if self._number(array, tile) is None else _cut_factor(blocking)
        Q, S, V = (
            self._checked(self._load(member_name(name, array), span), part_name(name, array, tile))
            if name == cut
            else self._member(name, array)
            for name in "QSV"
        )
        factors = Factors(Q, S, V, self._transform(array))
        require(factors.tensor_shape == layout.tensor_shape, "factors do not fit the array")
        if self._has("tsvd_gaps", array, tile):
            missing = self._member("tsvd_gaps", array, tile).tobytes()
        return PlainTile(factors, layout, scaling, missing)

    def decode(self, array: int, tile: int) -> Array:
        entry = self.manifest.arrays[array]
        shape, dtype = entry.shape_of_tile(tile), entry.native_type
        with reading_archive():
            if self.has_factors(array):
                return self.plain_tile(array, tile).values(shape, dtype)
            data = self._member("tsvd_exact", array, self._number(array, tile)).tobytes()
            with np.errstate(all="ignore"):
                return decode_tile(data, shape or (1,), dtype).reshape(shape)

    def _bytes(self, name: str) -> int:
        with reading_container():
            shape, dtype = self._members.header(name)
        return math.prod(shape) * dtype.itemsize

    def describe(self, array: int, tile: int) -> dict[str, Any]:
        """The factors are those of the whole array, so the first tile speaks for them all."""
        entry = self.manifest.arrays[array]
        with reading_archive():
            if not self.has_factors(array):
                name = part_name("tsvd_exact", array, self._number(array, tile))
                return {"coding": "exact", "bytes": self._bytes(name)}
            if tile:
                return {"coding": "plain", "bytes": 0}
            names = "QSV" + "M" * self._has("M", array)
            size = sum(self._bytes(member_name(name, array)) for name in names)
            layout = self._finish(array)[0]
        named = self.manifest.options.get("transform", "M")
        return {
            "coding": "plain",
            "bytes": size,
            "tensor_shape": list(layout.tensor_shape),
            "layout": layout.describe(entry.shape or (1,)),
            "transform": named if self._has("M", array) else self._transform(array) or "fft",
            "stored_ranks": [entry.tubal_rank] * layout.tensor_shape[2],
        }

    def tube_setting(self, array: int) -> tuple[Layout, Array | str | None] | None:
        if not self.has_factors(array):
            return None
        with reading_archive():
            blocking = self.blocking(array)
            return blocking.place(blocking.regions[0])[0], self._transform(array)

    def stored_attachment(self, index: int, part: int) -> Iterator[bytes]:
        yield self._member("tsvd_side", index).tobytes()
