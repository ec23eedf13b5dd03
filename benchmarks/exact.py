"""`--tol 0` beside the lossless compressors."""

from __future__ import annotations

import functools
import lzma
from collections.abc import Callable

import imagecodecs
import numpy as np
import pcodec

import tsvdcli
from benchmarks.corpus import Corpus
from benchmarks.measuring import THREADS, geometric_mean, table, timed

_CODECS: dict[str, Callable[[np.ndarray], bytes]] = {
    "tsvd": functools.partial(tsvdcli.compress, tol=0, threads=THREADS),
    "xz": lambda array: lzma.compress(array.tobytes(), preset=6),
    "zstd": lambda array: imagecodecs.zstd_encode(array.tobytes(), level=9),
    "pcodec": lambda array: pcodec.standalone.simple_compress(
        array.ravel().astype("u2" if array.itemsize == 1 else array.dtype), pcodec.ChunkConfig()
    ),
}


def _measured(codec: Callable[[np.ndarray], bytes], array: np.ndarray) -> tuple[bytes, float]:
    results = []
    seconds = timed(lambda: results.append(codec(array)))
    return results[0], seconds


def exact(corpus: Corpus) -> str:
    rows, floats = [], []
    _CODECS["tsvd"](np.ones((8, 8, 8)).cumsum(0))  # so that no import is timed
    for path in (*corpus.paths, *corpus.held_out):
        array = np.load(path)
        ours, xz, zstd, pco = found = [_measured(codec, array) for codec in _CODECS.values()]
        if tsvdcli.decompress(ours[0]).tobytes() != array.tobytes():
            raise AssertionError(f"{path.stem} does not come back exactly")
        sizes = [f"{len(data):,}" for data, _ in found]
        rows.append([f"`{path.stem}`", array.dtype, *sizes, f"{ours[1]:.2f}", f"{xz[1]:.2f}"])
        if array.dtype.kind == "f":
            floats.append([len(ours[0]) / len(data) for data, _ in (xz, zstd, pco)])
    header = ["Array", "Type", "`tsvd`", "xz -6", "zstd -9", "pcodec", "Our seconds", "xz's"]
    if not floats:
        return table(header, rows)
    over_xz, over_zstd, over_pcodec = zip(*floats, strict=True)
    return table(header, rows) + (
        f"\n\nOn the float arrays, in the geometric mean, `tsvd` takes "
        f"{geometric_mean(over_pcodec):.2f} of pcodec's bytes, {geometric_mean(over_zstd):.2f} of "
        f"zstd's and {geometric_mean(over_xz):.2f} of xz's. Its worst case is {max(over_xz):.2f} "
        "of xz's."
    )
