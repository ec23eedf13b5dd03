"""The size and rank of each case stay near those of sizes.csv, so no loss or gain goes unseen.

To record new ones: TSVD_RECORD_SIZES=1 pytest tests/test_sizes.py
"""

import csv
import os

import numpy as np
import pytest
import scipy.ndimage

from tests.helpers import ROOT, low_tubal_rank, periodic, picture, smooth

TABLE = ROOT / "tests/sizes.csv"
COLUMNS = ["case", "effort", "bytes", "rank"]
SAMPLES = ROOT / "sample_data"

# Another processor rounds differently, and so may choose another step or basis.
SHARE_OF_ROOM, BYTES_OF_ROOM = 0.03, 12


def pines():
    return np.load(SAMPLES / "pines_crop.npy")[:32, :32, :100]


def turbulent(shape):
    noise = np.random.default_rng(0).standard_normal(shape)
    return sum(width * scipy.ndimage.gaussian_filter(noise, width) for width in (1, 2, 4))


def with_land():
    sea = turbulent((20, 40, 40)).astype("f4")
    sea[:, smooth((40, 40), noise=0) > 0.2] = np.nan
    return sea


def counts():
    return np.random.default_rng(0).poisson(np.exp(4 * smooth((16, 40, 40)) - 2)).astype("u2")


def few_levels():
    return np.round(smooth((24, 32, 32)) * 6).astype("i2") * 100


# A case's name: its file or what makes its array, and its options.
CASES = {
    "hyperspectral": (pines, "--tol 0.02"),
    "hyperspectral-pointwise": (pines, "--max-error 100"),
    "hyperspectral-exact": (lambda: pines()[:, :, :40], "--tol 0"),
    "hyperspectral-plain-factors": (pines, "--tol 0.01 --to npz"),
    "low-tubal-rank": (lambda: low_tubal_rank((40, 50, 16), 4), "--tol 0.001"),
    "turbulence": (lambda: turbulent((24, 40, 40)).astype("f4"), "--tol 0.01"),
    "missing-values": (with_land, "--tol 0.03"),
    "periodic": (periodic, "--tol 0.02"),
    "colour-film": (lambda: picture((12, 40, 48, 3)), "--psnr 44"),
    "complex": (lambda: turbulent((16, 32, 32)) * np.exp(6j * smooth((16, 32, 32))), "--tol 0.05"),
    "counts": (counts, "--rmse 0.3"),
    "few-levels": (few_levels, "--tol 0.05"),
    "folder": (SAMPLES / "shapes", "--tol 0.03"),
    "netcdf": (SAMPLES / "climate.nc", "--tol 0.001"),
}
KEYS = [
    (case, effort)
    for case, (_, options) in CASES.items()
    for effort in (["default"] if "--to npz" in options else ["fast", "default", "best"])
]


def recorded():
    with TABLE.open(newline="") as file:
        return {(row["case"], row["effort"]): row for row in csv.DictReader(file)}


def record(row):
    rows = recorded() | {(row["case"], row["effort"]): row}
    with TABLE.open("w", newline="") as file:
        writer = csv.DictWriter(file, COLUMNS, lineterminator="\n")
        writer.writeheader()
        writer.writerows(rows[key] for key in KEYS if key in rows)


@pytest.mark.parametrize(("case", "effort"), KEYS)
def test_size_and_rank_are_as_recorded(tsvd, case, effort):
    source, options = CASES[case]
    if callable(source):
        np.save("x.npy", source())
        source = "x.npy"
    output = "archive.npz" if "--to npz" in options else "archive.tsvd"
    words = *options.split(), "--effort", effort, "-o", output, "--json"
    rank = tsvd("compress", source, *words).report.get("whole_tubal_rank")
    size, rank = os.path.getsize(output), "" if rank is None else str(rank)
    if os.environ.get("TSVD_RECORD_SIZES"):
        record({"case": case, "effort": effort, "bytes": size, "rank": rank})

    row = recorded()[case, effort]
    advice = "if this is meant, record it with TSVD_RECORD_SIZES=1 pytest tests/test_sizes.py"
    assert size == pytest.approx(int(row["bytes"]), rel=SHARE_OF_ROOM, abs=BYTES_OF_ROOM), advice
    assert rank == row["rank"], advice


def test_the_table_has_no_other_rows():
    assert list(recorded()) == KEYS
