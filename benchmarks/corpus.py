"""The arrays to run on, and where the results go."""

from __future__ import annotations

import csv
import functools
import hashlib
import json
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

ROOT = Path(__file__).resolve().parent.parent

LARGE_VALUES = 10_000_000
"""An array with more values than this counts as large."""

_USUAL_SHARE = 0.05
"""An array that cases.csv does not name runs at an error of this share of its deviation."""


@dataclass(frozen=True)
class Case:
    """`target` is "tol" or "max_error"."""

    path: Path
    bound: float
    target: str = "tol"
    tthresh_bytes: int | None = None

    def __str__(self) -> str:
        return f"{self.path.stem} {self.bound:g}"


def is_large(path: Path) -> bool:
    return np.load(path, "r").size > LARGE_VALUES


def usual_case(path: Path, target: str = "tol") -> Case:
    values = np.load(path).astype(np.float64)
    bound = _USUAL_SHARE * values.std() / (np.sqrt(np.mean(values**2)) if target == "tol" else 1)
    return Case(path, float(f"{bound:.2g}"), target)


@functools.cache
def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


@dataclass(frozen=True)
class Corpus:
    """`data` is the folder of real data. Without one this is a trial, which keeps its sizes small.

    `baseline` names a commit that runs beside this one. Its figures are printed, and not kept.
    """

    paths: list[Path]
    held_out: list[Path]
    out: Path
    cache: Path
    data: Path | None
    baseline: str | None = None

    @property
    def full(self) -> bool:
        return self.data is not None

    def cases(self, target: str = "tol") -> list[Case]:
        """Those of cases.csv for the arrays that it names, and the usual one for each other."""
        named = {path.stem: path for path in self.paths}
        with (ROOT / "benchmarks" / "cases.csv").open() as file:
            rows = [row for row in csv.DictReader(file) if row["array"] in named]
        listed = [
            Case(named[name], float(bound), target, int(tthresh) if tthresh else None)
            for name, its_target, bound, tthresh in map(dict.values, rows)
            if its_target == target
        ]
        others = sorted(set(named) - {row["array"] for row in rows})
        return listed + [usual_case(named[name], target) for name in others]

    def first_cases(self) -> list[Case]:
        """One case of each array."""
        first: dict[Path, Case] = {}
        for case in self.cases():
            first.setdefault(case.path, case)
        return list(first.values())

    def load(self, name: str) -> np.ndarray | None:
        return next((np.load(path) for path in self.paths if path.stem == name), None)

    def field_case(self) -> Case:
        """The 400 MB field, made on first use."""
        shape = (400, 500, 500) if self.full else (40, 60, 60)
        path = self.cache / "x".join(map(str, shape)) / "field.npy"
        if not path.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            np.save(staged := path.with_name("partial.npy"), turbulence(shape))
            staged.replace(path)
        return Case(path, 0.01)

    def remembered(self, case: Case, codec: str, search: Callable[[], Any]) -> Any:
        """What `search` finds for these values and this bound. `codec` includes its version."""
        key = f"{_digest(case.path)} {case.target} {case.bound!r} {codec}"
        path = self.cache / "searches" / f"{hashlib.sha256(key.encode()).hexdigest()[:16]}.json"
        if not path.exists():
            _write_json(path, search())
        return json.loads(path.read_text())

    def record(self, part: str, figures: Any) -> None:
        """Keep a part's latest figures for the summary."""
        _write_json(self._figures(part), figures)

    def recorded(self, part: str) -> Any:
        path = self._figures(part)
        return json.loads(path.read_text()) if path.exists() else {}

    def _figures(self, part: str) -> Path:
        return self.cache / ("figures" if self.full else "trial-figures") / f"{part}.json"


def _write_json(path: Path, value: Any) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(value, indent=1))


def turbulence(shape: tuple[int, ...], seed: int = 0) -> np.ndarray:
    """float32 white noise filtered by (k + 0.004)^(−11/6)·exp(−(k/0.2)²), k in cycles a sample."""
    import scipy.fft

    spectrum = scipy.fft.rfftn(np.random.default_rng(seed).standard_normal(shape, np.float32))
    waves = [*map(np.fft.fftfreq, shape[:-1]), np.fft.rfftfreq(shape[-1])]
    k = np.sqrt(sum(np.ix_(*(np.float32(wave**2) for wave in waves))))
    spectrum *= (k + 0.004) ** (-11 / 6) * np.exp(-((k / 0.2) ** 2))
    return scipy.fft.irfftn(spectrum, shape)


def trial_arrays(folder: Path) -> list[Path]:
    """The hyperspectral sample, and a short colour film of drifting clouds."""
    clouds = np.moveaxis(turbulence((3, 12, 64, 64)), 0, -1)
    clouds -= clouds.mean()
    np.save(folder / "clouds.npy", np.clip(128 + 40 * clouds / clouds.std(), 0, 255).astype("u1"))
    return [ROOT / "sample_data" / "pines_crop.npy", folder / "clouds.npy"]
