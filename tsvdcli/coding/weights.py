"""The encoder's fit of context weights to a block."""

from __future__ import annotations

import numpy as np

from tsvdcli.arrays import Array
from tsvdcli.coding.contexts import IN_ROW, TAPS, USES, WEIGHTS, stored_weights
from tsvdcli.jit import kernel

_ROUNDS = 24
_TOTAL = 250


@kernel
def _neighbourhoods(
    values: Array, per_step: float, least: float, dims: Array, places: Array, out: Array
) -> None:
    """For each place: `out[0]` sums the magnitudes under each weight, `out[1]` counts them."""
    columns = dims[4]
    for sample in range(places.shape[0]):
        place = places[sample]
        for tap in range(-4, TAPS.shape[0]):
            row = 0
            inside = True
            for axis in range(4):
                index = place[axis] - (TAPS[tap, axis] if tap >= 0 else 0)
                inside &= 0 <= index < dims[axis]
                row = row * dims[axis] + index
            for side in range(-1, 2 if tap >= 0 else 0):
                if tap >= 0:
                    column, weight = place[4] + side, IN_ROW + 2 * TAPS[tap, 4] + abs(side)
                else:
                    column, weight = place[4] + tap, min(-tap - 1, 2)
                if inside:
                    out[1, sample, weight] += 1
                    if 0 <= column < columns:
                        size = abs(values[row, column]) * per_step
                        out[0, sample, weight] += size if size > least else 0


def fit_weights(values: Array, step: float, least: float) -> Array:
    """Weights under which neighbours best predict the magnitudes of a five-axis block.

    Magnitudes are in units of `step`, and those up to `least` count as zero. The fit is by
    maximum likelihood for geometric magnitudes, with multiplicative updates.
    """
    flat = values.reshape(-1)
    rng = np.random.default_rng(0)
    wanted = int(np.clip(flat.size // 200, 1500, 5000))
    # Most of a sparse block tells nothing, so zeros are thinned and weigh more in return.
    drawn = np.sort(rng.integers(0, flat.size, min(flat.size, 40 * wanted)))
    sizes = np.abs(flat[drawn]) / step
    large = sizes > least
    share = np.where(large, wanted / 2 / max(large.sum(), 1), wanted / max((~large).sum(), 1))
    kept = rng.random(drawn.size) < share
    importance = 1 / np.minimum(share[kept], 1)
    sizes = (sizes * large)[kept]

    places = np.column_stack(np.unravel_index(drawn[kept], values.shape))
    found = np.zeros((2, len(places), WEIGHTS), np.float32)
    rows = values.reshape(-1, values.shape[4])
    _neighbourhoods(rows, 1 / step, least, np.array(values.shape), places, found)
    sums, counts = found.astype(np.float64)

    weights = stored_weights(values.shape) / USES
    for _ in range(_ROUNDS):
        total = counts @ weights + 1e-9
        mean = sums @ weights / total + 0.02
        shrink = importance / (total * (mean + 2))
        grow = shrink * sizes / mean
        up = grow @ sums + (shrink * mean) @ counts
        down = shrink @ sums + (grow * mean) @ counts
        weights *= np.clip((up + 1e-9) / (down + 1e-9), 0.5, 2) ** 1.7
        weights *= _TOTAL / (weights @ USES)
    return np.floor(weights + 0.4).astype(np.int64)
