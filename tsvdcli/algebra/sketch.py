"""X ≈ Q·B for a batch of slices, grown a block of columns at a time."""

from __future__ import annotations

import numpy as np

from tsvdcli.algebra.transforms import Batch
from tsvdcli.core.arrays import Array, adjoint, energy

_LEAST_SINE = 0.03
"""A column this far from the span of those before it keeps its digits in a Cholesky QR."""


def _householder(slices: Array) -> Array:
    return np.asarray(np.linalg.qr(slices)[0])


def orth(slices: Array) -> Array:
    """Nearly orthonormal columns with the same span: by a Cholesky QR where that is safe."""
    products = adjoint(slices) @ slices
    try:
        L = np.linalg.cholesky(products)
    except np.linalg.LinAlgError:
        return _householder(slices)
    if (L.diagonal(0, 1, 2).real ** 2 > _LEAST_SINE**2 * products.diagonal(0, 1, 2).real).all():
        return slices @ adjoint(np.linalg.inv(L))
    return _householder(slices)


class Sketch:
    """Q (k, I1, r) and B = Qᴴ·X (k, r, I2), with E, the weighted energy that they miss.

    E = ‖X‖² − ‖B‖² cancels once it nears the working precision. An `explicit` sketch
    therefore keeps the residual X − Q·B itself, as Algorithm 3 does.
    """

    def __init__(self, batch: Batch, explicit: bool) -> None:
        self.X = batch.slices.copy() if explicit else batch.slices
        self.weight = batch.weight
        self.explicit = explicit
        self.Q = self.X[:, :, :0]
        self.B = self.X[:, :0]
        self.E = self.weight * energy(self.X)

    def residual_times(self, right: Array) -> Array:
        """(X − Q·B) · right"""
        product: Array = self.X @ right
        if self.Q.size and not self.explicit:
            product -= self.Q @ (self.B @ right)
        return product

    def residual_adjoint_times(self, right: Array) -> Array:
        """(X − Q·B)ᴴ · right"""
        left = adjoint(right)
        product = left @ self.X
        if self.Q.size and not self.explicit:
            product -= (left @ self.Q) @ self.B
        return adjoint(product)

    def orth_against_basis(self, block: Array) -> Array:
        """orth(block − Q·Qᴴ·block), orthonormal to the working precision."""
        if self.Q.size:
            block = block - self.Q @ adjoint(adjoint(block) @ self.Q)
        block = orth(block)
        joined, rank = np.concatenate([self.Q, block], axis=2), self.Q.shape[2]
        cosines = adjoint(block) @ joined
        np.einsum("kii->ki", cosines[:, :, rank:])[:] -= 1
        if np.abs(cosines).max() < 30 * np.finfo(block.dtype).eps:
            return block
        # The block was rank-deficient, so QR made up columns, and these may lie within Q.
        return _householder(joined)[:, :, rank:]

    def append(self, Qi: Array) -> None:
        Bi = adjoint(Qi) @ self.X
        self.Q = np.concatenate([self.Q, Qi], axis=2)
        self.B = np.concatenate([self.B, Bi], axis=1)
        if self.explicit:
            self.X -= Qi @ Bi
            self.E = self.weight * energy(self.X)
        else:
            self.E -= self.weight * energy(Bi)
