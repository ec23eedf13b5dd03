"""The encoder's fit of context weights to a block."""

from __future__ import annotations

import numpy as np

from tsvdcli.bitstream.entropy.contexts import USES, WEIGHTS, stored_weights
from tsvdcli.core.arrays import Array, spans, spread
from tsvdcli.core.threads import thread_map
from tsvdcli.encoder import tuning
from tsvdcli.encoder.entropy.scans import sum_neighbourhoods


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

    places = np.stack(np.unravel_index(drawn[kept], values.shape), 1).astype(np.int64, order="C")
    found = np.zeros((len(places), 2, WEIGHTS))
    block = np.ascontiguousarray(values, None if values.dtype.kind == "f" else np.float32)
    thread_map(
        lambda part: sum_neighbourhoods(block, 1 / step, least, places[part], found[part]),
        spans(len(places), 1000),
    )
    used = stored_weights(values.shape)
    sums, counts = np.ascontiguousarray(found[:, :, used].transpose(1, 2, 0))

    fitted = 1 / USES[used]
    for _ in range(int(tuning.WEIGHT_ROUNDS * sampling**0.5)):
        total = fitted @ counts + 1e-9
        mean = fitted @ sums / total + tuning.LEAST_CONTEXT_MEAN
        shrink = importance / (total * (mean + 2))
        grow = shrink * sizes / mean
        up = sums @ grow + counts @ (shrink * mean)
        down = sums @ shrink + counts @ (grow * mean)
        fitted *= np.clip((up + 1e-9) / (down + 1e-9), 0.5, 2) ** tuning.WEIGHT_OVERSTEP
        fitted *= tuning.WEIGHT_TOTAL / (fitted @ USES[used])
    weights = np.zeros(WEIGHTS, np.int64)
    weights[used] = np.floor(fitted + 0.4)
    return weights
