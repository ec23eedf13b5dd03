"""The arrays to run on, and where the results go."""

from __future__ import annotations

import csv
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import scipy.fft

ROOT = Path(__file__).resolve().parent.parent
_USUAL_TOLERANCES = (0.05, 0.01)


@dataclass(frozen=True)
class Case:
    path: Path
    tol: float
    tthresh_bytes: int | None = None

    def __str__(self) -> str:
        return f"{self.path.stem} {self.tol:g}"


@dataclass(frozen=True)
class Corpus:
    """`full` is false for the quick run on generated data, which keeps its sizes small."""

    paths: list[Path]
    out: Path
    full: bool

    def cases(self) -> list[Case]:
        """The tolerances of cases.csv for the arrays that it names, and usual ones for others."""
        named = {path.stem: path for path in self.paths}
        with (ROOT / "benchmarks" / "cases.csv").open() as file:
            listed = [
                Case(named[row["array"]], float(row["tolerance"]), int(row["tthresh_bytes"]))
                for row in csv.DictReader(file)
                if row["array"] in named
            ]
        others = [path for path in self.paths if path not in {case.path for case in listed}]
        return listed + [Case(path, tol) for path in others for tol in _USUAL_TOLERANCES]

    def load(self, name: str) -> np.ndarray | None:
        return next((np.load(path) for path in self.paths if path.stem == name), None)


def rough_field(shape: tuple[int, ...], seed: int = 0) -> np.ndarray:
    """A random float32 field with the power-law spectrum of turbulence, of unit variance."""
    rng = np.random.default_rng(seed)
    waves = np.meshgrid(
        *(np.arange(size, dtype=np.float32) / size for size in shape), indexing="ij", sparse=True
    )
    number = np.sqrt(sum(wave**2 for wave in waves)) + np.float32(0.02)
    spectrum = rng.standard_normal(shape, np.float32) * number ** np.float32(
        -1 / 3 - len(shape) / 2
    )
    field = scipy.fft.idctn(spectrum * np.exp(-4 * number**2), norm="ortho")
    return field / field.std()


def generated(folder: Path) -> list[Path]:
    np.save(folder / "turbulence.npy", rough_field((64, 96, 96)))
    return [ROOT / "sample_data" / "pines_crop.npy", folder / "turbulence.npy"]
