"""Moves the coefficients against the error that their last rounding left in the user's values.

Rounding each one to its nearest level is best only under orthogonal bases, with no filter,
clipping or gaps. A step down the gradient of the real error allows for all four.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from tsvdcli.bitstream.bases.basis import LONGEST_MATRIX, Basis, Kind
from tsvdcli.bitstream.bases.matrices import apply_matrix
from tsvdcli.bitstream.body import Body
from tsvdcli.bitstream.entropy.rows import Rows
from tsvdcli.core.arrays import Array, around_axis
from tsvdcli.encoder import tuning
from tsvdcli.encoder.field import Field
from tsvdcli.encoder.transform.coefficients import Coefficients, row_peaks


def _apply_adjoint(basis: Basis, array: Array, axis: int) -> None:
    """The transpose of the inverse, which for an orthogonal basis is the basis itself."""
    if basis.kind == Kind.WAVELET and basis.length <= 2 * LONGEST_MATRIX:
        inverse = np.eye(basis.length, dtype=array.dtype)
        basis.apply(inverse, 0, inverse=True)
        apply_matrix(around_axis(array, axis), inverse.T)
    else:
        basis.apply(array, axis)


def feed_back(made: Coefficients, body: Body, levels: Rows, field: Field) -> None:
    """`body` has its filter, and decodes to `levels`."""
    work = body.coefficients(levels)
    made.block += tuning.FEEDBACK_PULL * (work.reshape(made.block.shape) - made.block)
    replace(body, gains=b"").finish(body.synthesise(work))
    missing = field.load(body.order)
    missing -= np.clip(work, *field.range, out=work)
    del work
    if field.gaps is not None:
        missing[field.gaps.transpose(body.order)] = 0
    for place, axis in enumerate(body.order):
        _apply_adjoint(body.header.bases[axis], missing, place)
    if made.left:
        made.left.take_out(missing)
    made.block += tuning.FEEDBACK_PULL * missing.reshape(made.block.shape)
    made.peaks = row_peaks(made.block)
