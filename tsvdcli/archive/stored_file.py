"""The file that `tsvd factors --stored` writes, which has a set of members for each tile."""

from __future__ import annotations

import itertools
import json
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, Self

import numpy as np

from tsvdcli.algebra.factors import Factors, multiplied_out
from tsvdcli.archive.container import reading_container
from tsvdcli.archive.factor_file import holds_stored_factors
from tsvdcli.archive.location import Remote, for_library
from tsvdcli.archive.member_file import (
    MemberWriter,
    as_member,
    checksum,
    member_name,
    names_in,
    open_members,
)
from tsvdcli.archive.stored_factors import transform_in
from tsvdcli.bitstream.tile import decode_tile
from tsvdcli.core.arrays import Array, Region, Shape
from tsvdcli.core.errors import OptionError, listing, require
from tsvdcli.core.selection import Selection

_FACTOR_MEMBERS = (
    "Q", "S", "V", "X", "ranks", "transform", "shape", "axis_order", "axis_sizes", "filter_order",
    "filter_clip", "filter_distances", "filter_weights", "gains", "offset",
)  # fmt: skip
_CHECKSUMS = "tsvd_checksums"
_MOST_AXES = 64
_MATRICES = ("M", *(f"M{axis}" for axis in range(3, _MOST_AXES)))
_INDICES = tuple(f"along{axis}" for axis in range(_MOST_AXES))


def factors_in(members: dict[str, Array]) -> Factors:
    axes = zip(_MATRICES, members["Q"].shape[2:], strict=False)
    matrices = tuple(transform_in(members[name], size) for name, size in axes if name in members)
    M = matrices if len(matrices) > 1 else matrices[0] if matrices else None
    return Factors(members["Q"], members["S"], members["V"], M)


def _product(members: dict[str, Array]) -> Array:
    """The values of a set from its factors alone, through the restoring filter."""
    if "X" in members:
        return members["X"]
    tensor = multiplied_out(factors_in(members), np.dtype(np.float64))
    tensor = tensor.reshape(*tensor.shape[:2], -1).transpose(members["filter_order"])
    before, after, limit = tensor.ravel(), tensor.flatten(), members["filter_clip"]
    taps = zip(members["filter_distances"], members["filter_weights"], strict=True)
    for distance, (near, far) in taps:
        change = before[distance:] - before[:-distance]
        pull = near * change.clip(-limit, limit) + far * change.clip(-4 * limit, 4 * limit)
        after[:-distance] += pull
        after[distance:] -= pull
    tensor = after.reshape(tensor.shape).transpose(np.argsort(members["filter_order"]))
    values = tensor.reshape(members["axis_sizes"]).transpose(np.argsort(members["axis_order"]))
    return np.asarray(values.reshape(members["shape"]) * members["gains"] + members["offset"])


def write_stored_file(path: Path, is_hdf5: bool, members: Iterable[tuple[str, Array]]) -> None:
    with MemberWriter.open(path, is_hdf5) as writer:
        for name, member in members:
            writer.add(name, member)
        writer.add(_CHECKSUMS, as_member(json.dumps(writer.checksums).encode()))


class _CheckedMembers:
    """Members that must be there and match their checksums. Files of release 3 have none."""

    def __init__(self, members: Any) -> None:
        self._members = members
        listed = members.load(_CHECKSUMS).tobytes() if _CHECKSUMS in members else b"{}"
        self.checksums: dict[str, int] = json.loads(listed)

    def __contains__(self, name: object) -> bool:
        return name in self.checksums or name in self._members

    def load(self, name: str) -> Array:
        member: Array = self._members.load(name)
        is_sound = not self.checksums or checksum(member) == self.checksums.get(name)
        require(is_sound, f"{name} fails its checksum")
        return member


def _is_hdf5(source: Path | IO[bytes]) -> bool:
    with source.open("rb") if isinstance(source, Path) else nullcontext(source) as file:
        file.seek(0)
        return file.read(4) == b"\x89HDF"


@contextmanager
def _members_of(path: Path | Remote) -> Iterator[_CheckedMembers]:
    with reading_container():
        file = for_library(path)
        source = zipfile.ZipFile(file) if zipfile.is_zipfile(file) else file
        with closing(open_members(source)) as members:
            yield _CheckedMembers(members)


def _load(members: Any, names: tuple[str, ...], place: int) -> dict[str, Array]:
    present = (name for name in names if member_name(name, place) in members)
    return {name: members.load(member_name(name, place)) for name in present}


def _region(members: Any, place: int) -> Region:
    if member_name("tsvd_region", place) in members:
        ends = members.load(member_name("tsvd_region", place)).tolist()
        return tuple(slice(start, stop) for start, stop in ends)
    indices = _load(members, _INDICES, place).values()
    return tuple(slice(int(along.min()), int(along.max()) + 1) for along in indices)


@dataclass(frozen=True)
class StoredFile:
    """`regions` has, under each array's name, the place in the file and the region of each tile."""

    path: Path | Remote
    regions: dict[str, dict[int, Region]]

    @classmethod
    def open(cls, path: Path | Remote) -> Self | None:
        """None for any other kind of file."""
        if isinstance(path, Path) and not path.is_file():
            return None
        if not zipfile.is_zipfile(source := for_library(path)) and not _is_hdf5(source):
            return None
        with _members_of(path) as members:
            if not holds_stored_factors(members):
                return None
            regions: dict[str, dict[int, Region]] = {}
            for place in itertools.count():
                if member_name("name", place) not in members:
                    break
                name = members.load(member_name("name", place)).item()
                tiles = regions.setdefault(name.decode(errors="surrogateescape"), {})
                tiles[place] = _region(members, place)
        return cls(path, regions)

    def chosen_name(self, dataset: str | None) -> str:
        names = list(self.regions)
        names = list(Selection([dataset]).pick(names)) if dataset else names
        if len(names) != 1:
            raise OptionError(
                f"the file holds {len(names)} arrays; pass dataset=, one of: {listing(names, 20)}"
            )
        return names[0]

    def shape(self, name: str) -> Shape:
        by_axis = zip(*self.regions[name].values(), strict=True)
        return tuple(max(part.stop for part in parts) for parts in by_axis)

    def tiles(self, name: str) -> Iterator[tuple[dict[str, Array], Region]]:
        with _members_of(self.path) as members:
            for place, region in self.regions[name].items():
                yield _load(members, _FACTOR_MEMBERS + _MATRICES + _INDICES, place), region

    def frames(self, name: str) -> list[str]:
        """The file of each frame, if the array was a stack of files. Its first set has them."""
        with _members_of(self.path) as members:
            found = _load(members, ("frames",), min(self.regions[name]))
        return names_in(found["frames"]) if found else []

    def coded_tiles(self) -> Iterator[bytes]:
        """The archive's own bytes for each set, once every checksum has been tested."""
        with _members_of(self.path) as members:
            for name in members.checksums:
                members.load(name)
            for place in itertools.chain(*self.regions.values()):
                yield from (
                    tile.tobytes() for tile in _load(members, ("tsvd_tile",), place).values()
                )

    def values(self, name: str) -> Array:
        """Files of release 2 lack the coded tiles, and give the product of their factors."""
        array = None
        with _members_of(self.path) as members, np.errstate(all="ignore"):
            for place, region in self.regions[name].items():
                shape, at = tuple(part.stop - part.start for part in region), region
                if coded := _load(members, ("tsvd_tile", "dtype"), place):
                    dtype = np.dtype(coded["dtype"].item().decode())
                    values = decode_tile(coded["tsvd_tile"].tobytes(), shape, dtype)
                else:
                    values = _product(_load(members, _FACTOR_MEMBERS + _MATRICES, place))
                    if values.ndim > len(shape):  # the two parts of complex values
                        values = values[..., 0] + 1j * values[..., 1]
                    at = np.ix_(*_load(members, _INDICES, place).values())  # type: ignore[assignment]
                if array is None:
                    array = np.zeros(self.shape(name), values.dtype)
                array = array.astype(np.result_type(array, values), copy=False)
                array[at] = values
        assert array is not None
        return array
