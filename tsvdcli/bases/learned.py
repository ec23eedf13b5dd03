"""A basis learned from the data: the leading eigenvectors of an axis's Gram matrix.

It is stored as Householder reflections of the DCT, one short integer vector each. However
coarsely those are rounded the basis is exactly orthogonal, and directions that are not
worth their bytes simply stay cosines.
"""

from __future__ import annotations

import numpy as np

from tsvdcli.arrays import CHUNK, Array, spans
from tsvdcli.threads import thread_map

_COARSENESS = 1.5


def cosine_matrix(length: int) -> Array:
    """The orthonormal DCT-II."""
    phases = np.outer(np.arange(length), 2 * np.arange(length) + 1) % (4 * length)
    matrix = np.cos(np.arange(4 * length) * (np.pi / (2 * length)))[phases] * np.sqrt(2 / length)
    matrix[0] /= np.sqrt(2)
    return np.asarray(matrix)


def axis_gram(array: Array, most_fibres: int) -> Array:
    """The Gram matrix of the middle axis of (outer, length, inner), from a spread of fibres."""
    outer, length, inner = array.shape
    share = min(most_fibres / (outer * inner), 1.0)
    rng = np.random.default_rng(0)
    if share < 1 and outer * share >= 64:
        array = array[np.sort(rng.choice(outer, int(outer * share), replace=False))]
    elif share < 1:
        array = array.take(np.sort(rng.choice(inner, int(inner * share) + 1, replace=False)), 2)
    return _gram(array) * (outer * inner * length / array.size)


def _gram(array: Array) -> Array:
    outer, length, inner = array.shape
    fibres = max(4 * CHUNK // length, 4 * length)

    def partial(piece: tuple[slice, slice]) -> Array:
        rows = array[piece[0], :, piece[1]].swapaxes(0, 1).reshape(length, -1)
        return np.asarray(rows @ rows.T, np.float64)

    pieces = [(a, b) for a in spans(outer, fibres // inner) for b in spans(inner, fibres)]
    return np.asarray(sum(thread_map(partial, pieces)))


def eigenbasis(gram: Array) -> tuple[Array, Array]:
    """The energies, largest first, and the eigenvectors as rows."""
    energies, vectors = np.linalg.eigh(gram)
    return np.maximum(energies[::-1], 0), vectors[:, ::-1].T


def budget_vectors(energies: Array, fibres: int, step: float) -> tuple[Array, float]:
    """The precision of each vector that repays its storage, and their cost in bits.

    A vector's error leaks its energy into later ones, where it matters once it exceeds
    what is there already or what the quantiser loses.
    """
    left = np.arange(len(energies), 0, -1)
    loss = 0.3 * step**2
    variances = energies / fibres
    rest = np.cumsum(variances[::-1])[::-1] / left
    typical = variances[np.arange(len(left)) + left // 2]
    precision = np.sqrt(energies / (typical + 3 * loss)) / _COARSENESS
    costs = left * (0.5 * np.log2(1 + 17 * precision**2 / left) + 0.1)

    def bits(variance: Array) -> Array:
        return np.asarray(fibres * 0.5 * np.log2(1 + variance / loss))

    mixed = left * bits(rest)
    gains = mixed[:-1] - bits(variances[:-1]) - mixed[1:]
    count = int(np.argmax(np.cumsum(np.concatenate([[0], gains - costs[:-1]]))))
    return np.minimum(precision[:count], 1 << 19), float(costs[:count].sum())


def _mirror(vectors: Array) -> Array:
    """Unit normals of the mirrors that send row j onto axis j. A row of zeros stays zero."""
    normals = vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1)
    lead = np.einsum("ii->i", normals[:, : len(normals)])
    lead += np.where(lead < 0, -1, 1) * vectors.any(axis=1)
    return np.asarray(normals / np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1))


def learn_reflectors(gram: Array, fibres: int, step: float) -> Array:
    """(count, length) integers; row j is eigenvector j as seen after the earlier reflections."""
    energies, vectors = eigenbasis(gram)
    precision, _ = budget_vectors(energies, fibres, step)
    pending = vectors[: len(precision)] @ cosine_matrix(len(gram)).T
    reflectors = np.zeros(pending.shape, np.int64)
    for j, scale in enumerate(precision):
        reflectors[j, j:] = np.rint(pending[j, j:] * scale)
        normal = _mirror(reflectors[j : j + 1, j:].astype(np.float64))[0]
        pending[j + 1 :, j:] -= np.outer(pending[j + 1 :, j:] @ normal, 2 * normal)
    return reflectors


def learned_matrix(reflectors: Array) -> Array:
    """The DCT followed by every reflection in turn, multiplied out in compact WY form."""
    cosines = cosine_matrix(reflectors.shape[1])
    normals = _mirror(np.triu(reflectors).astype(np.float64))
    coupling = np.tril(normals @ normals.T, -1) + 0.5 * np.eye(len(normals))
    return np.asarray(cosines - normals.T @ np.linalg.solve(coupling, normals @ cosines))
