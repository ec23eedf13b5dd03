"""Arrays that stay exact beside the compressed ones are coded as numbers, not as bytes."""

import lzma
from pathlib import Path

import netCDF4
import numpy as np
import pytest

from tests.helpers import smooth


@pytest.mark.parametrize(
    ("kind", "settings", "has_records"),
    [
        ("NETCDF3_CLASSIC", {}, False),
        ("NETCDF3_CLASSIC", {}, True),
        ("NETCDF4", {}, False),
        ("NETCDF4", {"chunksizes": (50, 500)}, True),
        ("NETCDF4", {"compression": "zlib"}, False),
    ],
)
def test_a_matrix_among_the_metadata_beats_xz(tsvd, kind, settings, has_records):
    heights = smooth((100, 500), noise=0).astype("f4")
    with netCDF4.Dataset("a.nc", "w", format=kind) as file:
        for name, size in {"y": None if has_records else 100, "x": 500, "z": 8}.items():
            file.createDimension(name, size)
        file.createVariable("cube", "f4", ("z", "z", "x"))[:] = smooth((8, 8, 500), noise=0)
        file.createVariable("height", "f4", ("y", "x"), **settings)[:] = heights
        file.createVariable("y", "f8", ("y",))[:] = np.arange(100)
    tsvd("compress", "a.nc", "-o", "a.tsvd", "--tol", 0.05)
    assert Path("a.tsvd").stat().st_size < 0.7 * len(lzma.compress(heights.tobytes()))
    tsvd("verify", "a.tsvd", "a.nc", "--strict")
    tsvd("decompress", "a.tsvd", "-o", "b.nc")
    with netCDF4.Dataset("b.nc") as file:
        assert file["height"][:].tobytes() == heights.tobytes()
