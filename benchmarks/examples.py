"""The tensors of the paper's four examples, and the figures that it prints for them."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

import numpy as np

FIRST_TOLERANCE = 0.01
FIRST_EXAMPLES = ("1, case I", "1, case II", "1, case III")

# Tolerance: the paper's rank, its error, and its truncated t-SVD's time over its algorithm's.
PRINTED = {
    "2, case I": {
        0.1: (3, 0.0572, 22.53 / 4.57),
        0.01: (8, 0.0041, 33.41 / 6.22),
        0.001: (14, 9.2512e-4, 43.41 / 9.12),
    },
    "2, case II": {
        0.1: (2, 0.072, 21.13 / 5.32),
        0.01: (4, 0.0076, 35.13 / 7.23),
        0.001: (6, 7.9713e-4, 44.32 / 11.2),
    },
    "2, case II with fifth powers": dict.fromkeys((0.1, 0.01, 0.001), (None, None, None)),
    "3, yale": {
        0.05: (32, 0.0499, 26.16 / 7.7945),
        0.04: (46, 0.0395, 39.33 / 9.0678),
        0.03: (57, 0.0285, 52.405 / 11.205),
    },
    "4, coil": {
        0.1: (39, 0.099, 28.08 / 4.265),
        0.09: (45, None, 7.5),
        0.07: (64, 0.0697, 66.16 / 8.31),
        0.05: (96, 0.0497, 120.81 / 9.18),
    },
}

_FORMULAS = {
    "2, case I": lambda i, j, k: 1 / (i + j + k),
    "2, case II": lambda i, j, k: 1 / (i**0.5 + j**0.5 + k**0.5) ** 2,
    "2, case II with fifth powers": lambda i, j, k: 1 / (i**5 + j**5 + k**5) ** 0.2,
}


def _faces_side_by_side(faces: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(faces.transpose(2, 0, 1, 3)).reshape(192, 1140, 168)


def _views_in_matlab_order(views: np.ndarray) -> np.ndarray:
    """The paper reshapes 128×128×3×30×30 values in MATLAB, where the first axis runs fastest."""
    as_in_matlab = views.reshape(30, 30, 128, 128, 3).transpose(2, 3, 4, 1, 0)
    return np.ascontiguousarray(as_in_matlab.reshape(384, 384, 300, order="F"))


# The example: the file that it needs, and how that becomes the paper's tensor.
REAL = {
    "3, yale": ("yale.npy", _faces_side_by_side),
    "4, coil": ("coil.npy", _views_in_matlab_order),
}


def first_example(n: int, case: str) -> np.ndarray:
    """U * S * Vᵀ plus noise of norm 0.01, built in the Fourier domain, where S has few terms."""
    rng = np.random.default_rng(n)

    def orthogonal(columns: int) -> np.ndarray:
        return np.linalg.qr(np.moveaxis(np.fft.rfft(rng.standard_normal((n, columns, n))), 2, 0))[0]

    if case == "I":
        tubes = np.fft.rfft(rng.standard_normal((10, n))).T[:, None, :]
        slices = (orthogonal(10) * tubes) @ orthogonal(10).conj().swapaxes(1, 2)
        tensor = np.fft.irfft(np.moveaxis(slices, 0, 2), n)
    else:  # S has the same diagonal in every frontal slice, so only the zero slice is left
        steps = np.arange(1.0, n - 9)
        diagonal = np.append(np.ones(10), (steps + 1) ** -2 if case == "II" else 10**-steps)
        U, V = (np.linalg.qr(rng.standard_normal((n, n)))[0] for _ in range(2))
        tensor = np.repeat(((U * diagonal) @ V.T)[:, :, None], n, axis=2)
    noise = rng.standard_normal((n, n, n))
    return tensor + noise * (0.01 / np.linalg.norm(noise))


def is_at_hand(example: str, data: Path | None) -> bool:
    return example not in REAL or bool(data and (data / REAL[example][0]).exists())


def example_tensor(example: str, data: Path | None) -> np.ndarray:
    """Without a folder of data this is a trial, and the generated tensors are small."""
    if example in REAL:
        file, arranged = REAL[example]
        return arranged(np.load(data / file))
    if example in FIRST_EXAMPLES:
        return first_example(300 if data else 40, example.rpartition(" ")[2])
    n = 500 if data else 40
    return _FORMULAS[example](*np.ogrid[1.0 : n + 1, 1.0 : n + 1, 1.0 : n + 1])


def example_tensors(data: Path | None) -> Iterator[tuple[str, np.ndarray]]:
    """Examples 2 to 4."""
    return ((name, example_tensor(name, data)) for name in PRINTED if is_at_hand(name, data))


def real_tensors(data: Path | None) -> dict[str, np.ndarray]:
    """The faces and the objects, by the names of their arrays."""
    names = (name for name in REAL if is_at_hand(name, data))
    return {Path(REAL[name][0]).stem: example_tensor(name, data) for name in names}
