"""X ≈ Q·B for a batch of slices, grown a block of columns at a time."""

from __future__ import annotations

import numpy as np

from tsvdcli.algebra.transforms import Batch, adjoint
from tsvdcli.arrays import Array, energy


def orth(slices: Array) -> Array:
    return np.asarray(np.linalg.qr(slices)[0])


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
        return product if self.explicit else product - self.Q @ (self.B @ right)

    def residual_adjoint_times(self, right: Array) -> Array:
        """(X − Q·B)ᴴ · right"""
        left = adjoint(right)
        product = left @ self.X
        return adjoint(product if self.explicit else product - (left @ self.Q) @ self.B)

    def orth_against_basis(self, block: Array) -> Array:
        """orth(block − Q·Qᴴ·block)"""
        if not self.Q.size:
            return block
        block = orth(block - self.Q @ (adjoint(self.Q) @ block))
        if np.abs(adjoint(self.Q) @ block).max() < 30 * np.finfo(block.dtype).eps:
            return block
        # The block was rank-deficient, so QR made up columns, and these may lie within Q.
        return orth(np.concatenate([self.Q, block], axis=2))[:, :, self.Q.shape[2] :]

    def append(self, Qi: Array) -> None:
        Bi = adjoint(Qi) @ self.X
        self.Q = np.concatenate([self.Q, Qi], axis=2)
        self.B = np.concatenate([self.B, Bi], axis=1)
        if self.explicit:
            self.X -= Qi @ Bi
            self.E = self.weight * energy(self.X)
        else:
            self.E -= self.weight * energy(Bi)
