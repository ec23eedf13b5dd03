"""The layout and tube transform of plain factors."""

from __future__ import annotations

import numpy as np

from tsvdcli.algebra.decompose import least_rank
from tsvdcli.algebra.slice_svd import squared_singular_values
from tsvdcli.algebra.transforms import tube_transform
from tsvdcli.arrays import Array, real_parts
from tsvdcli.bases.basis import LONGEST_MATRIX
from tsvdcli.bases.learned import axis_gram, eigenbasis
from tsvdcli.bases.wavelet import orthogonal_wavelet
from tsvdcli.errors import OptionError
from tsvdcli.layout import Layout, candidate_layouts, requested_layout
from tsvdcli.options import Options
from tsvdcli.packing.planner import default_basis
from tsvdcli.threads import thread_map

_TRIAL_VALUES = 1 << 20


def _to_unit_scale(values: Array) -> Array:
    wide = values.astype(np.complex128 if values.dtype.kind == "c" else np.float64)
    return np.asarray(wide / max(float(np.abs(wide).max()), 1e-300))


def resolve_transform(tensor: Array, transform: str | Array) -> str | Array:
    """The matrix that "wavelet" or "learned" means for this tensor; anything else as it is."""
    if not isinstance(transform, str) or transform not in ("wavelet", "learned"):
        return transform
    rows, _, length = tensor.shape
    if length > 4 * LONGEST_MATRIX:
        raise OptionError(f"tubes of {length} are too long for --transform {transform}; use dct")
    if length == 1:
        return np.eye(1)
    if transform == "wavelet":
        return orthogonal_wavelet(length, max(default_basis(length).levels, 1))
    sample = real_parts(_to_unit_scale(tensor[:: max(min(tensor.size >> 22, rows // 8), 1)]))
    fibres = sample.reshape(-1, length, 2 if tensor.dtype.kind == "c" else 1)
    return eigenbasis(axis_gram(fibres, sample.size))[1]


def _parameters(values: Array, layout: Layout, tol: float, transform: str) -> float:
    """How many numbers the factors would hold, judged from random rows and columns."""
    rows, columns, length = layout.tensor_shape
    area = max(_TRIAL_VALUES // length, 256)
    few_rows = min(rows, max(int((area / 2) ** 0.5), area // columns), 256)
    few_columns = min(columns, area // few_rows)
    rng = np.random.default_rng(0)
    picked_rows = rng.choice(rows, few_rows, replace=False)[:, None]
    places = np.unravel_index(picked_rows, layout.sizes(layout.rows))
    places += np.unravel_index(
        rng.choice(columns, few_columns, replace=False), layout.sizes(layout.columns)
    )
    sample = _to_unit_scale(values.transpose(layout.order)[places])
    named = "fft" if transform in ("auto", "fft") else "dct"
    tubes = tube_transform(named, length, sample.dtype.kind == "c")
    batches = tubes.batches(tubes.forward(sample, sample.dtype))
    energies = np.sum(
        [b.weight * squared_singular_values(b.slices, 1e-12).sum(0) for b in batches], 0
    )
    seen = least_rank(energies, tol**2 * energies.sum())
    # The nearer the sample comes to full rank, the more of the true rank it hides.
    rank = seen * (min(rows, columns) / len(energies)) ** (seen / len(energies))
    return float(rank * (rows + columns + rank) * length + (named == "dct") * length**2)


def choose_layout(values: Array, tol: float, options: Options) -> Layout:
    """--reshape if it is given, else the layout with the smallest factors in a trial."""
    if options.reshape:
        return requested_layout(values.shape, options.reshape)
    if options.target.rank and values.ndim == 3:
        return Layout(values.shape, (0,), (1,), (2,))
    layouts = candidate_layouts(values.shape)
    if len(layouts) == 1:
        return layouts[0]
    sizes = thread_map(lambda layout: _parameters(values, layout, tol, options.transform), layouts)
    good = (
        layout for layout, size in zip(layouts, sizes, strict=True) if size <= 1.02 * min(sizes)
    )
    return next(good)
