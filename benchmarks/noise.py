"""`--noise 0.5` on arrays with added noise, beside square-root rounding with zstd, and SZ3."""

from __future__ import annotations

import math
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import imagecodecs
import numpy as np

import tsvdcli
from benchmarks.commands import tsvd_report
from benchmarks.corpus import Corpus
from benchmarks.measuring import geometric_mean, table
from benchmarks.peers import PEERS, as_volume

_SHARE = 0.5
_MOST_VALUES = 1 << 21
_DEVIATIONS = (0.1, 0.5)
_RATES = 0.2, 600.0
_CAMERAS = {"counts": (1.0, 0.0, 0.0), "camera": (2.2, 100.0, 3.3)}
"""The gain, the offset and the read noise."""
_FEWEST_IN_DECADE = 1000
_SEARCH_RUNS = 5


@dataclass(frozen=True)
class _Noisy:
    """`values` have noise whose variance is `at_zero` + `gain` · their `clean` value.

    The error over that noise is judged in each of the `groups`, and is that of the worst.
    """

    values: np.ndarray
    clean: np.ndarray
    gain: float
    at_zero: float
    groups: list[np.ndarray]

    def error_over_noise(self, restored: np.ndarray) -> float:
        squares = np.square(restored - self.values.astype(np.float64))
        variances = self.at_zero + self.gain * self.clean
        return max(math.sqrt(squares[at].sum() / variances[at].sum()) for at in self.groups)

    def stabilised(self) -> np.ndarray:
        """The generalised Anscombe transform, under the true noise."""
        if not self.gain:
            return self.values / math.sqrt(self.at_zero)
        variances = self.at_zero + self.gain * (self.values + 3 / 8 * self.gain)
        return 2 / self.gain * np.sqrt(variances.clip(0))

    def delivered(self, stabilised: np.ndarray) -> np.ndarray:
        if not self.gain:
            return stabilised * math.sqrt(self.at_zero)
        variances = np.square(stabilised * self.gain / 2)
        return np.rint((variances - self.at_zero) / self.gain - 3 / 8 * self.gain).clip(0)


def _rounded(noisy: _Noisy, step: float) -> tuple[int, np.ndarray]:
    """The smallest of zstd on the levels, and on their differences along each axis."""
    levels = np.rint(noisy.stabilised() / step).astype(np.int64)
    forms = [levels, *(np.diff(levels, axis=a, prepend=levels.min()) for a in range(levels.ndim))]
    narrow = ((form - form.min()).astype(np.min_scalar_type(np.ptp(form))) for form in forms)
    size = min(len(imagecodecs.zstd_encode(form.tobytes(), level=9)) for form in narrow)
    return size, noisy.delivered(levels * step)


def _sz3(noisy: _Noisy, step: float) -> tuple[int, np.ndarray]:
    volume = as_volume(noisy.stabilised())
    data = PEERS["SZ3"].encode(volume, "max_error", step / 2)
    return len(data), noisy.delivered(PEERS["SZ3"].decode(data, volume).astype(np.float64))


def _size_at(
    codec: Callable[[_Noisy, float], tuple[int, np.ndarray]], noisy: _Noisy, error: float
) -> float:
    """The size of the run that comes nearest to an error over noise, moved to that very error."""
    step, runs = error * math.sqrt(12), []
    for _ in range(_SEARCH_RUNS):
        size, restored = codec(noisy, step)
        reached = noisy.error_over_noise(restored)
        runs.append((abs(math.log(reached / error)), reached, size))
        if runs[-1][0] < 0.005:
            break
        step *= error / reached
    _, reached, size = min(runs)
    return size + math.log2(reached / error) * noisy.values.size / 8


def _ours(corpus: Corpus, noisy: _Noisy) -> tuple[dict, np.ndarray]:
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder, "noisy.npy"), noisy.values)
        report = tsvd_report(corpus, "compress", path, "--noise", str(_SHARE))
        return report, tsvdcli.decompress(Path(report["output"]).read_bytes())


def _clean_arrays(corpus: Corpus) -> Iterator[tuple[str, np.ndarray]]:
    """The middle of each, along the first of three axes."""
    for path in corpus.paths:
        volume = as_volume(np.load(path))
        count = min(max(_MOST_VALUES // volume[0].size, 1), len(volume))
        yield path.stem, volume[(len(volume) - count) // 2 :][:count].astype(np.float64)


def _beside_peers(noisy: _Noisy, size: int, error: float, ratios: list[list[float]]) -> list[str]:
    ratios.append([size / _size_at(codec, noisy, error) for codec in (_rounded, _sz3)])
    return [f"{size:,}", *(f"{ratio:.2f}" for ratio in ratios[-1])]


def _summary(ratios: list[list[float]]) -> str:
    rounding, sz3 = map(geometric_mean, zip(*ratios, strict=True))
    return (
        f"\n\nIn the geometric mean, `tsvd` takes {rounding:.2f} of the bytes of rounding with "
        f"zstd, and {sz3:.2f} of SZ3's."
    )


def _gaussian(corpus: Corpus) -> str:
    rows, ratios = [], []
    for name, clean in _clean_arrays(corpus):
        for share in _DEVIATIONS:
            sigma = share * clean.std()
            values = np.random.default_rng(0).normal(clean, sigma).astype(np.float32)
            noisy = _Noisy(values, clean, 0.0, sigma**2, [np.ones(clean.shape, bool)])
            report, restored = _ours(corpus, noisy)
            error = noisy.error_over_noise(restored)
            figures = f"{report['noise']['sigma'] / sigma:.3f}", f"{error:.3f}"
            peers = _beside_peers(noisy, report["output_bytes"], error, ratios)
            rows.append([f"`{name}`", share, *figures, *peers])
    header = ["Array", "Noise added", "Found over added", "Error over added", "Bytes"]
    return table([*header, "Over rounding's", "Over SZ3's"], rows) + _summary(ratios)


def _photons(corpus: Corpus) -> str:
    rows, ratios = [], []
    for name, clean in _clean_arrays(corpus):
        rates = _RATES[0] * (_RATES[1] / _RATES[0]) ** ((clean - clean.min()) / np.ptp(clean))
        decades = ((low <= rates) & (rates < 10 * low) for low in (1, 10, 100))
        groups = [at for at in decades if np.count_nonzero(at) >= _FEWEST_IN_DECADE]
        for kind, (gain, offset, read) in _CAMERAS.items():
            rng = np.random.default_rng(0)
            values = np.rint(rng.normal(gain * rng.poisson(rates) + offset, read)).astype(np.uint16)
            noisy = _Noisy(values, gain * rates + offset, gain, read**2 - gain * offset, groups)
            report, restored = _ours(corpus, noisy)
            error, size = noisy.error_over_noise(restored), report["output_bytes"]
            moves = (
                (restored[at] - offset).sum() / (values[at] - offset).sum() - 1 for at in groups
            )
            figures = [
                f"{report['noise']['gain'] / gain:.2f}",
                f"{error:.3f}",
                f"{max(moves, key=abs):+.2%}",
                f"{size / len(tsvdcli.compress(values, 0)):.2f}",
            ]
            rows.append([f"`{name}`", kind, *figures, *_beside_peers(noisy, size, error, ratios)])
    header = ["Array", "As", "Gain over true", "Error over noise", "Total", "Over exact", "Bytes"]
    return table([*header, "Over rounding's", "Over SZ3's"], rows) + _summary(ratios)


def noise(corpus: Corpus) -> dict[str, str]:
    return {"noise": _gaussian(corpus), "noise-photons": _photons(corpus)}
