"""Writes byte labels, after choosing the earlier plane that they repeat best."""

from __future__ import annotations

import numpy as np

from tsvdcli.bitstream.entropy import rangecoder
from tsvdcli.bitstream.entropy.blocks import five_axes
from tsvdcli.bitstream.entropy.label_kernels import code_planes
from tsvdcli.bitstream.entropy.labels import bordered
from tsvdcli.bitstream.wire import Writer
from tsvdcli.core.arrays import Array


def encode_labels(labels: Array) -> bytes:
    """Code integers from 0 to 255 exactly."""
    planes, inside = bordered(labels.shape)
    inside[:] = labels.reshape(inside.shape)
    _, second, third, _, _ = five_axes(labels.shape)
    glimpse = inside[:, :: max(inside.shape[1] // 8, 1)]
    lags = [lag for lag in (1, third, second * third) if lag < len(inside)] or [1]
    lag = min(
        lags, key=lambda k: np.count_nonzero(glimpse[k:] != glimpse[:-k]) / max(len(inside) - k, 1)
    )
    words = np.empty(6 * labels.size + 16, np.uint32)
    written = code_planes(words, True, planes, lag)
    return Writer().count(lag).raw(rangecoder.to_bytes(words[:written])).finish()
