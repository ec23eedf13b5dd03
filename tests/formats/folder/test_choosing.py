"""Which files of a folder make which arrays: masks, rules, lists and --stack."""

import os
import re
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import tifffile
import xarray

import tsvdcli
from tests.formats.folder.test_reading import load, save, there_and_back
from tests.helpers import picture, relative_error, round_trip, smooth, tree_listing
from tsvdcli.formats.folder import writing

FRAMES = picture((11, 24, 30))
FIELDS = smooth((11, 12, 14)).astype("f4")


def mask(seed):
    return np.digitize(smooth((48, 48), seed, noise=0), [-0.2, 0.2]).astype("u1")


def shapes(report):
    return {array["name"]: array["shape"] for array in report["arrays"]}


@pytest.mark.parametrize(
    ("image", "label"),
    [("images/{}.png", "masks/{}.png"), ("{}.tif", "{}_seg.tif"), ("{}_0.png", "{}_1.png")],
)
def test_masks_are_exact_and_apart_from_images_of_their_size(tsvd, image, label):
    masks = [mask(k) for k in range(5)]
    for k, values in enumerate(masks):
        save("in/" + image.format(k), picture((48, 48), k))
        save("in/" + label.format(k), values)
    report = there_and_back(tsvd, "--tol", 0.05)
    assert shapes(report) == {"images_48x48_uint8": [5, 48, 48], "masks_48x48_uint8": [5, 48, 48]}
    np.testing.assert_array_equal([load("out/" + label.format(k)) for k in range(5)], masks)
    assert report["relative_error"] > 0


def test_an_empty_mask_stays_with_the_masks_and_a_flat_frame_with_its_sequence(tsvd):
    for k in range(12):
        save(f"in/images/{k}.png", {0: 0 * mask(0), 1: mask(0)}.get(k, picture((48, 48), k)))
        save(f"in/masks/{k}.png", mask(k) * (k % 2 == 0))
    assert list(shapes(there_and_back(tsvd)).values()) == [[12, 48, 48]] * 2


def test_masks_alone_are_exact_until_they_are_named(tsvd):
    for k in range(3):
        save(f"in/{k}.png", 100 * mask(k))
    report = there_and_back(tsvd, "--tol", 0.3)
    assert report["max_error"] == 0
    assert "--dataset masks_48x48_uint8" in " ".join(report["warnings"])
    named = tsvd("compress", "in", "-f", "--tol", 0.3, "--dataset", "masks_48x48_uint8", "--json")
    assert named.report["max_error"] > 0


def test_files_under_different_rules_meet_their_own_targets(tsvd):
    for k, frame in enumerate(FRAMES[:9]):
        save(f"in/{'abc'[k % 3]}/{k}.png", frame)
    save("in/c/photo.jpg", FRAMES[9])
    there_and_back(tsvd, "--tol", 0.1, "--rule", "b:max-error=1", "--exact", "c")
    errors = [np.abs(load(f"out/{'ab'[k]}/{k}.png") - FRAMES[k].astype(int)).max() for k in (0, 1)]
    assert errors[1] <= 1 < errors[0]
    for name in os.listdir("in/c"):
        assert Path("out/c", name).read_bytes() == Path("in/c", name).read_bytes()


def test_arrays_beside_images_are_exact_until_a_rule_reaches_them(tsvd):
    save("in/a.png", FRAMES[0])
    np.save("in/field.npy", FIELDS)
    tifffile.imwrite("in/pages.tif", FRAMES)
    scipy.io.savemat("in/field.mat", {"x": FIELDS[0]})
    report = there_and_back(tsvd, "--tol", 0.05)
    assert "arrays_11x12x14_float32" in str(report)
    with tsvdcli.open("in.tsvd", "arrays_11x12x14_float32") as kept:
        np.testing.assert_array_equal(kept[3], FIELDS[3])
    names = ("field.npy", "pages.tif", "field.mat")
    assert all(Path("out", n).read_bytes() == Path("in", n).read_bytes() for n in names)
    tsvd("compress", "in", "-f", "--rule", "*.{npy,tif,mat}:tol=0.05")
    tsvd("decompress", "in.tsvd", "-o", "ruled")
    assert 0 < relative_error(FIELDS, np.load("ruled/field.npy")) <= 0.05
    assert 0 < relative_error(FRAMES, tifffile.imread("ruled/pages.tif")) <= 0.05
    assert relative_error(FIELDS[0], scipy.io.loadmat("ruled/field.mat")["x"]) <= 0.05


def test_a_jpeg_keeps_its_name_where_something_depends_on_it(tsvd):
    for name in ("linked.jpg", "misnamed.tif", "free.jpg"):
        save(f"in/{name}", FRAMES[0], format="jpeg")
    Path("in/latest").symlink_to("linked.jpg")
    there_and_back(tsvd)
    assert tree_listing("out") == ["free.png", "latest", "linked.jpg", "misnamed.tif"]


def test_dataset_takes_the_names_in_the_report(tsvd, fails):
    save("in/a.png", FRAMES[0])
    save("in/b.png", FRAMES[0].T)
    Path("in/notes.txt").write_text("x")
    name = tsvd("compress", "in", "-o", "all.tsvd", "--json").report["arrays"][1]["name"]
    assert "2 file(s) are not chosen" in " ".join(
        there_and_back(tsvd, "--dataset", name)["warnings"]
    )
    tsvd("decompress", "all.tsvd", "--dataset", name, "-o", "part")
    assert tree_listing("out") == tree_listing("part") == ["b.png"]
    assert name in fails("compress", "in", "-f", "--dataset", "images")


def save_hdf5(name, values):
    with h5py.File(name, "w") as file:
        file.create_dataset("g/v", data=values, compression="gzip").attrs["file"] = name


def load_hdf5(name):
    with h5py.File(name) as file:
        assert Path(file["g/v"].attrs["file"]).name == Path(name).name
        return file["g/v"][...]


KINDS = {
    "npy": (np.save, np.load),
    "npz": (lambda name, values: np.savez(name, v=values), lambda name: np.load(name)["v"]),
    "h5": (save_hdf5, load_hdf5),
    "mat": (
        lambda n, values: scipy.io.savemat(n, {"v": values}),
        lambda n: scipy.io.loadmat(n)["v"],
    ),
    "tif": (lambda name, values: tifffile.imwrite(name, values, compression=8), tifffile.imread),
}


@pytest.mark.parametrize("suffix", KINDS)
@pytest.mark.parametrize("frame", [(12, 14), (5, 12, 14)], ids=str)
def test_a_folder_of_arrays_is_one_tensor_and_comes_back_as_its_files(tsvd, suffix, frame):
    values, (write, read) = smooth((11, *frame)).astype("f4"), KINDS[suffix]
    Path("in").mkdir()
    for k, part in enumerate(values):
        write(f"in/step{k}.{suffix}", part)
    there_and_back(tsvd, "--tol", 0.05)
    restored = np.array([read(f"out/step{k}.{suffix}") for k in range(11)])
    assert 0 < relative_error(values, restored) <= 0.05
    np.testing.assert_array_equal(tsvdcli.open("in.tsvd")[...], restored, strict=True)


def test_named_files_are_stacked_in_natural_order_and_keep_their_layout(tsvd, monkeypatch):
    monkeypatch.setattr(writing, "_MOST_HELD", 100)
    Path("in").mkdir()
    layouts = {2: np.asfortranarray, 3: lambda values: values.astype(">f4")}
    for k, field in enumerate(FIELDS):
        np.save(f"in/{k}.npy", layouts.get(k, np.asarray)(field))
    os.rename("in/4.npy", "blob")
    os.symlink("../blob", "in/4.npy")
    names = sorted(map(str, Path("in").iterdir()))
    os.mkfifo("in/pipe")
    report = tsvd("compress", "--stack", *names, "-o", "a.tsvd", "--tol", 0.05, "--json").report
    assert (report["shape"], report["warnings"]) == ([11, 12, 14], [])
    tsvd("verify", "a.tsvd", "in")
    tsvd("decompress", "a.tsvd", "-o", "out")
    restored = [np.load(f"out/{k}.npy") for k in range(11)]
    assert 0 < relative_error(FIELDS, restored) <= 0.05
    assert (restored[2].flags.f_contiguous, restored[3].dtype.str) == (True, ">f4")


def test_raw_files_are_stacked_and_a_misfit_is_named(tsvd):
    Path("in").mkdir()
    for k, field in enumerate(FIELDS):
        field.tofile(f"in/{k}.f32")
    np.save("in/odd.npy", FIELDS[:2])
    report = there_and_back(tsvd, "--stack", "--shape", "12x14", "--dtype", "f4", "--tol", 0.05)
    assert "odd.npy" in " ".join(report["warnings"])
    restored = [np.fromfile(f"out/{k}.f32", "f4").reshape(12, 14) for k in range(11)]
    assert 0 < relative_error(FIELDS, restored) <= 0.05


PATHS = ["a.png", "b c/é 1.png", "b c/2.png", "d/a.png", "d/[x].png"]
LIST = "a.png\nb c/é 1.png\n"


def restored_from_list(tsvd, data):
    """Those of the `PATHS` that come back when `data` is the file of --files-from."""
    for path, frame in zip(PATHS, FRAMES, strict=False):
        save(f"set/{path}", frame)
    Path("list").write_bytes(data)
    shutil.rmtree("out", ignore_errors=True)
    round_trip(tsvd, "set", "--files-from", "list", back="out")
    return {path for path in tree_listing("out") if Path("out", path).is_file()}


@pytest.mark.parametrize(
    "data",
    [
        *(LIST.encode(code) for code in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32")),
        LIST.encode("cp1252"),
        LIST.replace("\n", "\r\n").replace("/", "\\").encode(),
        LIST.replace("\n", "\0").encode(),
        LIST.replace("é", "e\u0301").encode(),
        '# mine\n\n "a.png" \n,,\n"b c/é 1.png",\n'.encode(),
        "./a.png  # the first\rb\\ c/é\\ 1.png".encode(),
        "set/a.png\nC:\\data\\set\\b c\\é 1.png".encode(),
        "/elsewhere/set/a.png\n*/é*".encode(),
    ],
)
def test_a_list_is_read_as_people_save_it(tsvd, data):
    assert restored_from_list(tsvd, data) == set(PATHS[:2])


def test_a_line_is_a_path_before_it_is_a_pattern(tsvd, fails):
    assert restored_from_list(tsvd, b"d/[x].png\n2.png") == {PATHS[4], PATHS[2]}
    assert restored_from_list(tsvd, b"d/") == set(PATHS[3:])
    Path("list").write_text("a.png\nother/a.png\n/a.png")
    line = fails("compress", "set", "--files-from", "list", "--force")
    assert re.search(r"'other/a\.png'.*1 more", line)


def test_files_from_chooses_and_the_folder_may_move(tsvd, fails, tmp_path):
    for k, frame in enumerate(FRAMES):
        save(f"in/{k}.png", frame)
    Path("list").write_text(f"{tmp_path}/in/10.png\nin/{{2,3}}.png\n", encoding="utf-16")
    assert "8 file(s)" in " ".join(there_and_back(tsvd, "--files-from", "list")["warnings"])
    assert tree_listing("out") == ["10.png", "2.png", "3.png"]
    shutil.move("in", "moved")
    tsvd("verify", "in.tsvd", "moved")
    Path("list").write_text("2.png\n12.png\n")
    assert "'12.png'" in fails("compress", "moved", "--files-from", "list")


def test_netcdf_maps_are_stacked_around_their_coordinates_and_flags_are_not(tsvd):
    Path("in").mkdir()
    for k, field in enumerate(FIELDS):
        coordinates = {"x": np.linspace(0, k + 1, 14)}
        maps = {
            "t": (field, {}),
            "kind": (FRAMES[k, :12, :14].astype("i2"), {"flag_masks": [1, 2]}),
        }
        for name, (values, attributes) in maps.items():
            data = xarray.Dataset({name: (("y", "x"), values, attributes)}, coordinates)
            data.to_netcdf(f"in/{name}{k}.nc", format="NETCDF3_CLASSIC" if k % 2 else "NETCDF4")
    assert there_and_back(tsvd, "--tol", 0.05)["shape"] == [11, 12, 14]
    restored = [xarray.load_dataset(f"out/t{k}.nc") for k in range(11)]
    assert 0 < relative_error(FIELDS, [data.t for data in restored]) <= 0.05
    assert [float(data.x[-1]) for data in restored] == list(range(1, 12))
    assert Path("out/kind3.nc").read_bytes() == Path("in/kind3.nc").read_bytes()
