"""SPERR, SZ3 and ZFP through imagecodecs, each searched to a relative error."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import imagecodecs
import numpy as np

from benchmarks.measuring import THREADS, relative_error

_MOST_RUNS = 9


@dataclass(frozen=True)
class Peer:
    """`encode` takes the volume and a setting that grows with the error, in the data's units."""

    name: str
    encode: Callable[[np.ndarray, float], bytes]
    decode: Callable[[bytes, np.ndarray], np.ndarray]
    first_setting_per_rmse: float


def _sperr(volume: np.ndarray, rmse: float) -> bytes:
    psnr = max(20 * math.log10(float(np.ptp(volume)) / rmse), 0.1)
    chunks = (256, 256, 256) if volume.ndim == 3 else None
    return imagecodecs.sperr_encode(volume, psnr, "psnr", chunks=chunks, numthreads=THREADS)


PEERS = {
    peer.name: peer
    for peer in (
        Peer(
            "SPERR", _sperr, lambda data, _: imagecodecs.sperr_decode(data, numthreads=THREADS), 1.3
        ),
        Peer(
            "SZ3",
            lambda volume, bound: imagecodecs.sz3_encode(volume, mode="abs", abs=bound),
            lambda data, like: imagecodecs.sz3_decode(data, like.shape, like.dtype),
            2.5,
        ),
        Peer(
            "ZFP",
            lambda volume, bound: imagecodecs.zfp_encode(volume, bound, mode="a"),
            lambda data, _: imagecodecs.zfp_decode(data),
            25,
        ),
    )
}


def as_volume(array: np.ndarray) -> np.ndarray:
    """Peers take float32 in three axes at most: colour goes first, and leading axes merge."""
    if array.ndim > 3 and array.shape[-1] <= 4:
        array = np.moveaxis(array, -1, 0)
    shape = (-1, *array.shape[-2:]) if array.ndim > 3 else array.shape
    return np.ascontiguousarray(array, np.float32).reshape(shape)


def restore(peer: Peer, data: bytes, volume: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """A peer's values as a user would get them: integers are rounded and clipped, like ours."""
    restored = peer.decode(data, volume).reshape(volume.shape)
    return (
        np.clip(np.rint(restored), volume.min(), volume.max()) if dtype.kind in "iu" else restored
    )


def find_setting(peer: Peer, array: np.ndarray, tol: float) -> tuple[float, int, float] | None:
    """The setting with the smallest file within `tol`, that file's size, and its error."""
    volume = as_volume(array)
    rms = math.sqrt(np.mean(np.square(volume, dtype=np.float64)))
    setting, low, high, best = peer.first_setting_per_rmse * tol * rms, 0.0, math.inf, None
    for _ in range(_MOST_RUNS):
        data = peer.encode(volume, setting)
        error = relative_error(volume, restore(peer, data, volume, array.dtype))
        if error <= tol:
            low = setting
            if best is None or len(data) < best[1]:
                best = setting, len(data), error
        else:
            high = setting
        if 0.993 * tol <= error <= tol or (peer.name == "ZFP" and high <= 2 * low):
            break
        if peer.name == "ZFP":  # its accuracy mode rounds the setting to a power of two
            setting *= 2 if error <= tol else 0.5
            continue
        setting *= min(0.997 * tol / max(error, 1e-300), 2.0) ** 1.3
        if not low < setting < high:
            setting = math.sqrt(low * high)
    return best
