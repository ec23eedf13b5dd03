"""SPERR, SZ3 and ZFP, each searched for its smallest file within a bound."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from importlib import metadata
from typing import Any

import numpy as np

from benchmarks.corpus import Case, Corpus
from benchmarks.measuring import ERRORS, THREADS, norm

_MOST_RUNS = 9
_NEAR_ENOUGH = 0.993


@dataclass(frozen=True)
class Peer:
    """`encode` takes the volume, the target, and a setting in the data's units.

    The setting grows with the error. `decode` takes the file, and the volume for its shape.
    """

    package: str
    encode: Callable[[np.ndarray, str, float], Any]
    decode: Callable[[Any, np.ndarray], np.ndarray]
    first_setting_per_rmse: float
    powers_of_two: bool = False


# Each imports its own library alone, since a peer's memory is measured.
def _imagecodecs() -> Any:
    import imagecodecs

    return imagecodecs


def _sperr_encode(volume: np.ndarray, target: str, setting: float) -> bytes:
    level, mode = setting, "pwe"
    if target == "tol":
        level, mode = max(20 * math.log10(float(np.ptp(volume)) / setting), 0.1), "psnr"
    chunks = (256, 256, 256) if volume.ndim == 3 else None
    return _imagecodecs().sperr_encode(volume, level, mode, chunks=chunks, numthreads=THREADS)


def _sz3_encode(volume: np.ndarray, target: str, setting: float) -> np.ndarray:
    import pysz

    config = pysz.szConfig(volume.shape)
    config.errorBoundMode, config.absErrorBound = pysz.szErrorBoundMode.ABS, setting
    return pysz.sz.compress(volume, config)[0]


def _sz3_decode(data: np.ndarray, volume: np.ndarray) -> np.ndarray:
    import pysz

    return pysz.sz.decompress(data, volume.dtype.type, volume.shape)[0]


PEERS = {
    "SPERR": Peer(
        "imagecodecs",
        _sperr_encode,
        lambda data, _: _imagecodecs().sperr_decode(data, numthreads=THREADS),
        1.3,
    ),
    "SZ3": Peer("pysz", _sz3_encode, _sz3_decode, 2.5),
    "ZFP": Peer(
        "imagecodecs",
        lambda volume, _, setting: _imagecodecs().zfp_encode(volume, setting, mode="a"),
        lambda data, _: _imagecodecs().zfp_decode(data),
        25,
        powers_of_two=True,
    ),
}


def as_volume(array: np.ndarray) -> np.ndarray:
    """Peers take float32 in three axes at most: colour goes first, and leading axes merge."""
    if array.ndim > 3 and array.shape[-1] <= 4:
        array = np.moveaxis(array, -1, 0)
    shape = (-1, *array.shape[-2:]) if array.ndim > 3 else array.shape
    return np.ascontiguousarray(array, np.float32).reshape(shape)


def as_delivered(restored: np.ndarray, volume: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """A peer's values as a user would get them: integers are rounded and clipped, like ours."""
    restored = restored.reshape(volume.shape)
    if dtype.kind not in "iu":
        return restored
    return np.clip(np.rint(restored), volume.min(), volume.max())


def first_setting(peer: Peer, array: np.ndarray, target: str, bound: float) -> float:
    if target == "tol":
        return peer.first_setting_per_rmse * bound * norm(array) / math.sqrt(array.size)
    # Rounding to integers takes back an excess of less than a half.
    return math.floor(bound) + 0.499 if array.dtype.kind in "iu" else bound


def _search(peer: Peer, case: Case) -> float | None:
    array, bound = np.load(case.path), case.bound
    volume = as_volume(array)
    setting, low, high = first_setting(peer, array, case.target, bound), 0.0, math.inf
    sizes = {}
    for _ in range(_MOST_RUNS):
        data = peer.encode(volume, case.target, setting)
        restored = as_delivered(peer.decode(data, volume), volume, array.dtype)
        error = ERRORS[case.target](volume, restored)
        if error <= bound:
            low, sizes[setting] = setting, len(data)
        else:
            high = setting
        if _NEAR_ENOUGH * bound <= error <= bound or (peer.powers_of_two and high <= 2 * low):
            break
        if peer.powers_of_two:
            setting *= 2 if error <= bound else 0.5
            continue
        setting *= min(0.997 * bound / max(error, 1e-300), 2.0) ** 1.3
        if not low < setting < high:
            setting = math.sqrt(low * high)
    return min(sizes, key=sizes.__getitem__, default=None)


def find_setting(corpus: Corpus, name: str, case: Case) -> float | None:
    """The setting with the smallest file within the bound, if the search finds any."""
    peer = PEERS[name]
    codec = f"{name} {metadata.version(peer.package)}"
    return corpus.remembered(case, codec, lambda: _search(peer, case))
