"""`verify` must catch a file that would come back wrong, whatever the cause."""

import errno
import os
import shutil
import tempfile
from dataclasses import replace
from pathlib import Path

import h5py
import netCDF4
import nibabel
import numpy as np
import pytest
import scipy.io
import spectral
import tifffile
import zarr
from PIL import Image, PngImagePlugin

from tests.helpers import picture, smooth
from tsvdcli.formats.registry import FORMATS, Format
from tsvdcli.formats.views import items, pictures, raw_values

CUBE = smooth((6, 20, 24)).astype("f4")
AXIS = np.arange(24.0) + 0.125
NOTE = "a remark"


def hdf5(path, **settings):
    with h5py.File(path, "w", **settings) as file:
        file.create_dataset("v", data=CUBE, chunks=(2, 10, 24), compression="gzip")
        file["x"], file["v"].attrs["note"] = AXIS, np.bytes_(NOTE)


def mat73(path):
    hdf5(path, userblock_size=512)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def classic(path):
    with netCDF4.Dataset(path, "w", format="NETCDF3_CLASSIC") as file:
        for name, size in zip("tyx", (None, 20, 24), strict=True):
            file.createDimension(name, size)
        file.createVariable("v", "f4", tuple("tyx"))[:] = CUBE
        file.createVariable("x", "f8", "x")[:], file.note = AXIS, NOTE


def store(path):
    group = zarr.open_group(path, mode="w", attributes={"note": NOTE})
    group.create_array("v", data=CUBE, chunks=(2, 10, 24))
    group.create_array("x", data=AXIS, compressors=None)


def png(path, seed=0):
    text = PngImagePlugin.PngInfo()
    text.add_text("note", NOTE)
    Image.fromarray(picture((20, 24, 3), seed)).save(path, pnginfo=text)


def nifti(path):
    image = nibabel.Nifti1Image(CUBE, np.eye(4))
    image.header["descrip"] = NOTE
    image.to_filename(path)


def folder(path):
    os.mkdir(path)
    for number in range(3):
        png(f"{path}/{number}.png", number)
    Path(path, "notes.txt").write_text(NOTE)


def envi(path):
    spectral.envi.save_image("a.hdr", CUBE)
    with open(path, "ab") as file:
        file.write(NOTE.encode())


def npy(path):
    with open(path, "wb") as file:
        np.save(file, np.asfortranarray(CUBE))
        file.write(NOTE.encode())


INPUTS = {
    "npy": ("a.npy", npy),
    "raw": ("a.raw", CUBE.tofile),
    "npz": ("a.npz", lambda path: np.savez(path, v=CUBE, x=AXIS, note=NOTE.encode())),
    "hdf5": ("a.h5", hdf5),
    "mat73": ("a.mat", mat73),
    "mat": ("a.mat", lambda path: scipy.io.savemat(path, {"v": CUBE, "s": {"x": AXIS, "n": NOTE}})),
    "netcdf": ("a.nc", classic),
    "zarr": ("a.zarr", store),
    "tiff": (
        "a.tif",
        lambda path: tifffile.imwrite(path, CUBE, compression="zlib", software=NOTE, tile=(16, 16)),
    ),
    "image": ("a.png", png),
    "envi": ("a.img", envi),
    "nifti": ("a.nii", nifti),
    "folder": ("a", folder),
}


def test_every_format_is_tried():
    assert set(INPUTS) == set(FORMATS)


def compressed(tsvd, name):
    """Returns the words that verify it."""
    path, make = INPUTS[name]
    make(path)
    raw = ("--shape", "6,20,24", "--dtype", "f4") if name == "raw" else ()
    tsvd("compress", path, "-o", "a.tsvd", "--tol", 0.02, *raw)
    assert tsvd("verify", "a.tsvd", path, "--json").report["source_format"] == name
    return "verify", "a.tsvd", path


def break_writer(monkeypatch, before=lambda contents: contents, after=lambda path: None):
    write = Format.write

    def broken(self, path, contents):
        is_outermost = path.stem == "restored"  # a folder's files have writers of their own
        write(self, path, before(contents) if is_outermost else contents)
        if is_outermost:
            after(path)

    monkeypatch.setattr(Format, "write", broken)


class Flipped:
    def __init__(self, array):
        self._array = array

    def __getattr__(self, name):
        return getattr(self._array, name)

    def read(self, region=None):
        return np.flip(self._array.read(region), 1).copy()

    def blocks(self):
        return ((at, np.flip(block, 1).copy()) for at, block in self._array.blocks())


@pytest.mark.parametrize("name", INPUTS)
def test_a_writer_that_misplaces_values_is_caught(tsvd, monkeypatch, name):
    words = compressed(tsvd, name)
    break_writer(monkeypatch, lambda c: replace(c, arrays=[Flipped(c.arrays[0]), *c.arrays[1:]]))
    tsvd(*words[:2])  # the archive itself is sound
    assert "allowed" in tsvd(*words, status=1).err


def overwrite(old, new):
    def edit(path):
        count = 0
        for file in filter(Path.is_file, path.parent.rglob("*")):
            count += file.read_bytes().count(old)
            if file.suffix == ".npz":  # its members have checksums
                members = dict(np.load(file))
                for key, array in members.items():
                    changed = array.tobytes().replace(old, new)
                    members[key] = np.frombuffer(changed, array.dtype).reshape(array.shape)
                np.savez(file, **members)
            elif file.suffix != ".png" or not path.is_dir():
                file.write_bytes(file.read_bytes().replace(old, new))
        assert count

    return edit


@pytest.mark.parametrize("name", [name for name in INPUTS if name != "raw"])
def test_so_is_one_that_changes_metadata(tsvd, fails, monkeypatch, name):
    words = compressed(tsvd, name)
    break_writer(monkeypatch, after=overwrite(NOTE.encode(), NOTE.upper().encode()))
    assert "keep the original" in fails(*words)


@pytest.mark.parametrize("name", ["npz", "hdf5", "mat73", "mat", "netcdf", "zarr"])
def test_and_one_that_changes_an_exact_array(tsvd, fails, monkeypatch, name):
    words = compressed(tsvd, name)
    value = np.array(AXIS[5], ">f8" if name == "netcdf" else "<f8")
    nearest = np.nextafter(value, 99).astype(value.dtype)
    break_writer(monkeypatch, after=overwrite(value.tobytes(), nearest.tobytes()))
    assert {"npz": "RMSE of x", "mat": "bytes of s"}.get(name, "values of x") in fails(*words)


def test_an_error_of_the_program_is_not_called_damage(tsvd, fails, monkeypatch):
    words = compressed(tsvd, "hdf5")
    monkeypatch.setattr(Format, "write", lambda *_: {}["a lost key"])
    for line in (fails(*words), fails("decompress", "a.tsvd", "-o", "b.h5")):
        assert "KeyError: 'a lost key'" in line
        assert "damaged" not in line


@pytest.mark.parametrize("name", ["hdf5", "folder"])
@pytest.mark.parametrize("is_foreseen", [True, False])
def test_without_room_it_says_what_it_did_not_prove(tsvd, fails, monkeypatch, name, is_foreseen):
    def fill_the_disk(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    words = compressed(tsvd, name)
    proven = tsvd(*words, "--json").report
    monkeypatch.setattr(tempfile, "tempdir", os.getcwd())  # so that `fails` sees what is left
    if is_foreseen:
        usage = shutil.disk_usage(".")._replace(free=100)
        monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    else:
        break_writer(monkeypatch, after=fill_the_disk)
    report = tsvd(*words, "--json").report
    assert report["relative_error"] == proven["relative_error"] > 0
    assert report["source_bytes"] == proven["source_bytes"]
    assert "not proven" in report["warnings"][-1]
    assert "TMPDIR" in fails(*words, "--strict")


def test_an_original_of_another_format_has_only_its_array_compared(tsvd):
    np.save("a.npy", CUBE)
    hdf5("a.h5")
    tsvd("compress", "a.npy", "--tol", 0.02)
    assert "only its arrays" in tsvd("verify", "a.npy.tsvd", "a.h5", "--json").report["warnings"][0]


@pytest.mark.parametrize("name", ["npy", "npz", "tiff", "nifti", "folder"])
def test_arrays_are_read_in_pieces(tsvd, monkeypatch, name):
    from tsvdcli.core import tiling as tiles

    monkeypatch.setattr(tiles, "most_tile_values", lambda *_: 300)
    for module in (items, raw_values):
        monkeypatch.setattr(module, "PIECE", 500)
    report = tsvd(*compressed(tsvd, name), "--json").report
    recorded = tsvd("info", "a.tsvd", "--json").report
    assert report["max_error"] == pytest.approx(recorded["max_error"], rel=1e-3)


@pytest.mark.parametrize("layout", [{"tile": (16, 16)}, {"rowsperstrip": 7}])
@pytest.mark.parametrize("planes", ["contig", "separate"])
def test_a_part_of_a_tiff_page(tmp_path, layout, planes):
    values = picture((40, 37, 3) if planes == "contig" else (3, 40, 37))
    tifffile.imwrite(
        tmp_path / "a.tif", values, photometric="rgb", planarconfig=planes, compression="lzw",
        **layout,
    )  # fmt: skip
    region = tuple(slice(size // 3, size - 1) for size in values.shape)
    with tifffile.TiffFile(tmp_path / "a.tif") as file:
        np.testing.assert_array_equal(pictures._read_page(file.pages[0], region), values[region])
