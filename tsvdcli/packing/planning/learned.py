"""A basis learned from the data: the leading eigenvectors of an axis's Gram matrix."""

from __future__ import annotations

import math

import numpy as np

from tsvdcli.arrays import Array, Shape, spans, spread
from tsvdcli.bitstream.bases.basis import LONGEST_MATRIX, Basis, Kind
from tsvdcli.bitstream.bases.matrices import cosine_matrix, mirrors
from tsvdcli.bitstream.entropy.blocks import LARGEST_LEVEL
from tsvdcli.packing.entropy.block_writer import encode_integers
from tsvdcli.packing.field import Field
from tsvdcli.threads import thread_map

_EIGEN_WORK_PER_VALUE = 30
"""Eigenvectors cost the cube of the length, and coding a value about as much as 30 of those."""

# These four were fitted to the sizes of face, hyperspectral and climate arrays.
_COARSENESS = 1.9
_LOSS = 0.3
"""The squared error of a coded value, in squared steps."""
_BITS_PER_SQUARE = 17
_BITS_PER_ENTRY = 0.1

_NEIGHBOURS = 16
"""Fibres are read this many at a time, since they share cache lines."""


def can_learn(shape: Shape, axis: int) -> bool:
    """Whether the eigenvectors of an axis are cheap to find, next to coding the tile."""
    length = shape[axis]
    return 1 < length <= LONGEST_MATRIX and length**3 <= _EIGEN_WORK_PER_VALUE * math.prod(shape)


def axis_gram(field: Field, axis: int, most_fibres: int) -> Array:
    """The Gram matrix of an axis, scaled up from an even spread of its fibres."""
    fibres = np.moveaxis(field.values, axis, -1)[None]
    total, length = math.prod(fibres.shape[:-1]), fibres.shape[-1]
    if total <= most_fibres:
        chosen = np.arange(total)
    else:
        starts = spread(total - _NEIGHBOURS + 1, max(most_fibres // _NEIGHBOURS, 1))
        chosen = (starts[:, None] + np.arange(_NEIGHBOURS)).reshape(-1)

    def partial(part: slice) -> Array:
        rows = field.convert(fibres[np.unravel_index(chosen[part], fibres.shape[:-1])])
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
    return np.minimum(np.sqrt(energies / (typical + 3 * _LOSS)) / _COARSENESS, LARGEST_LEVEL / 2)


def budget_vectors(energies: Array, fibres: int) -> tuple[Array, float]:
    """The precision of each vector that repays its storage, and their cost in bits."""
    left = np.arange(len(energies), 0, -1)
    variances = energies / fibres
    rest = np.cumsum(variances[::-1])[::-1] / left
    precision = precision_of(energies, variances[np.arange(len(left)) + left // 2])
    costs = left * (0.5 * np.log2(1 + _BITS_PER_SQUARE * precision**2 / left) + _BITS_PER_ENTRY)

    def bits(variance: Array) -> Array:
        return np.asarray(fibres * 0.5 * np.log2(1 + variance / _LOSS))

    mixed = left * bits(rest)
    gains = mixed[:-1] - bits(variances[:-1]) - mixed[1:]
    count = int(np.argmax(np.cumsum(np.concatenate([[0], gains - costs[:-1]]))))
    return precision[:count], float(costs[:count].sum())


def round_to_reflectors(vectors: Array, precision: Array) -> Array:
    """Whole-numbered reflectors for sets of orthonormal vectors, (sets, count, length).

    Row j is vector j as the earlier reflections leave it, turned so that entry j is positive.
    """
    pending = vectors.astype(np.result_type(vectors, np.float64))
    reflectors = np.zeros_like(pending)
    for j in range(pending.shape[1]):
        vector, later = pending[:, j : j + 1, j:], pending[:, j + 1 :, j:]
        turn = np.sign(vector[:, :, :1]).conj() + (vector[:, :, :1] == 0)
        reflectors[:, j : j + 1, j:] = np.rint(vector * (turn * precision[:, j, None, None]))
        normal = mirrors(reflectors[:, j : j + 1, j:])
        later -= (later @ normal.conj().swapaxes(1, 2)) * (2 * normal)
    return reflectors


def learned_basis(gram: Array, fibres: int, step: float) -> Basis:
    energies, vectors = eigenbasis(gram)
    precision, _ = budget_vectors(energies / step**2, fibres)
    in_cosines = vectors[: len(precision)] @ cosine_matrix(len(gram)).T
    reflectors = round_to_reflectors(in_cosines[None], precision[None])[0].astype(np.int64)
    return Basis(Kind.LEARNED, len(gram), 0, len(reflectors), encode_integers(reflectors))
