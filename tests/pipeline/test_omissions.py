"""Once `verify --strict` passes, nothing is lost with the original."""

import os
from pathlib import Path

import h5py
import netCDF4
import numpy as np
import pytest
import tifffile
from PIL import Image

from tests.helpers import picture
from tests.pipeline.test_verifier import CUBE, INPUTS, folder, store

FAST = "-o", "a.tsvd", "--effort", "fast"


def omissions(tsvd, fails, *original):
    warnings = tsvd("verify", "a.tsvd", *original, "--json").report["warnings"]
    assert warnings[-1] in fails("verify", "a.tsvd", *original, "--strict")
    return " ".join(warnings)


@pytest.mark.parametrize("name", ["npz", "hdf5", "mat73", "mat", "netcdf", "zarr"])
def test_arrays_that_were_not_chosen(tsvd, fails, name):
    path, make = INPUTS[name]
    make(path)
    lacking = {"mat": "s", "netcdf": "v", "npz": "note"}.get(name, "x")
    tsvd("compress", path, *FAST, "--dataset", "x" if name == "netcdf" else "v")
    assert f"the archive lacks {lacking}" in omissions(tsvd, fails, path)


@pytest.mark.parametrize("kind", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_a_choice_that_takes_everything_passes(tsvd, kind):
    with netCDF4.Dataset("a.nc", "w", format=kind) as file:
        for name, size in zip("tyx", (None, 20, 24), strict=True):
            file.createDimension(name, size)
        file.createVariable("v", "f4", tuple("tyx"), fill_value=-9)[:] = CUBE
        file.createVariable("x", "f8", "x")[:] = range(24)
    tsvd("compress", "a.nc", *FAST, "--dataset", "v")
    tsvd("verify", "a.tsvd", "a.nc", "--strict")


def test_what_a_part_drops_beside_its_arrays(tsvd, fails):
    with h5py.File("a.h5", "w") as file:
        file["v"] = CUBE
        file["v"].attrs["region"] = file["v"].regionref[:2]
    tsvd("compress", "a.h5", *FAST, "--dataset", "v")
    assert "lacks the attribute region of v" in omissions(tsvd, fails, "a.h5")


def test_a_stray_file_in_a_part_of_a_store(tsvd, fails):
    store("a.zarr")
    Path("a.zarr/README").write_text("a remark")
    tsvd("compress", "a.zarr", *FAST, "--exclude", "x")
    assert "README" in omissions(tsvd, fails, "a.zarr")


@pytest.mark.parametrize("choice", ["--exclude *.txt", "--include *.png", "--files-from list"])
def test_files_that_were_not_chosen(tsvd, fails, choice):
    folder("a")
    Path("list").write_text("0.png\n1.png\n2.png\n")
    tsvd("compress", "a", *FAST, *choice.split())
    assert "lacks notes.txt;" in omissions(tsvd, fails, "a")
    os.remove("a/notes.txt")
    tsvd("verify", "a.tsvd", "a", "--strict")


def test_named_files_are_the_whole_original_and_their_folder_is_more(tsvd, fails):
    folder("a")
    tsvd("compress", "a/0.png", "a/1.png", "--stack", *FAST)
    tsvd("verify", "a.tsvd", "a/0.png", "a/1.png", "--strict")

    assert "lacks 2.png, notes.txt;" in omissions(tsvd, fails, "a")
    Path("a/1.pgw").write_text("1\n0\n0\n-1\n5\n4\n")
    assert "1.pgw" in omissions(tsvd, fails, "a/0.png", "a/1.png")


def test_a_sidecar(tsvd, fails):
    tifffile.imwrite("a.tif", CUBE)
    Path("a.tfw").write_text("1\n0\n0\n-1\n5\n4\n")
    tsvd("compress", "a.tif", *FAST)
    assert "a.tfw" in omissions(tsvd, fails, "a.tif")


def test_a_link_that_leaves_the_folder(tsvd, fails):
    folder("a")
    Path("far.txt").write_text("far")
    os.symlink("notes.txt", "a/near")
    os.symlink("../far.txt", "a/far")
    tsvd("compress", "a", *FAST)
    assert "other files that hold far;" in omissions(tsvd, fails, "a")


def external(file, other):
    file.create_dataset("w", (8,), "u1", external=[(other, 0, 8)])


def virtual(file, other, start=0):
    layout = h5py.VirtualLayout((2, 20, 24), "f4")
    layout[:] = h5py.VirtualSource(other, "v", CUBE.shape)[start : start + 2]
    file.create_virtual_dataset("w", layout)


def linked(file, other):
    file["w"] = h5py.ExternalLink(other, "v")


@pytest.mark.parametrize("refer", [external, virtual, linked])
def test_values_in_other_files_unless_the_folder_holds_them(tsvd, fails, refer):
    os.mkdir("in")
    for name in ("a", "b"):
        with h5py.File(f"in/{name}.h5", "w") as file:
            file["v"] = CUBE
            if name == "a":
                refer(file, "b.h5")
    tsvd("compress", "in/a.h5", *FAST)
    assert "other files that hold w;" in omissions(tsvd, fails, "in/a.h5")
    tsvd("compress", "in", *FAST, "--force", "--tol", 0)
    tsvd("verify", "a.tsvd", "in", "--strict")


def enum(changed):
    return h5py.enum_dtype({"land": int(changed), "sea": int(not changed)}, "i1")


def text(changed):
    return h5py.string_dtype("ascii" if changed else "utf-8")


def scale(file, changed):
    for name in "ab":
        file[name] = np.arange(6)
        file[name].make_scale()
    file["v"].dims[0].attach_scale(file["ab"[changed]])


CHANGES = {
    "enumeration": lambda f, c: f.create_dataset("w", (3,), enum(c)),
    "enumeration in a record": lambda f, c: f.create_dataset("w", (3,), [("a", enum(c), (2,))]),
    "enumeration in an attribute": lambda f, c: f.attrs.create("w", 0, dtype=enum(c)),
    "named type": lambda f, c: f.update(w=enum(c)),
    "encoding": lambda f, c: f.create_dataset("w", data=["a"], dtype=text(c)),
    "ragged": lambda f, c: f.create_dataset("w", (3,), h5py.vlen_dtype("i4" if c else "f4")),
    "virtual": lambda f, c: virtual(f, ".", start=c),
    "region": lambda f, c: f.attrs.create("w", f["v"].regionref[0 : 3 : 1 + c]),
    "fill value": lambda f, c: f.create_dataset(
        "w", data=[b"a"], dtype="S1", fillvalue=b"xy"[c:][:1]
    ),
    "scale": scale,
}


@pytest.mark.parametrize("change", CHANGES)
def test_all_that_h5py_shows_is_compared(tsvd, fails, change):
    def write(is_changed):
        with h5py.File("a.h5", "w") as file:
            file["v"] = CUBE
            CHANGES[change](file, int(is_changed))

    write(False)
    tsvd("compress", "a.h5", *FAST)
    tsvd("verify", "a.tsvd", "a.h5", "--strict")
    write(True)
    assert "would change" in fails("verify", "a.tsvd", "a.h5")


@pytest.mark.parametrize("change", [{"comment": b"\xe9t\xe9"}, {"dpi": (96, 96)}])
def test_what_a_jpeg_hands_on_to_its_png_is_compared(tsvd, fails, change):
    image, about = Image.fromarray(picture((40, 48, 3))), {"comment": "été", "dpi": (300, 300)}
    about = about | ({"comment": "hiver"} if "comment" in change else {})
    image.save("a.jpg", **about)
    tsvd("compress", "a.jpg", *FAST, "--tol", 0.2)
    tsvd("verify", "a.tsvd", "a.jpg")
    image.save("a.jpg", **about | change)
    assert "metadata" in fails("verify", "a.tsvd", "a.jpg")


def described_tiff(path, text):
    tifffile.imwrite(path, CUBE, description=text)


def commented_pgm(path, text):
    Path(path).write_bytes(f"P5\n# {text}\n24 20\n255\n".encode() + picture((20, 24)).tobytes())


@pytest.mark.parametrize(("path", "write"), [("a.tif", described_tiff), ("a.pgm", commented_pgm)])
def test_every_remark_in_a_picture_is_compared(tsvd, fails, path, write):
    write(path, "one")
    tsvd("compress", path, *FAST, "--tol", 0.05)
    tsvd("verify", "a.tsvd", path, "--strict")
    write(path, "two")
    assert "would change" in fails("verify", "a.tsvd", path)
