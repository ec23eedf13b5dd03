"""The encoder's fit of context weights to a block."""

from __future__ import annotations

import numpy as np

from tsvdcli.arrays import Array, spans, spread
from tsvdcli.bitstream.entropy.contexts import IN_ROW, PARENTS, TAPS, USES, WEIGHTS, stored_weights
from tsvdcli.jit import kernel
from tsvdcli.threads import thread_map

_ROUNDS = 14
_TOTAL = 250
"""The sum of the weights, which leaves whole numbers fine enough."""
_OVERSTEP = 1.7
"""Each round's correction is raised to this power. Larger ones oscillate on images."""
_LEAST_MEAN = 0.0005


@kernel
def _neighbourhoods(
    values: Array, per_step: float, least: float, dims: Array, places: Array, out: Array
) -> None:
    """For each place and weight, add up the magnitudes under it in `out`, and count them."""
    columns = dims[4]
    for sample in range(places.shape[0]):
        place = places[sample]
        for tap in range(-5, TAPS.shape[0]):  # first the row's own parent and its last four values
            row = 0
            inside = True
            for axis in range(4):
                back = TAPS[tap, axis] if tap >= 0 else 0
                if back and tap >= TAPS.shape[0] - PARENTS:
                    back = max((place[axis] + 1) >> 1, 1)
                inside &= 0 <= place[axis] - back < dims[axis]
                row = row * dims[axis] + place[axis] - back
            for side in range(-1, 2 if tap >= 0 else 0):
                if tap >= 0:
                    column, weight = place[4] + side, IN_ROW + 2 * TAPS[tap, 4] + abs(side)
                elif tap == -5:
                    column, weight = (place[4] >> 1) - (place[4] == 0), WEIGHTS - 1
                else:
                    column, weight = place[4] + tap, min(-tap - 1, 2)
                if inside:
                    out[sample, 1, weight] += 1
                    if 0 <= column < columns:
                        size = abs(values[row, column]) * per_step
                        out[sample, 0, weight] += size if size > least else 0


def fit_weights(values: Array, drawn: Array, step: float, least: float, sampling: float) -> Array:
    """Weights under which neighbours best predict the magnitudes of a five-axis block.

    `drawn` are flat indices to choose from. Magnitudes are in units of `step`, and those up
    to `least` count as zero. The fit is by maximum likelihood for geometric magnitudes.
    """
    wanted = int(sampling * np.clip(values.size // 1000, 1000, 8000))
    # Most of a sparse block tells nothing, so zeros are thinned and weigh more in return.
    sizes = np.abs(values.reshape(-1)[drawn]) / step
    large, small = np.flatnonzero(sizes > least), np.flatnonzero(sizes <= least)
    groups = [
        (g, min(len(g), count)) for g, count in ((large, wanted // 2), (small, wanted)) if len(g)
    ]
    kept = np.concatenate([group[spread(len(group), count)] for group, count in groups])
    importance = np.concatenate([np.full(count, len(group) / count) for group, count in groups])
    sizes = np.where(sizes[kept] > least, sizes[kept], 0)

    places = np.column_stack(np.unravel_index(drawn[kept], values.shape))
    found = np.zeros((len(places), 2, WEIGHTS))
    rows = values.reshape(-1, values.shape[4])
    rows = rows if rows.dtype.kind == "f" else rows.astype(np.float32)  # one kernel serves both
    dims = np.array(values.shape)
    thread_map(
        lambda part: _neighbourhoods(rows, 1 / step, float(least), dims, places[part], found[part]),
        spans(len(places), 1000),
    )
    used = stored_weights(values.shape)
    sums, counts = np.ascontiguousarray(found[:, :, used].transpose(1, 2, 0))

    fitted = 1 / USES[used]
    for _ in range(int(_ROUNDS * sampling**0.5)):
        total = fitted @ counts + 1e-9
        mean = fitted @ sums / total + _LEAST_MEAN
        shrink = importance / (total * (mean + 2))
        grow = shrink * sizes / mean
        up = sums @ grow + counts @ (shrink * mean)
        down = sums @ shrink + counts @ (grow * mean)
        fitted *= np.clip((up + 1e-9) / (down + 1e-9), 0.5, 2) ** _OVERSTEP
        fitted *= _TOTAL / (fitted @ USES[used])
    weights = np.zeros(WEIGHTS, np.int64)
    weights[used] = np.floor(fitted + 0.4)
    return weights
