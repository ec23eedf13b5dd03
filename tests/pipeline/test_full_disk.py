"""A full disk, wherever in an HDF5 file it strikes, gives one line and leaves nothing."""

import json
import os
import subprocess
import sys

import netCDF4
import numpy as np
import pytest

from tests.helpers import ROOT
from tests.pipeline.test_verifier import CUBE, mat73

# All limits are tried in one process, which a crash ends, at once or as it exits.
UNDER_LIMITS = """
import json, os, resource, sys
from tsvdcli.cli.commands import main

size, before = int(sys.argv.pop(1)), sorted(os.listdir())
for limit in (100, 1000, *range(2500, size - 1, size // 6), size - 1):
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, resource.RLIM_INFINITY))
    try:
        main()
    except SystemExit as stop:
        print(json.dumps([stop.code, sorted(os.listdir()) == before]))
"""


def netcdf(path):
    with netCDF4.Dataset(path, "w") as file:
        for name, size in zip("tyx", (None, 20, 24), strict=True):
            file.createDimension(name, size)
        for name, is_deflated in (("u", True), ("v", False)):
            values = np.where(np.random.default_rng(0).random(CUBE.shape) < 0.05, np.nan, CUBE)
            file.createVariable(name, "f4", tuple("tyx"), zlib=is_deflated)[:] = values


@pytest.mark.parametrize(
    "words",
    [
        "decompress a.nc.tsvd -o b.nc",
        "decompress a.nc.tsvd --dataset u -o b.nc",
        "decompress a.mat.tsvd -o b.mat",
        "decompress a.npz.tsvd -o b.h5",
        "decompress a.npz.tsvd -o b.nc",
        "compress a.npz --rank 3 -o b.h5",
        "factors a.npz.tsvd --rank 3 -o b.h5",
        "factors a.npz.tsvd --stored -o b.h5",
        "complete a.nc --dataset u -o b.nc",
        "verify a.nc.tsvd a.nc --strict",
    ],
)
def test_at_many_sizes(tsvd, words):
    words = words.split()
    name = words[1].removesuffix(".tsvd")
    {"a.nc": netcdf, "a.mat": mat73}.get(name, lambda _: np.savez(name, u=CUBE, v=CUBE + 1))(name)
    tsvd("compress", name, "--factored-only", "--tol", 0.05)
    output = words[-1] if "-o" in words else "b.nc"
    tsvd(*words if "-o" in words else ("decompress", words[1], "-o", output))
    size = os.path.getsize(output)
    os.remove(output)
    done = subprocess.run(
        [sys.executable, "-B", "-c", UNDER_LIMITS, str(size), *words],
        capture_output=True, text=True, check=True, env=os.environ | {"PYTHONPATH": str(ROOT)},
    )  # fmt: skip
    results, lines = list(map(json.loads, done.stdout.splitlines())), done.stderr.splitlines()
    assert len(results) > 5
    assert results == [[1, True]] * len(lines)
    assert all("free some space" in line or "TMPDIR" in line for line in lines), lines
