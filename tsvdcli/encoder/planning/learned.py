"""A basis learned from the data: the leading eigenvectors of an axis's Gram matrix."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from tsvdcli.bitstream.bases.basis import LONGEST_MATRIX, Basis, Kind
from tsvdcli.bitstream.bases.matrices import cosine_matrix
from tsvdcli.bitstream.entropy.blocks import LARGEST_LEVEL
from tsvdcli.core.arrays import Array, Shape, spans, spread
from tsvdcli.core.threads import thread_map
from tsvdcli.encoder import trial_kernels, tuning
from tsvdcli.encoder.entropy.block_writer import encode_integers
from tsvdcli.encoder.working import WorkingTile


def can_learn(shape: Shape, axis: int) -> bool:
    """Whether the eigenvectors of an axis are cheap to find, next to coding the tile."""
    length = shape[axis]
    return 1 < length <= LONGEST_MATRIX and length**3 <= tuning.EIGEN_WORK_PER_VALUE * math.prod(
        shape
    )


def axis_gram(working: WorkingTile, axis: int, most_fibres: int) -> Array:
    """The Gram matrix of an axis, scaled up from an even spread of its fibres."""
    fibres = np.moveaxis(working.values, axis, -1)[None]
    total, length = math.prod(fibres.shape[:-1]), fibres.shape[-1]
    if total <= most_fibres:
        chosen = np.arange(total)
    else:
        starts = spread(
            total - tuning.FIBRES_READ_TOGETHER + 1,
            max(most_fibres // tuning.FIBRES_READ_TOGETHER, 1),
        )
        chosen = (starts[:, None] + np.arange(tuning.FIBRES_READ_TOGETHER)).reshape(-1)

    def partial(part: slice) -> Array:
        rows = working.convert(fibres[np.unravel_index(chosen[part], fibres.shape[:-1])])
        return np.asarray(rows.T @ rows, np.float64)

    parts = spans(len(chosen), max((1 << 18) // length, 4 * length))
    return np.asarray(sum(thread_map(partial, parts)) * (total / len(chosen)))


def eigenbasis(gram: Array) -> tuple[Array, Array]:
    """The energies, largest first, and the eigenvectors as rows."""
    energies, vectors = np.linalg.eigh(gram)
    return np.maximum(energies[::-1], 0), vectors[:, ::-1].T


def precision_of(energies: Array, typical: Array | float) -> Array:
    """The length that each unit vector is rounded at. Both arguments are in squared steps.

    A vector's error leaks its energy into later rows, where it matters once it exceeds the
    `typical` variance there, or what the quantiser loses.
    """
    return np.minimum(
        np.sqrt(energies / (typical + 3 * tuning.CODED_LOSS)) / tuning.VECTOR_COARSENESS,
        LARGEST_LEVEL / 2,
    )


def budget_vectors(energies: Array, fibres: int) -> tuple[Array, float]:
    """The precision of each vector that repays its storage, and their cost in bits."""
    left = np.arange(len(energies), 0, -1)
    variances = energies / fibres
    rest = np.cumsum(variances[::-1])[::-1] / left
    precision = precision_of(energies, variances[np.arange(len(left)) + left // 2])
    costs = left * (
        0.5 * np.log2(1 + tuning.VECTOR_BITS_PER_SQUARE * precision**2 / left)
        + tuning.VECTOR_BITS_PER_ENTRY
    )

    def bits(variance: Array) -> Array:
        return np.asarray(fibres * 0.5 * np.log2(1 + variance / tuning.CODED_LOSS))

    mixed = left * bits(rest)
    gains = mixed[:-1] - bits(variances[:-1]) - mixed[1:]
    count = int(np.argmax(np.cumsum(np.concatenate([[0], gains - costs[:-1]]))))
    return precision[:count], float(costs[:count].sum())


class Reflectors(NamedTuple):
    """Sets of whole-numbered reflectors, (sets, count, length), with their normals and bits."""

    whole: Array
    normals: Array
    bits: Array

    @classmethod
    def nearest(cls, vectors: Array, precision: Array) -> Reflectors:
        """Those that come nearest to sets of orthonormal vectors, each at its own precision."""
        whole = np.array(vectors, np.result_type(vectors, np.float64), order="C")
        flat, parts = whole.view(np.float64), 1 + (whole.dtype.kind == "c")
        sets, count, length = flat.shape
        normals, bits = np.zeros((sets, parts * count, length)), np.zeros((sets, count))
        precision = np.ascontiguousarray(precision[:, :count], np.float64)
        trial_kernels.round_reflectors(flat, precision, parts, normals, bits)
        return cls(whole, normals, bits)

    def paying(self, number: int, fibres: Array, weights: Array, least: int) -> tuple[int, float]:
        """How many of one set leave the weighted fibres cheapest, and the bits that they save.

        The count is `least` or more, if there are so many. The fibres are in steps, and used up.
        """
        if not self.bits.size:
            return 0, 0.0
        if fibres.dtype.kind == "c":
            fibres = np.stack([fibres.real, fibres.imag], 1).reshape(-1, len(weights))
        scratch = np.empty(len(weights), fibres.dtype), np.empty(len(weights), np.float32)
        normals, bits = self.normals[number], self.bits[number]
        return trial_kernels.count_paying(fibres, weights, normals, bits, least, *scratch)


def learned_basis(
    spectrum: tuple[Array, Array], count: int, step: float, fibres: Array, weights: Array
) -> Basis:
    """The DCT, with as many leading eigenvectors in its first places as pay, and at least one.

    The axis has `count` fibres. Weighted, `fibres` stand for them all, and are used up.
    """
    energies, vectors = spectrum
    precision, _ = budget_vectors(energies / step**2, count)
    in_cosines = vectors[: max(len(precision), 1)] @ cosine_matrix(len(vectors)).T
    first = max(precision.max(initial=0), 1 / np.abs(in_cosines[0]).max())
    found = Reflectors.nearest(in_cosines[None], np.append(first, precision[1:])[None])
    Basis(Kind.DCT, len(vectors)).apply(fibres, 0)
    kept = found.whole[0, : found.paying(0, fibres, weights, 1)[0]].astype(np.int64)
    return Basis(Kind.LEARNED, len(vectors), 0, len(kept), encode_integers(kept))
