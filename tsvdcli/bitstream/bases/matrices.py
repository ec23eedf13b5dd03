"""Bases that are applied as matrices: cosines, and products of Householder reflections.

A reflection is stored as one short integer vector. However coarsely that is rounded, the product
is exactly orthogonal, and directions that are not worth their bytes stay as they were.
"""

from __future__ import annotations

import functools

import numpy as np

from tsvdcli.core.arrays import CHUNK, Array, adjoint, spans
from tsvdcli.core.threads import thread_map

_WORTH_CROPPING = 48
"""From this length on, finding the zeros at the end of fibres costs less than multiplying them."""


@functools.lru_cache(maxsize=8)
def cosine_matrix(length: int) -> Array:
    """The orthonormal DCT-II."""
    phases = np.outer(np.arange(length), 2 * np.arange(length) + 1) % (4 * length)
    matrix = np.cos(np.arange(4 * length) * (np.pi / (2 * length)))[phases] * np.sqrt(2 / length)
    matrix[0] /= np.sqrt(2)
    return np.asarray(matrix)


def _unit(vectors: Array) -> Array:
    """Vectors that are zero, or at least 1 long, divided by their length."""
    return np.asarray(vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1))


def mirrors(reflectors: Array) -> Array:
    """Unit normals of the mirrors that send vector j of (..., count, length) onto axis j.

    The first j entries of vector j do not count, and a vector of zeros gives zeros.
    """
    normals = _unit(np.triu(reflectors))
    lead = np.einsum("...ii->...i", normals[..., : normals.shape[-2]])
    lead += np.where(lead == 0, normals.any(axis=-1), np.sign(lead))
    return _unit(normals)


def compact_form(normals: Array) -> tuple[Array, Array]:
    """A and U such that the reflections, first to last, turn X into X − A·U·X."""
    U = normals.conj()
    coupling = np.tril(U @ adjoint(U), -1) + 0.5 * np.eye(U.shape[-2])
    return adjoint(np.linalg.solve(adjoint(coupling), U)), U


def reflected_cosines(reflectors: Array) -> Array:
    """The matrix of a learned basis: the DCT, and then every reflection in turn."""
    A, U = compact_form(mirrors(reflectors.astype(np.float64)))
    cosines = cosine_matrix(reflectors.shape[1])
    return np.asarray(cosines - A @ (U @ cosines))


def fibre_pieces(view: Array, width: int) -> list[tuple[slice, slice, slice]]:
    """Regions of about `width` fibres each that cover an (outer, length, inner) array."""
    outer, _, inner = view.shape
    return [(a, slice(None), b) for a in spans(outer, width // inner) for b in spans(inner, width)]


def apply_matrix(view: Array, matrix: Array, sparse: bool = False) -> None:
    """Multiply the middle axis of (outer, length, inner) in place. Fibres may end in zeros."""
    matrix, length = matrix.astype(view.dtype, copy=False), view.shape[1]

    def multiply(at: tuple[slice, ...]) -> None:
        fibres, used = view[at], length
        if sparse and length >= _WORTH_CROPPING:
            used = len(np.trim_zeros((fibres != 0).any(axis=0).any(axis=1), "b"))
        if used and view.shape[2] == 1:
            fibres[:, :, 0] = fibres[:, :used, 0] @ matrix[:, :used].T
        elif used:
            fibres[:] = matrix[:, :used] @ fibres[:, :used]

    thread_map(multiply, fibre_pieces(view, max(CHUNK // length, 512)))
