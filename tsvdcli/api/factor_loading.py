"""`load_factors`: the Q, S and V that a file holds, and the array that they stand for."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tsvdcli.algebra.factors import Factors
from tsvdcli.algebra.products import tprod, ttranspose
from tsvdcli.algebra.transforms import tube_transform
from tsvdcli.api.projection import Arrangement
from tsvdcli.api.reading import open as open_array
from tsvdcli.archive.container import Archive, reading_archive
from tsvdcli.archive.factor_file import PlainArchive
from tsvdcli.archive.location import Address, Remote, locate
from tsvdcli.archive.matlab_file import is_for_matlab, read_from_matlab
from tsvdcli.archive.opening import open_archive
from tsvdcli.archive.packed import PackedArchive
from tsvdcli.archive.reader import open_reader
from tsvdcli.archive.stored_factors import NO_FACTORS, StoredFactors
from tsvdcli.archive.stored_file import StoredFile, factors_in
from tsvdcli.archive.tensor_record import with_files
from tsvdcli.core.arrays import Array, Region, Shape, whole
from tsvdcli.core.errors import InputError, OptionError
from tsvdcli.core.scratch import Scratch


@dataclass(frozen=True, eq=False, kw_only=True)
class FactorSet(Factors):
    """The factors of one `region` of an array. `ranks` has the rank of each frontal slice."""

    region: Region
    transform: str
    ranks: Array
    _arrangement: Arrangement = field(repr=False)

    @property
    def offset(self) -> float:
        """What to add to Q * S * Vᵀ."""
        return self._arrangement.offset

    @property
    def gains(self) -> Array | float:
        """1, unless each index of an axis had its own bound: then what the product is multiplied
        by before the offset is added, in a shape that broadcasts over the array.
        """
        return self._arrangement.gains

    def project(self, new: ArrayLike) -> Array:
        """The coefficients of new data in the basis Q.

        Parameters
        ----------
        new : array_like
            An array like the original, with any number of frames along the columns. Several axes
            of frames may come as one, and a single frame needs none.

        Returns
        -------
        ndarray of shape (R, frames, I3)
            Qᵀ * new, after the offset is taken off. For the original that is about S * Vᵀ.
        """
        tensor = self._arrangement.to_tensor(new)
        tensor = tensor.reshape(*tensor.shape[:2], *self.Q.shape[2:])
        return tprod(ttranspose(self.Q, self.M), tensor, self.M)

    def expand(self, coefficients: ArrayLike) -> Array:
        """The data that these coefficients stand for, which is the way back from `project`.

        Parameters
        ----------
        coefficients : array_like of shape (R, frames, I3)

        Returns
        -------
        ndarray
            Q * coefficients plus the offset, in the original's axes and units. It is not rounded.
        """
        return self._arrangement.to_array(tprod(self.Q, coefficients, self.M))

    def slices(self) -> Iterator[tuple[Array, Array, Array]]:
        """U, s and V of each frontal slice under the tube transform, cut at that slice's rank.

        The slice is `U * s @ V.conj().T`.
        """
        dtype = np.result_type(*self, *([np.complex64] if self.M is None else []))
        if self.M is None:
            axes = tuple(range(2, self.Q.ndim))
            spectra = (np.fft.fftn(factor, axes=axes).astype(dtype) for factor in self)
            Q, S, V = (np.moveaxis(f.reshape(*f.shape[:2], -1), 2, 0) for f in spectra)
        else:
            tubes = tube_transform(self.M, self.Q.shape[2:], dtype.kind == "c")
            Q, S, V = (tubes.forward(factor, dtype) for factor in self)
        for k, rank in enumerate(self.ranks.ravel()):
            yield Q[k, :, :rank], S[k].diagonal()[:rank].real, V[k, :, :rank]


class ArrayFactors:
    """The factors of one array. It unpacks as `Q, S, V`.

    A large array is stored in tiles, each with factors of its own, which `sets` lists. Where there
    is one set, its `Q`, `S`, `V`, `M`, `transform`, `tubal_rank`, `ranks`, `offset`, `gains`,
    `slices()`, `to_tensor()`, `project()` and `expand()` can be had from this object too.
    """

    def __init__(
        self,
        name: str,
        shape: Shape,
        load_sets: Callable[[], list[FactorSet]],
        load_values: Callable[[], Array],
        files: Sequence[str] = (),
    ) -> None:
        self.name, self.shape, self._files = name, shape, list(files)
        self._scratch: Scratch | None = None
        self._load_sets, self._load_values = load_sets, load_values

    @functools.cached_property
    def sets(self) -> list[FactorSet]:
        return self._load_sets()

    @property
    def frames(self) -> list[str] | None:
        """The file of each frame, or None if the array was no stack of files.

        Where the frames are the columns, row j of V is `frames[j]`. A hole in a grid has "".
        """
        if not self._files or len(self.sets) > 1:
            return list(self._files) or None
        stacks = (self.shape[:n] for n in range(1, len(self.shape) + 1))
        stack = next(one for one in stacks if math.prod(one) == len(self._files))
        files = np.array(self._files, object).reshape(stack)
        return list(self.sets[0]._arrangement.in_column_order(files))

    def to_array(self) -> Array:
        """The array in the original's shape, type and units, as `tsvd decompress` restores it."""
        return self._load_values()

    def _only_set(self) -> FactorSet:
        if len(self.sets) > 1:
            raise OptionError(
                f"the array is stored in {len(self.sets)} tiles, each with its own factors; take "
                "them from .sets, or get one t-SVD of the whole with `tsvd factors --reported`, "
                "or with --rank or --tol if the archive was appended to"
            )
        return self.sets[0]

    def __getattr__(self, name: str) -> Any:
        if name not in _OF_THE_ONLY_SET:
            raise AttributeError(f"'ArrayFactors' object has no attribute {name!r}")
        return getattr(self._only_set(), name)

    def __iter__(self) -> Iterator[Array]:
        return iter(self._only_set())

    def __repr__(self) -> str:
        return f"<ArrayFactors of {self.name!r}, shape {self.shape}>"


_OF_THE_ONLY_SET = {
    "Q", "S", "V", "M", "transform", "tubal_rank", "tensor_shape", "ranks", "slices", "to_tensor",
    "offset", "gains", "project", "expand",
}  # fmt: skip


def _stored_set(members: dict[str, Array], region: Region, transform: str = "") -> FactorSet:
    factors, ranks = factors_in(members), members["ranks"].ravel()
    count = factors.Q[0, 0].size
    if len(ranks) != count:  # under the FFT, a slice and its conjugate share one matrix
        ranks = ranks[np.minimum(np.arange(count), count - np.arange(count))]
    named = members.get("transform", np.array(b"fft" if factors.M is None else b"M"))
    transform = transform or named.item().decode()
    Q, S, V = factors
    arrangement = Arrangement.of(members, region or (slice(0, 1),))
    return FactorSet(
        Q,
        S,
        V,
        factors.M,
        region=region,
        transform=transform,
        ranks=ranks,
        _arrangement=arrangement,
    )


def _plain_set(archive: PlainArchive, index: int) -> FactorSet:
    """The tiles of plain factors share S and one of Q and V, so together they are one t-SVD."""
    entry = archive.manifest.arrays[index]
    tiles = [archive.plain_tile(index, tile).factors for tile in range(entry.tile_count)]
    Q, S, V = tiles[0]
    if archive.blocking(index).cuts_rows:
        Q = np.concatenate([tile.Q for tile in tiles])
    else:
        V = np.concatenate([tile.V for tile in tiles])
    transform = archive.describe(index, 0)["transform"]
    ranks = np.full(Q[0, 0].size, len(S))
    shape, region = entry.shape or (1,), whole(entry.shape)
    arrangement = Arrangement(shape, archive.blocking(index).layout, tuple(map(np.arange, shape)))
    return FactorSet(
        Q,
        S,
        V,
        tiles[0].M,
        region=region,
        transform=transform,
        ranks=ranks,
        _arrangement=arrangement,
    )


def _tiles_with_factors(
    archive: Archive, index: int
) -> Iterator[tuple[int, StoredFactors, Region]]:
    if isinstance(archive, PackedArchive):
        for tile, region in enumerate(archive.manifest.arrays[index].tiles()):
            if found := StoredFactors.of_tile(*archive.tile(index, tile)):
                yield tile, found, region


def _of_archive(path: Path | Remote, dataset: str | None) -> ArrayFactors:
    with open_reader(path) as reader, reading_archive():
        archive, name = reader.archive, reader.array(dataset).name
        names = [entry.name for entry in archive.manifest.arrays]
        index = names.index(name) if name in names else None
        if index is None or not (
            archive.has_factors(index)
            if isinstance(archive, PlainArchive)
            else any(_tiles_with_factors(archive, index))
        ):
            raise InputError(f"{path}: {NO_FACTORS}")
        shape = archive.manifest.arrays[index].shape
        files = with_files(archive, index, reader.stored[index]).files

    def load_sets() -> list[FactorSet]:
        with open_archive(path) as archive, reading_archive(), np.errstate(all="ignore"):
            if isinstance(archive, PlainArchive):
                return [_plain_set(archive, index)]
            return [
                _stored_set(
                    found.members(region), region, archive.describe(index, tile)["transform"]
                )
                for tile, found, region in _tiles_with_factors(archive, index)
            ]

    def load_values() -> Array:
        with open_array(path, dataset=name) as array:
            return np.asarray(array[...])

    return ArrayFactors(name, shape, load_sets, load_values, files)


def _of_stored_file(file: StoredFile, dataset: str | None) -> ArrayFactors:
    name = file.chosen_name(dataset)

    def load_sets() -> list[FactorSet]:
        sets = [_stored_set(tile, region) for tile, region in file.tiles(name) if "Q" in tile]
        if not sets:
            raise InputError(f"{file.path}: {NO_FACTORS}")
        return sets

    return ArrayFactors(
        name, file.shape(name), load_sets, lambda: file.values(name), file.frames(name)
    )


def load_factors(path: Address, dataset: str | None = None) -> ArrayFactors:
    """The Q, S and V that a file holds. They are read when they are first used.

    Parameters
    ----------
    path : str, path-like, URL or binary file object
        A .tsvd archive, a file of plain factors, or any file from ``tsvd factors``.
    dataset : str, optional
        The name of one array, where the file holds several.

    Returns
    -------
    ArrayFactors
        It unpacks as ``Q, S, V``, and `to_array()` gives the restored array. An array in several
        tiles has the factors of each in `sets`.

    Raises
    ------
    InputError
        If the array is stored without factors.

    References
    ----------
    docs/method.md says what the factors of each kind of file stand for.
    """
    location = locate(path)
    if isinstance(location, Path) and is_for_matlab(location):
        scratch = Scratch()
        read_from_matlab(location, scratch.folder / "factors.npz")
        found = load_factors(scratch.folder / "factors.npz", dataset)
        found._scratch = scratch  # which is removed once nothing refers to it
        return found
    stored = StoredFile.open(location)
    return _of_stored_file(stored, dataset) if stored else _of_archive(location, dataset)
