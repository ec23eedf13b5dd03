"""`tsvd complete` against tensor nuclear norm completion and linear interpolation."""

from __future__ import annotations

import functools
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import scipy.fft
import scipy.ndimage

import tsvdcli
from benchmarks.corpus import Corpus
from benchmarks.measuring import THREADS, geometric_mean, table
from benchmarks.plots import plot_frames

_PARTS = {
    "era5": (np.s_[:192], 0),
    "pines": (np.s_[:96, :96, 40:88], 2),
    "vorticity": (np.s_[:, :96, :96], 0),
}
"""The part of each array that is used, and the axis along which its frames lie."""

_WEATHER = "weather sensors, outages"
_SENSORS = (
    "ghi", "dni", "dhi", "TotCld (tenths)", "temp_air", "temp_dew", "relative_humidity",
    "pressure", "wind_speed", "Hvis (m)", "precipitable_water",
)  # fmt: skip


def weather() -> np.ndarray:
    """Day × hour × sensor: NREL's typical year (TMY3) at Greensboro, as pvlib ships it."""
    import pvlib

    readings, _ = pvlib.iotools.read_tmy3(Path(pvlib.__file__).parent / "data" / "723170TYA.CSV")
    return readings[list(_SENSORS)].to_numpy(np.float32).reshape(-1, 24, len(_SENSORS))


def outages(shape: tuple[int, ...]) -> np.ndarray:
    """Gaps over a tenth of each sensor's days, and over a tenth of its hours."""
    rng, (days, _, sensors) = np.random.default_rng(0), shape
    return (rng.random((days, 1, sensors)) < 0.1) | (rng.random(shape) < 0.1)


def scattered(shape: tuple[int, ...]) -> np.ndarray:
    """Gaps that leave a fifth of the values known."""
    return np.random.default_rng(0).random(shape) >= 0.2


def clouds(shape: tuple[int, ...]) -> np.ndarray:
    """Gaps over the highest 40% of a smooth random field, drawn anew for each frame."""
    noise = np.random.default_rng(0).standard_normal(shape)
    field = scipy.ndimage.gaussian_filter(noise, (0, *[min(shape[1:]) / 12] * 2))
    return field > np.quantile(field, 0.6, axis=(1, 2), keepdims=True)


def nuclear_norm(values: np.ndarray, tube_axis: int) -> np.ndarray:
    """The tensor of least tensor nuclear norm that has the known values, by ADMM.

    This is the method of Zhang, Ely, Aeron, Hao and Kilmer (2014). To give it its best chance,
    the values come standardised, half of the FFT slices are left out by symmetry, and it stops as
    soon as a round changes little.
    """
    M = np.moveaxis(values, tube_axis, 0).astype(np.float32)
    known = ~np.isnan(M)
    Z, dual = np.nan_to_num(M), np.zeros_like(M)
    threshold = float(np.linalg.norm(Z)) / 4
    for _ in range(500):
        U, s, Vh = np.linalg.svd(scipy.fft.rfft(Z - dual, axis=0), full_matrices=False)
        X = scipy.fft.irfft(U * np.maximum(s - threshold, 0)[:, None] @ Vh, len(M), axis=0)
        before, Z = Z, np.where(known, M, X + dual)
        dual = (dual + X - Z) / 1.1
        threshold /= 1.1
        if max(np.linalg.norm(Z - before), np.linalg.norm(X - Z)) < 1e-3 * np.linalg.norm(Z):
            break
    return np.moveaxis(Z, 0, tube_axis)


def interpolated(values: np.ndarray, axis: int) -> np.ndarray:
    """Linear interpolation along an axis. A line with no known value gets the array's mean."""
    mean, places = np.nanmean(values), np.arange(values.shape[axis])

    def along(line: np.ndarray) -> np.ndarray:
        known = ~np.isnan(line)
        return np.interp(places, places[known], line[known]) if known.any() else places * 0 + mean

    return np.apply_along_axis(along, axis, values)


def cases(corpus: Corpus) -> Iterator[tuple[str, np.ndarray, np.ndarray, int]]:
    """A name, the true values, the same with gaps, and the axis of the frames."""
    parts = {name: (corpus.load(name), *how) for name, how in _PARTS.items()}
    if not corpus.full:
        parts = {"pines_crop": (corpus.load("pines_crop"), np.s_[:, :, :24], 2)}
    for name, (array, part, axis) in parts.items():
        if array is None:
            continue
        truth = array[part].astype(np.float32)
        for pattern in (scattered, clouds):
            gaps = np.moveaxis(pattern(np.moveaxis(truth, axis, 0).shape), 0, axis)
            yield f"`{name}`, {pattern.__name__}", truth, np.where(gaps, np.nan, truth), axis
    truth = weather()
    yield _WEATHER, truth, np.where(outages(truth.shape), np.nan, truth), 0


def _row(
    truth: np.ndarray, given: np.ndarray, frame_axis: int, within: tuple[int, ...] | None
) -> list[float]:
    """All three are scored on the values that tsvd fills. Each peer has its best axis.

    The peers get values that are standardised `within` these axes, as their users would do.
    """
    mean, deviation = np.nanmean(given, within), np.nanstd(given, within)
    start = time.perf_counter()
    ours, report = tsvdcli.complete(given, frame_axis=frame_axis, threads=THREADS, with_report=True)
    seconds, filled = time.perf_counter() - start, np.isnan(given) & ~np.isnan(ours)

    def rmse(result: np.ndarray) -> float:
        return float(np.sqrt(np.mean(np.square(result - truth, dtype=np.float64)[filled])))

    def measured(method: Callable[..., np.ndarray], axis: int) -> tuple[float, float]:
        start = time.perf_counter()
        return rmse(
            method((given - mean) / deviation, axis) * deviation + mean
        ), time.perf_counter() - start

    nuclear, linear = (
        min(map(functools.partial(measured, method), range(3)))
        for method in (nuclear_norm, interpolated)
    )
    return [rmse(ours), report["estimated_rmse"], nuclear[0], linear[0], seconds, nuclear[1]]


def _draw(truth: np.ndarray, given: np.ndarray, frame_axis: int, path: Path) -> None:
    arrays = given, tsvdcli.complete(given, frame_axis=frame_axis), truth
    frames = [np.moveaxis(array, frame_axis, 0)[truth.shape[frame_axis] // 2] for array in arrays]
    plot_frames(dict(zip(("Given", "Filled", "True"), frames, strict=True)), path)


def _by_sensor(truth: np.ndarray, given: np.ndarray, frame_axis: int) -> str:
    """The RMSE is that of the sensor with the largest numbers, so this looks at each by itself."""
    ours = tsvdcli.complete(given, frame_axis=frame_axis)
    errors, of_means = (
        np.sqrt(np.mean(np.square(result - truth), (0, 1), where=np.isnan(given)))
        for result in (ours, np.nanmean(given, (0, 1)))
    )
    shares = errors / of_means
    return (
        f" The {len(shares)} sensors have from {shares.min():.2f} to {shares.max():.2f} of the "
        "RMSE that filling each with its own mean would give."
    )


def completion(corpus: Corpus) -> str:
    rows, ratios, sensors = [], [], ""
    for number, (name, *case) in enumerate(cases(corpus)):
        if number == 1:  # the first with clouds
            _draw(*case, corpus.out / "images" / "completion.png")
        within = None
        if name == _WEATHER:
            within, sensors = (0, 1), _by_sensor(*case)
        ours, estimate, nuclear, linear, seconds, its_seconds = _row(*case, within)
        ratios.append((ours / nuclear, ours / linear, seconds / its_seconds))
        errors = (f"{error:.3g}" for error in (ours, estimate, nuclear, linear))
        rows.append([name, *errors, f"{seconds:.1f}", f"{its_seconds:.1f}"])
    nuclear, linear, seconds = map(geometric_mean, zip(*ratios, strict=True))
    header = ["Array and gaps", "RMSE of `tsvd`", "Its estimate", "Nuclear norm", "Linear"]
    return table([*header, "Seconds of `tsvd`", "Seconds of nuclear norm"], rows) + (
        f"\n\nIn the geometric mean, `tsvd` has {nuclear:.2f} of the RMSE of nuclear norm "
        f"completion, in {seconds:.2f} of its time, and {linear:.2f} of the RMSE of interpolation."
        + sensors
    )
