"""The factors that a tile holds, as Q, S and V, with all that NumPy needs to multiply them out."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from tsvdcli.algebra.transforms import LONGEST_DENSE, TubeTransform, tube_transform
from tsvdcli.bitstream import version1
from tsvdcli.bitstream.bases.basis import Basis, Kind, apply_bases, is_fourier
from tsvdcli.bitstream.bases.wavelet import most_levels
from tsvdcli.bitstream.body import TransformBody, decode_gains
from tsvdcli.bitstream.filter import WEIGHT_UNIT, Filter
from tsvdcli.bitstream.scaling import Scaling
from tsvdcli.bitstream.tile import Coding, LossyTile, coding_of, main_part
from tsvdcli.core.arrays import Array, DType, Region, Shape, adjoint, real_parts
from tsvdcli.core.errors import require
from tsvdcli.core.layout import Split
from tsvdcli.core.threads import thread_map

NO_FACTORS = (
    "it holds no factors, since it is stored in another way; get some with `tsvd factors` and "
    "--rank or --tol, or compress the original with --factored-only or into a .npz file"
)
_ORDINARY_EXPONENT = 60
"""Beyond this power of two, S is kept in double precision."""


class NamedBasis(TubeTransform):
    """The basis of a tube axis that is too long for a matrix, made from its name."""

    def __init__(self, name: str, length: int) -> None:
        super().__init__(length)
        kind, _, levels = name.partition(" ")
        is_known = kind in ("identity", "dct", "fft", "wavelet") and (levels or "0").isdecimal()
        require(is_known and int(levels or 0) <= most_levels(length), "its transform is unknown")
        self._basis = Basis(Kind[kind.upper()], length, int(levels or 0))
        self.keeps_norms = self._basis.kind != Kind.WAVELET

    def __repr__(self) -> str:
        return f"<the {self._basis} transform of tubes of {self.length}>"

    def _applied(self, slices: Array, inverse: bool) -> Array:
        work = np.array(slices, order="C")
        self._basis.apply(real_parts(work), 0, inverse)
        return work

    def _forward(self, tubes: Array) -> Array:
        return self._applied(tubes.T, False)

    def _inverse(self, slices: Array) -> Array:
        return self._applied(slices, True).T

    def matrix(self) -> TubeTransform:
        return self


def transform_in(member: Array, length: int) -> Array | str | TubeTransform:
    """What the member `M` of a tube axis stands for, as the t-product takes it."""
    if member.dtype.kind != "S":
        return member
    name: str = member.item().decode()
    return name if name == "dct" else NamedBasis(name, length)


def _matrix_member(basis: Basis) -> Array:
    return basis.matrix if basis.length <= LONGEST_DENSE else np.array(str(basis), "S")


def _diagonalised(left: Array, right: Array, rank: int) -> tuple[Array, Array, Array]:
    """U, S and V of one product, from the small matrix between its factors' QR decompositions."""
    dtype = left.dtype
    if dtype.kind == "c" and not (left.imag.any() or right.imag.any()):
        left, right = left.real, right.real  # a real slice must keep real factors
    (U, first), (V, second) = np.linalg.qr(left), np.linalg.qr(adjoint(right))
    turn, s, back = np.linalg.svd(first @ adjoint(second))
    U, V = U @ turn[:, :rank], V @ adjoint(back[:rank])
    return U.astype(dtype), np.diag(s[:rank]).astype(dtype), V.astype(dtype)


def _as_tensor(matrices: Array, tubes: list[Basis]) -> Array:
    """(rows, columns, tube sizes), from matrices under the tube bases."""
    sizes = [basis.length for basis in tubes]
    if matrices.dtype.kind == "c":
        return tube_transform("fft", math.prod(sizes), False).inverse(matrices)
    work = matrices.reshape(*sizes, *matrices.shape[1:])
    apply_bases(work, 0, tubes, inverse=True)
    work = work.reshape(*[size for size in sizes if size > 1] or [1], *matrices.shape[1:])
    return np.ascontiguousarray(np.moveaxis(work, (-2, -1), (0, 1)))


def _padded(along: Array, split: Split | None) -> Array:
    """Something that has an item for each index of a split axis, with the first one repeated."""
    extra = -split.length % split.width if split else 0
    return np.concatenate([along[:1].repeat(extra, 0), along])


def _finishing(body: TransformBody | version1.Body, scaling: Scaling) -> dict[str, Any]:
    """What the decoder does between the product and the rounding."""
    members: dict[str, Any] = {
        "filter_order": (2, 0, 1), "filter_clip": 0.0, "filter_distances": np.zeros(0, np.int64),
        "filter_weights": np.zeros((0, 2)), "gains": 1.0, "offset": float(scaling.origin),
    }  # fmt: skip
    if isinstance(body, TransformBody) and body.filter:
        restoring = Filter.read(body.filter, math.prod(body.header.layout.shape))
        members |= {
            "filter_order": (2, 0, 1)
            if body.order == body.header.layout.slice_order
            else (2, 1, 0),
            "filter_clip": np.ldexp(restoring.limit(body.step), scaling.exponent),
            "filter_distances": restoring.distances,
            "filter_weights": restoring.weights / WEIGHT_UNIT,
        }
    if isinstance(body, TransformBody) and body.gains:
        gains, split = decode_gains(body.gains, body.shape), body.header.layout.split
        is_padded = split and split.axis == len(body.shape) - gains.ndim
        members["gains"] = _padded(gains, split) if is_padded else gains
    return members


class StoredFactors:
    """Those of one tile. `indices` are the tile's that they cover, along each axis.

    The padding of a split axis bears the axis's first index. It comes before the true values,
    which replace it when they are assigned in order.
    """

    def __init__(
        self, body: TransformBody | version1.Body, scaling: Scaling, indices: tuple[Array, ...]
    ) -> None:
        self._body, self._scaling, split = body, scaling, body.header.layout.split
        self.indices = [
            _padded(along, split if split and split.axis == axis else None)
            for axis, along in enumerate(indices)
        ]
        self._tubes = body.header.bases_of(body.header.layout.tubes)
        self._ranks = body.ranks()[0]
        self.rank = max(int(self._ranks.max()), 1)

    @classmethod
    def of_tile(cls, data: bytes, shape: Shape, dtype: DType) -> StoredFactors | None:
        data, shape, indices = main_part(data, shape)
        if coding_of(data) == Coding.EXACT:
            return None
        tile = LossyTile.read(data, dtype)
        body = tile.transformed(shape, dtype)
        return cls(body, tile.scaling, indices) if body and body.has_factors else None

    @property
    def nbytes(self) -> int:
        rows, columns, count = self._body.header.layout.tensor_shape
        dense = [basis.length for basis in self._tubes if basis.length <= LONGEST_DENSE]
        matrices = 0 if is_fourier(self._tubes) else sum(length**2 for length in dense)
        numbers = self.rank * (rows + columns + self.rank) * count
        return numbers * self._body.header.dtype.itemsize + 8 * matrices

    def members(self, region: Region) -> dict[str, Array]:
        """`region` is the tile's place in its array."""
        body, layout, tubes = self._body, self._body.header.layout, self._tubes
        left, right = body.slice_factors()
        if not left.shape[2]:  # every slice is zero
            left, right = (
                np.pad(f, pad)
                for f, pad in ((left, [(0, 0), (0, 0), (0, 1)]), (right, [(0, 0), (0, 1), (0, 0)]))
            )
        if left.dtype.kind == "c":  # from the orthonormal real DFT to the paper's FFT
            count = layout.tensor_shape[2]
            is_paired = (np.arange(len(right)) > 0) & (2 * np.arange(len(right)) < count)
            real_parts(right)[:] *= np.sqrt(count / (1 + is_paired))[:, None, None, None]
        parts = thread_map(
            lambda pair: _diagonalised(*pair, self.rank), zip(left, right, strict=True)
        )
        del left, right
        Q, S, V = (_as_tensor(np.stack(factor), tubes) for factor in zip(*parts, strict=True))
        is_ordinary = abs(self._scaling.exponent) < _ORDINARY_EXPONENT
        with np.errstate(over="ignore"):
            S = np.ldexp(S if is_ordinary else S.astype(np.float64), self._scaling.exponent)
        long = [
            basis
            for basis in tubes
            if basis.length > 1 and not (is_fourier(tubes) and isinstance(body, TransformBody))
        ]
        members = {
            "Q": Q, "S": S, "V": V,
            **{"M" + str(axis) * (axis > 2): _matrix_member(b) for axis, b in enumerate(long, 2)},
            "ranks": self._ranks, "axis_order": layout.order,
            "shape": (*map(len, self.indices), *body.shape[len(self.indices) :]),
            "axis_sizes": layout.sizes(layout.order), **_finishing(body, self._scaling),
        }  # fmt: skip
        for axis, part in enumerate(region):
            members[f"along{axis}"] = part.start + self.indices[axis]
        return {name: np.asarray(member) for name, member in members.items()}
