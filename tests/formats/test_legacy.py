"""Format 1 archives of containers that today's readers would take apart otherwise.

The tar file has each original, and what tsvd 1.0.0 made of it with `--tol 0.03`: NAME.tsvd, and
under `--dataset` NAME.part.tsvd.
"""

import tarfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import zarr

import tsvdcli
from tests.helpers import relative_error
from tests.make_golden import GOLDEN

CHANGED = {
    "model.nc": ["v", "XLAT", "signed", "unsigned"],
    "sparse.h5": ["v"],
    "matrices.h5": [],
    "v73.mat": ["s/z"],
    "mixed.mat": ["whole", "z"],
    "notes.npz": ["v"],
    "labels.zarr": ["v", "labels/cells/0"],
    "model.nc.part": ["v"],
    "mixed.mat.part": ["whole"],
    "notes.npz.part": ["v"],
    "labels.zarr.part": ["v"],
}


@pytest.fixture(autouse=True)
def unpacked(tsvd):
    with tarfile.open(GOLDEN / "containers" / "format_1.tar.xz") as files:
        files.extractall(filter="data")


def load(path, name):
    if Path(path).is_dir():
        return zarr.open_array(f"{path}/{name}")[...]
    if h5py.is_hdf5(path):
        with h5py.File(path) as file:
            return file[name][...].view("c8") if file[name].dtype.names else file[name][...]
    return (np.load if path.endswith(".npz") else scipy.io.loadmat)(path)[name]


@pytest.mark.parametrize("stem", CHANGED)
def test_it_verifies_and_restores(tsvd, stem):
    original = stem.removesuffix(".part")
    tsvd("verify", f"{stem}.tsvd", original)
    tsvd("decompress", f"{stem}.tsvd", "-o", f"back.{original}")
    for name in CHANGED[stem]:
        assert 0 < relative_error(load(original, name), load(f"back.{original}", name)) <= 0.03


def test_a_change_beside_the_arrays_is_found(tsvd):
    with h5py.File("model.nc", "r+") as file:
        file["x"][3] = 7
    with open("mixed.mat", "r+b") as file:
        file.write(b"m")
    Path("labels.zarr/x/0").unlink()
    for stem in ("model.nc", "model.nc.part", "mixed.mat", "labels.zarr"):
        assert "differ" in tsvd("verify", f"{stem}.tsvd", stem.removesuffix(".part"), status=1).err


def test_what_it_kept_exactly_can_be_read():
    for stem in ("model.nc", "model.nc.part", "labels.zarr"):
        with tsvdcli.open(f"{stem}.tsvd", "x") as lazy:
            np.testing.assert_array_equal(lazy[...], np.arange(10))
    with tsvdcli.open("mixed.mat.tsvd", "s/cube") as lazy:
        np.testing.assert_array_equal(lazy[...], load("mixed.mat", "s")["cube"].item())
