"""What one axis would cost under each basis, or split in two, judged on a few of its fibres."""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace

import numpy as np

from tsvdcli.bitstream.bases.basis import Basis, Kind
from tsvdcli.bitstream.bases.wavelet import most_levels
from tsvdcli.core.arrays import Array, energy
from tsvdcli.core.layout import Split
from tsvdcli.encoder import rates, trial_kernels, tuning
from tsvdcli.encoder.planning.learned import budget_vectors, eigenbasis


def leading_vectors(gram: Array, count: int) -> Array:
    """The first eigenvectors as rows, well enough for an estimate."""
    vectors = np.zeros((count, len(gram)))
    trial_kernels.leading_vectors(gram.astype(np.float64), vectors, np.empty(len(gram)))
    return vectors


@dataclass(frozen=True)
class Trial:
    """Fibres of one axis as columns, in steps, with no basis along that axis.

    The sum of their costs times their `weights` is a *share* of the tile's present `cost`.
    `count` is the number of all the axis's fibres.
    """

    fibres: Array
    weights: Array
    count: int
    cost: float
    sparsity: float

    def _share(self, coefficients: Array) -> float:
        return float(rates.costs(coefficients) @ self.weights)

    def _handicap(self, kind: Kind) -> float:
        return 1 + tuning.BASIS_HANDICAPS[kind] * self.sparsity

    @functools.cached_property
    def _cosines(self) -> Array:
        cosines = self.fibres.copy()
        Basis(Kind.DCT, len(cosines)).apply(cosines, 0)
        return cosines

    @functools.cached_property
    def shares(self) -> dict[Basis, float]:
        """Under each basis that needs no learning."""
        length, total, waves = len(self.fibres), self._share(self.fibres), self.fibres.copy()
        shares = {Basis(Kind.IDENTITY, length): total}
        shares[Basis(Kind.DCT, length)] = self._share(self._cosines)
        for levels in range(1, most_levels(length) - 1):
            before = total if levels == 1 else self._share(waves)
            Basis(Kind.WAVELET, len(waves), 1).apply(waves, 0)
            gain = before - self._share(waves)
            if gain < 0 and levels > 1:
                break
            shares[Basis(Kind.WAVELET, length, levels)] = total = total - gain
            waves = waves[: -(-len(waves) // 2)]
        return {basis: share * self._handicap(basis.kind) for basis, share in shares.items()}

    def price(self, bits: float) -> float:
        """The share that a learned basis of so many bits adds."""
        return tuning.BASIS_PRICE_FACTOR * (bits + tuning.BASIS_HEADER_BITS) / self.cost

    def learned_share(self, energies: Array, vectors: Array) -> tuple[float, bool]:
        """Under these eigenvectors, and whether any of them repays its storage."""
        precision, bits = budget_vectors(energies, self.count)
        share = self._share(vectors.astype(self.fibres.dtype) @ self.fibres)
        return self._handicap(Kind.LEARNED) * share + self.price(bits), bool(len(precision))

    def has_own_directions(self) -> bool:
        """Whether a few directions learned from half the fibres beat any few cosines elsewhere."""
        fibres = self._cosines / (np.sqrt(np.einsum("ij,ij->j", *[self._cosines] * 2)) + 1e-9)
        fitted, unseen = fibres[:, ::2].copy(), fibres[:, 1::2].copy()
        rank = min(tuning.SCREEN_RANK, fitted.shape[1] // 4)
        mixes = leading_vectors(fitted.T @ fitted, rank).astype(fibres.dtype)
        learned = energy(np.linalg.qr(fitted @ mixes.T)[0].T @ unseen)
        cosines = np.sort(np.einsum("ij,ij->i", unseen, unseen))[::-1]
        return bool(cosines.sum() - learned < tuning.SCREEN_GAIN * cosines[rank:].sum())

    def period(self) -> int | None:
        """The distance at which the changes along the axis repeat best, if they do repeat."""
        length, every = len(self.fibres), -(-len(self.weights) // tuning.FIBRES_FOR_A_PERIOD)
        longest = min(length // tuning.FEWEST_PERIODS, tuning.LONGEST_PERIOD)
        if longest < 3:
            return None
        changes = np.diff(self.fibres[:, ::every].T)
        changes -= changes.mean(axis=1, keepdims=True)
        size = 1 << (length + longest).bit_length()
        powers = np.square(np.abs(np.fft.rfft(changes, size)), dtype=np.float64)
        echoes = np.fft.irfft(1 / (powers.sum(axis=1) + 1e-30) @ powers)[: longest + 2]
        is_peak = (echoes[3:-1] > echoes[2:-2]) & (echoes[3:-1] > echoes[4:])
        best = 3 + int(np.argmax(echoes[3:-1] * is_peak))
        return best if is_peak[best - 3] and echoes[best] > tuning.LEAST_ECHO * echoes[0] else None

    def split_share(self, width: int) -> tuple[float, Basis]:
        """With a learned basis within stretches of `width`, and the best basis across them."""
        stretches = Split(0, len(self.fibres), width).apply(self.fibres)
        grams = (stretches * self.weights.astype(stretches.dtype)) @ stretches.swapaxes(1, 2)
        energies, vectors = eigenbasis(grams.sum(axis=0, dtype=np.float64) * self.cost)
        turned = (vectors.astype(stretches.dtype) @ stretches).reshape(len(stretches), -1)
        across = replace(self, fibres=turned, weights=np.tile(self.weights, width)).shares
        best = min(across, key=across.__getitem__)
        bits = budget_vectors(energies, self.count * len(stretches))[1]
        return across[best] + self.price(bits), best
