"""The singular values of a tile's slices, from which its tubal rank follows."""

from __future__ import annotations

import numpy as np

from tsvdcli.algebra.decompose import decompose
from tsvdcli.algebra.slice_svd import squared_singular_values
from tsvdcli.algebra.transforms import Batch, batch_spans
from tsvdcli.arrays import Array
from tsvdcli.bases.basis import Basis, Kind
from tsvdcli.options import Method
from tsvdcli.threads import thread_map


def is_fourier(tube_bases: list[Basis]) -> bool:
    """Whether slices 1 and 2, 3 and 4, and so on are the halves of the paper's complex ones."""
    return [basis.kind for basis in tube_bases if basis.length > 1] == [Kind.FFT]


def _complex_pairs(slices: Array) -> Array:
    last = (len(slices) - 1) // 2 * 2
    return np.asarray(slices[1:last:2] + 1j * slices[2 : last + 1 : 2])


def slice_spectra(
    slices: Array, tube_bases: list[Basis], offset: float, resolution: float
) -> Array:
    """σ² of each slice (slices, rank), with the `offset` that was taken off the data put back."""
    lifts = np.full([basis.length for basis in tube_bases] or [1], offset)
    for axis, basis in enumerate(tube_bases):
        basis.apply(lifts, axis)
    lifts = lifts.reshape(-1, 1, 1)

    def spectrum(part: slice) -> Array:
        return squared_singular_values(slices[part], resolution, lifts[part])

    return np.concatenate(thread_map(spectrum, batch_spans(slices)))


def fourier_spectra(slices: Array, squares: Array, resolution: float) -> Array:
    """The sum over the paper's complex slices, given `slice_spectra` of their real halves."""
    pairs = _complex_pairs(slices)
    parts = thread_map(lambda pair: squared_singular_values(pair[None], resolution)[0], pairs)
    return np.asarray(sum(parts) + squares[0] + (squares[-1] if len(slices) % 2 == 0 else 0))


def truncate_fourier(slices: Array, rank: int, method: Method) -> None:
    """Cut the paper's complex slices to `rank` in place. Their halves then have twice that."""
    last = (len(slices) - 1) // 2 * 2
    for first in [0, *range(1, len(slices), 2)]:
        paired = 0 < first < last
        matrix = slices[first] + 1j * slices[first + 1] if paired else slices[first]
        [(U, s, Vh)], _ = decompose([Batch(matrix[None])], method, rank=rank)
        cut = (U[0] * s) @ Vh[0]
        slices[first] = cut.real
        if paired:
            slices[first + 1] = cut.imag
