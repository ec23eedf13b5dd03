"""`tsvd append` and `tsvdcli.append`."""

import json
import os
import pickle
import shutil
import stat
import subprocess
import sys
import tarfile
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray
from PIL import Image

import tsvdcli
from tests import reference_decoder
from tests.helpers import ROOT, assert_bound, picture, smooth, tree_listing
from tests.make_golden import GOLDEN

FIELD = smooth((23, 12, 18)).astype("f4")


def grown(values, cuts, name="a.tsvd", **options):
    first, *rest = np.split(values, cuts)
    Path(name).write_bytes(tsvdcli.compress(first, **options))
    for part in rest:
        tsvdcli.append(name, part)
    return restored(name)


def restored(name="a.tsvd", dataset=None):
    with tsvdcli.open(name, dataset) as array:
        return array[...]


def entries(name):
    with zipfile.ZipFile(name) as archive:
        return {entry: archive.read(entry) for entry in archive.namelist() if entry != "manifest"}


def save_pictures(folder, frames, first=0, pattern="f{}.png"):
    for number, frame in enumerate(frames, first):
        path = Path(folder, pattern.format(number))
        path.parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(frame).save(path)


@pytest.mark.parametrize(
    "target", [{"rmse": 0.02}, {"tol": 0.05}, {"psnr": 40}, {"max_error": 0.05}, {"tol": 0}]
)
def test_each_part_meets_the_target_by_itself(tsvd, target):
    values = FIELD * np.repeat(np.float32([1, 0.01, 30]), [7, 1, 15])[:, None, None]
    back = grown(values, [7, 8], chunks=(4, -1, 10), **target)
    for before, after in zip(np.split(values, [7, 8]), np.split(back, [7, 8]), strict=True):
        assert_bound(before, after, **target)
    np.testing.assert_allclose(reference_decoder.decode("a.tsvd")["data"], back, atol=1e-4)
    np.save("all.npy", values)
    report = tsvd("verify", "a.tsvd", "all.npy", "--json").report
    assert (report["shape"], report["format_version"]) == ([23, 12, 18], 4)
    assert report["parts"] == [7, 1, 15]
    assert report["rmse"] == pytest.approx(tsvd("info", "a.tsvd", "--json").report["rmse"], 1e-3)


def test_verify_judges_a_faint_part_by_itself(tsvd):
    values = FIELD * np.repeat(np.float32([1, 0.001]), [20, 3])[:, None, None]
    grown(values, [20], tol=0.05)
    values[20:] *= 2
    np.save("all.npy", values)
    assert "frames 20 to 22" in tsvd("verify", "a.tsvd", "all.npy", status=1).err


def test_verify_takes_the_original_of_one_part(tsvd, fails):
    grown(FIELD, [5, 10, 11], rmse=0.02)
    parts = {"frames 0 to 4": (0, 5), "frames 5 to 9": (5, 10), "frame 10": (10, 11)}
    for name, (start, stop) in parts.items():
        np.save("part.npy", FIELD[start:stop].squeeze())
        report = tsvd("verify", "a.tsvd", "part.npy", "--strict", "--json").report
        assert report["verified_part"] == name
    np.save("part.npy", FIELD[12:17])
    assert "none of its parts" in fails("verify", "a.tsvd", "part.npy")


def test_what_is_stored_keeps_its_bytes_and_its_values(tsvd):
    before = grown(FIELD[:9], [], rmse=0.02, chunks=(2, -1, -1))
    stored = entries("a.tsvd")
    np.save("one.npy", FIELD[9].astype(">f4"))
    np.save("more.npy", np.asfortranarray(FIELD[10:]))
    assert tsvd("append", "a.tsvd", "one.npy", "more.npy", "--json").report["added"] == 14
    assert stored.items() < entries("a.tsvd").items()
    tsvd("decompress", "a.tsvd", "-o", "back.npy")
    np.testing.assert_array_equal(np.load("back.npy")[:9], before)
    assert_bound(FIELD, np.load("back.npy"), rmse=0.02)


@pytest.mark.parametrize(
    "key",
    [5, -1, np.s_[3:17], np.s_[::-3, 2], np.s_[20:2:-4, :, 11], np.s_[[0, 7, 8, 22]], np.s_[9:9]],
)
def test_any_index_across_uneven_parts(tsvd, key):
    grown(FIELD, [1, 8, 10], tol=0, chunks=(3, 5, -1))
    with tsvdcli.open("a.tsvd") as array:
        np.testing.assert_array_equal(array[key], FIELD[key])


def test_xarray_sees_one_array_in_the_chunks_of_its_parts(tsvd):
    back = grown(FIELD, [5, 6], rmse=0.02)
    with xarray.open_dataset("a.tsvd", chunks={}) as data:
        assert data["data"].chunks[0] == (5, 1, 17)
        np.testing.assert_array_equal(data["data"], back)


def test_an_empty_archive_grows_into_an_ordinary_one(tsvd):
    assert_bound(FIELD, grown(FIELD, [0, 0], rmse=0.02), rmse=0.02)
    assert tsvd("info", "a.tsvd", "--json").report["format_version"] == 3


def test_kept_values_and_the_axis_of_per_hold_in_new_frames(tsvd):
    values = FIELD.clip(0) * np.float32(10) ** -(np.arange(18) % 3).astype("f4")
    back = grown(values, [9], tol=0.05, per=2, keep=0)
    np.testing.assert_array_equal(back == 0, values == 0)
    for column in range(18):
        assert_bound(values[9:, :, column], back[9:, :, column], tol=0.05)


def test_each_part_has_its_own_noise(tsvd):
    sigmas = np.repeat([0.3, 0.05], 10)[:, None, None]
    noise = sigmas * np.random.default_rng(0).normal(size=(20, 40, 40))
    values = smooth((20, 40, 40), noise=0) + noise
    errors = grown(values, [10], noise=0.5) - values
    for part, sigma in zip(np.split(errors, 2), (0.3, 0.05), strict=True):
        assert 0.35 * sigma < part.std() < 0.6 * sigma
    np.save("all.npy", values)
    tsvd("verify", "a.tsvd", "all.npy")


def test_a_layout_of_named_axes_does_not_stop_plain_frames(tsvd):
    first = xarray.DataArray(FIELD[:9], dims=tuple("tyx"))
    Path("a.tsvd").write_bytes(tsvdcli.compress(first, rmse=0.02, layout="y,t,x"))
    tsvdcli.append("a.tsvd", FIELD[9:])
    assert_bound(FIELD, restored(), rmse=0.02)
    assert "with frames: 9, 14" in tsvd("info", "a.tsvd").out


def test_raw_input_needs_no_shape_again(tsvd):
    FIELD[:9].tofile("a.raw")
    FIELD[9:].tofile("b.raw")
    tsvd("compress", "a.raw", "--shape", "9x12x18", "--dtype", "f4", "--rmse", 0.02, "-o", "a.tsvd")
    tsvd("append", "a.tsvd", "b.raw")
    tsvd("decompress", "a.tsvd", "-o", "back.raw")
    assert_bound(FIELD.ravel(), np.fromfile("back.raw", "f4"), rmse=0.02)


def test_what_does_not_fit_changes_nothing(tsvd, fails):
    grown(FIELD, [], rmse=0.02)
    before = Path("a.tsvd").read_bytes()
    np.save("good.npy", FIELD)
    np.save("wide.npy", FIELD.astype("f8"))
    np.save("other.npy", FIELD[:, :5])
    assert "wide.npy: the new array is float64" in fails("append", "a.tsvd", "good.npy", "wide.npy")
    assert "23x5x18" in fails("append", "a.tsvd", "other.npy")
    assert "did you mean good.npy" in fails("append", "a.tsvd", "god.npy")
    assert "what to add" in fails("append", "a.tsvd", status=2)
    assert "not a tsvd archive" in fails("append", "good.npy", "a.tsvd")
    assert Path("a.tsvd").read_bytes() == before


def test_what_cannot_grow_says_the_way_out(tsvd, fails):
    np.save("a.npy", FIELD)
    with h5py.File("a.h5", "w") as file:
        file["v"] = FIELD
    tsvd("compress", "a.h5")
    tsvd("compress", "a.npy", "-o", "a.npz")
    assert "compress a folder" in fails("append", "a.h5.tsvd", "a.npy")
    assert "plain factors cannot grow" in fails("append", "a.npz", "a.npy")


def test_rights_links_and_open_readers(tsvd):
    before = grown(FIELD[:9], [], rmse=0.02)
    os.chmod("a.tsvd", 0o640)
    os.link("a.tsvd", "backup.tsvd")
    os.symlink("a.tsvd", "link.tsvd")
    with tsvdcli.open("a.tsvd") as early:
        tsvdcli.append("link.tsvd", FIELD[9:])
        np.testing.assert_array_equal(early[...], before)
        with pytest.raises(tsvdcli.ArchiveError, match="appended to"):
            pickle.loads(pickle.dumps(early))[0]
    assert Path("link.tsvd").is_symlink()
    assert stat.S_IMODE(os.stat("a.tsvd").st_mode) == 0o640
    assert (len(restored("a.tsvd")), len(restored("backup.tsvd"))) == (23, 9)


def python(script, *arguments):
    script = f"import os, sys, numpy as np, tsvdcli\n{script}"
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    return subprocess.Popen([sys.executable, "-c", script, *map(str, arguments)], env=environment)


def test_appends_at_once_lose_nothing(tsvd):
    grown(np.zeros((1, 4, 4), "i4"), [], tol=0)
    script = (
        "for k in range(15): tsvdcli.append('a.tsvd', np.full((4, 4), int(sys.argv[1]) + k, 'i4'))"
    )
    assert [one.wait() for one in [python(script, first) for first in (1, 16)]] == [0, 0]
    assert sorted(restored()[:, 0, 0]) == list(range(31))


@pytest.mark.parametrize(
    ("step", "length"),
    [
        ("tsvdcli.archive.packed:PackedWriter.add_manifest", 9),
        ("os:replace", 9),
        ("tempfile:TemporaryDirectory.cleanup", 23),
    ],
)
def test_a_kill_leaves_the_old_archive_or_the_new_one(tsvd, step, length):
    grown(FIELD[:9], [], tol=0)
    np.save("more.npy", FIELD[9:])
    script = """
import pkgutil
owner, _, name = sys.argv[1].replace(":", ".").rpartition(".")
step = getattr(pkgutil.resolve_name(owner), name)
def die(*arguments, **named):
    is_addition = name == "add_manifest" and not arguments[1].arrays[0].parts
    return step(*arguments, **named) if is_addition else os.kill(os.getpid(), 9)
setattr(pkgutil.resolve_name(owner), name, die)
tsvdcli.append("a.tsvd", np.load("more.npy"))
"""
    assert python(script, step).wait() == -9
    np.testing.assert_array_equal(restored(), FIELD[:length])
    tsvd("append", "a.tsvd", "more.npy")
    assert len(restored()) == length + 14


@pytest.mark.parametrize("version", [1, 2, 3])
@pytest.mark.parametrize("name", ["gaps.npy", "tiles.npy", "tree"])
def test_an_archive_of_an_earlier_format_grows(tsvd, version, name):
    with tarfile.open(GOLDEN / f"v{version}" / "originals.tar.xz") as originals:
        originals.extractall(filter="data")
    shutil.copyfile(GOLDEN / f"v{version}" / f"{name}.tsvd", "a.tsvd")
    if name == "tree":
        save_pictures("tree", picture((2, 12, 18), 1))
        Path("tree/empty/new.txt").write_text("new")
        assert tsvd("append", "a.tsvd", "tree", "--json").report["added"] == 3
    else:
        before, values = restored(), np.load(name)
        tsvdcli.append("a.tsvd", values[:2])
        np.testing.assert_array_equal(restored()[:-2], before)
        np.save(
            name, np.concatenate([values, values[:2]]).copy("F" if np.isfortran(values) else "C")
        )
    tsvd("verify", "a.tsvd", name)


def test_a_folder_grows_after_its_first_files_are_gone(tsvd):
    frames = picture((9, 24, 32))
    save_pictures("p", frames[:5], pattern="cam/f{}.png")
    Path("p/notes.txt").write_text("first")
    tsvd("compress", "p", "--max-error", 3)
    shutil.copytree("p", "all")
    for first, last in [(5, 6), (6, 9)]:
        shutil.rmtree("p")
        save_pictures("p", frames[first:last], first, "cam/f{}.png")
        Path(f"p/log{first}.txt").write_text(str(first))
        shutil.copytree("p", "all", dirs_exist_ok=True)
        tsvd("append", "p.tsvd", "p", "--strict")
    assert_bound(frames, restored("p.tsvd"), max_error=3)
    tsvd("verify", "p.tsvd", "all", "--strict")
    assert "4 of its 12 files" in tsvd("verify", "p.tsvd", "p", "--strict").err
    save_pictures("p", frames[:1], 7, "cam/f{}.png")
    assert "cam/f7.png" in tsvd("verify", "p.tsvd", "p", status=1).err
    tsvd("decompress", "p.tsvd", "-o", "back")
    assert tree_listing("back") == tree_listing("all")
    assert Path("back/log6.txt").read_text() == "6"
    assert_bound(frames[7], np.asarray(Image.open("back/cam/f7.png")), max_error=3)


def test_known_files_are_passed_over_unless_they_have_changed(tsvd, fails):
    frames = picture((8, 24, 32))
    save_pictures("p", frames[:6])
    Path("p/notes.txt").write_text("first")
    tsvd("compress", "p", "--tol", 0.03)
    before = os.stat("p.tsvd").st_ino
    report = tsvd("append", "p.tsvd", "p", "--json").report
    assert (report["added"], report["already_present"], os.stat("p.tsvd").st_ino) == (0, 7, before)
    os.remove("p/f0.png")
    save_pictures("p", frames[6:], 6)
    Path("p/notes.txt").write_text("other")
    assert "has notes.txt already" in fails("append", "p.tsvd", "p")
    os.remove("p/notes.txt")
    save_pictures("p", frames[:1, ::-1], 2)
    assert "has f2.png already" in fails("append", "p.tsvd", "p")
    save_pictures("p", frames[2:3], 2)
    report = tsvd("append", "p.tsvd", "p", "--json").report
    assert (report["added"], report["already_present"], report["shape"]) == (2, 5, [8, 24, 32])
    assert "not proven" in fails("verify", "p.tsvd", "p", "--strict")
    for number in range(1, 6):
        os.remove(f"p/f{number}.png")
    tsvd("verify", "p.tsvd", "p", "--strict")


def test_a_slight_change_shows_though_the_other_files_are_gone(tsvd, fails):
    frames = picture((30, 24, 32))
    save_pictures("p", frames)
    tsvd("compress", "p", "--tol", 0.02)
    back = restored("p.tsvd")
    largest = int(np.abs(frames.astype(int) - back).max())
    shutil.rmtree("p")
    save_pictures("p", (back[:1].astype(int) + largest - 1).clip(0, 255).astype("u1"))
    assert "has f0.png already" in fails("append", "p.tsvd", "p")


def test_new_files_keep_the_promise_for_each_file_and_their_own_stacks(tsvd):
    frames = picture((6, 24, 32), top=60000, dtype="u2")
    frames[5] //= 200
    save_pictures("p", frames[:2], pattern="a/f{}.png")
    save_pictures("p", frames[2:4], pattern="b/f{}.png")
    tsvd("compress", "p", "--each")
    save_pictures("p", frames[4:], 2, "b/f{}.png")
    tsvd("append", "p.tsvd", "p")
    assert [row["index"] for row in tsvd("list", "p.tsvd", "--json").reports][2:] == [
        [k] for k in range(4)
    ]
    assert_bound(frames[5], restored("p.tsvd", "b/f3.png"), tol=0.03)
    tsvd("verify", "p.tsvd", "p", "--strict")


def test_rules_and_a_grid_go_on_for_a_subfolder(tsvd):
    frames = picture((12, 24, 32))
    for well in range(3):
        save_pictures("p", frames[4 * well : 4 * well + 4], pattern=f"well{well}/t{{}}.png")
        np.save(f"p/well{well}/weights.npy", FIELD + well)
        Image.fromarray(frames[well]).save(f"p/well{well}/key.png")
        if well == 1:
            tsvd(
                "compress", "p", "--rule", "t*.png:max-error=2", "--exact", "key.png", "--tol", 0.2
            )
    tsvd("append", "p.tsvd", "p/well2")
    assert_bound(frames.reshape(3, 4, 24, 32), restored("p.tsvd"), max_error=2)
    np.testing.assert_array_equal(restored("p.tsvd", "well2/key.png"), frames[2])
    tsvd("verify", "p.tsvd", "p")


def test_verify_takes_a_subfolder_or_its_file_as_append_does(tsvd, fails):
    frames = picture((6, 24, 32))
    save_pictures("p", frames[:3], 0, "day1/f{}.png")
    tsvd("compress", "p", "--max-error", 2)
    save_pictures("p", frames[3:], 0, "day2/f{}.png")
    tsvd("append", "p.tsvd", "p/day2")
    assert "3 of its 6 files" in tsvd("verify", "p.tsvd", "p/day2", "--strict").err
    assert "1 of its 6 files" in tsvd("verify", "p.tsvd", "p/day2/f1.png", "--strict").err
    Path("p/day2/notes.txt").write_text("not in the archive")
    fails("verify", "p.tsvd", "p/day2")
    os.remove("p/day2/notes.txt")
    save_pictures("p", 255 - frames[4:5], 1, "day2/f{}.png")
    assert "day2/f1.png" in fails("verify", "p.tsvd", "p/day2")


def test_single_steps_continue_a_sequence_and_jpegs_do_not_grow(tsvd):
    os.mkdir("steps")
    for number, step in enumerate(smooth((5, 40, 50)).astype("f4")):
        np.save(f"steps/step{number}.npy", step)
        if number == 2:
            tsvd("compress", "steps")
        elif number > 2:
            tsvd("append", "steps.tsvd", "steps", "--strict")
    rows = tsvd("list", "steps.tsvd", "--json").reports
    assert [(row["index"], row["exact"]) for row in rows] == [([k], False) for k in range(5)]
    noise = np.random.default_rng(0).integers(0, 256, (2, 64, 64), np.uint8)
    for number in range(2):
        save_pictures("steps", noise[number : number + 1], number, "photo{}.jpg")
        Image.open(f"steps/photo{number}.jpg").save(f"steps/photo{number}.jpg", quality=30)
        tsvd("append", "steps.tsvd", "steps", "--strict")
    tsvd("verify", "steps.tsvd", "steps", "--strict")
    assert restored("steps.tsvd", "images_64x64_uint8").shape == (2, 64, 64)


def test_daily_netcdf_files_stay_one_dataset(tsvd):
    def write(day):
        coords = {"time": [day], "y": np.linspace(0, 1, 12), "x": np.arange(18)}
        fields = {"t": FIELD[day : day + 1], "q": FIELD[day + 9 : day + 10]}
        data = {name: (("time", "y", "x"), values) for name, values in fields.items()}
        xarray.Dataset(data, coords).to_netcdf(f"p/day{day}.nc")

    os.mkdir("p")
    for day in range(5):
        write(day)
        if day == 2:
            tsvd("compress", "p", "--max-error", 0.02)
        elif day > 2:
            tsvd("append", "p.tsvd", f"p/day{day}.nc")
    tsvd("verify", "p.tsvd", "p", "--strict")
    with xarray.open_dataset("p.tsvd") as data:
        assert list(data["time"]) == list(range(5))
        assert_bound(FIELD[:5], data["t"].values, max_error=0.02)
    with zipfile.ZipFile("p.tsvd") as archive:
        arrays = json.loads(archive.read("manifest"))["arrays"]
    assert {len(array["parts"]) for array in arrays if array["name"] in "tq"} == {3}
