"""Damage to one entry of an archive costs only what that entry holds."""

import os
import shutil
import struct
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import tifffile
import xarray

import tsvdcli

NOISE = np.random.default_rng(0).normal(size=(8, 64, 64))


def span_of(archive, entry):
    """Where an entry lies in the file: its header, its data, and its end."""
    with zipfile.ZipFile(archive) as file:
        info = file.getinfo(entry)
    lengths = struct.unpack_from("<2H", Path(archive).read_bytes(), info.header_offset + 26)
    start = info.header_offset + 30 + sum(lengths)
    return info.header_offset, start, start + info.compress_size


def flip(archive, entry):
    data = bytearray(Path(archive).read_bytes())
    data[sum(span_of(archive, entry)[1:]) // 2] ^= 4
    Path(archive).write_bytes(data)


def files_in(folder):
    paths = (path for path in Path(folder).rglob("*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in paths}


@pytest.fixture
def folder(tsvd):
    """An archive p.tsvd that was appended to, and the files that it restores."""
    os.makedirs("p/scope")
    for number, frame in enumerate((1000 + 100 * NOISE).astype("u2")):
        tifffile.imwrite(f"p/scope/f{number}.tif", frame)
        if number in (4, 7):
            Path(f"p/other{number}.bin").write_bytes(np.random.default_rng(number).bytes(9000))
        if number == 4:
            tsvd("compress", "p", "--chunks", "3,-1,-1", "--max-error", 1)
    tsvd("append", "p.tsvd", "p")
    tsvd("decompress", "p.tsvd", "-o", "sound")
    return files_in("sound")


HOLDINGS = {
    "0.0": [f"scope/f{k}.tif" for k in range(3)],
    "0.1": [f"scope/f{k}.tif" for k in (3, 4)],
    "0.2": [f"scope/f{k}.tif" for k in (5, 6, 7)],
    "a0": ["other4.bin"],
    "a0.1": ["other7.bin"],
    "a1": [f"scope/f{k}.tif" for k in range(5)],
    "a1.1": [f"scope/f{k}.tif" for k in (5, 6, 7)],
}


@pytest.mark.parametrize("entry", HOLDINGS)
def test_a_folder_loses_only_the_files_in_the_damaged_entry(tsvd, fails, folder, entry):
    flip("p.tsvd", entry)
    lost = HOLDINGS[entry]
    sound = {name: data for name, data in folder.items() if name not in lost}
    for command in (["verify"], ["decompress", "-o", "none"]):
        assert f"damaged in {lost[0]}" in fails(*command, "p.tsvd")
    done = tsvd("decompress", "p.tsvd", "--keep-going", "-o", "rest", "--json", status=1)
    assert files_in("rest") == sound
    assert done.report["lost"] == lost and all(name in done.err for name in lost)
    tsvd("decompress", "p.tsvd", "-o", "chosen", *(f"--include={name}" for name in sound))
    assert files_in("chosen") == sound
    assert len(tsvd("list", "p.tsvd", "--json").reports) == len(folder)


def test_no_flipped_bit_gives_a_wrong_file(tsvd, folder):
    data, rng = Path("p.tsvd").read_bytes(), np.random.default_rng(0)
    spans = {entry: span_of("p.tsvd", entry) for entry in HOLDINGS}
    places = [
        rng.integers(low, high) for a, b, c in spans.values() for low, high in [(a, b), (b, c)]
    ]
    for place in places:
        damaged = bytearray(data)
        damaged[place] ^= 1 << rng.integers(8)
        Path("d.tsvd").write_bytes(damaged)
        entry = next(name for name, (low, _, high) in spans.items() if low <= place < high)
        try:
            tsvd("decompress", "d.tsvd", "--keep-going", "-o", "rest", status=1)
        except AssertionError:  # the bit is one that nothing reads, such as a date's
            assert files_in("rest") == folder
        assert files_in("rest").items() <= folder.items()
        assert set(folder) - set(files_in("rest")) <= set(HOLDINGS[entry])
        shutil.rmtree("rest")


def test_lost_frames_of_floats_become_gaps(tsvd, fails):
    Path("a.tsvd").write_bytes(tsvdcli.compress(NOISE, 1e-4, chunks=(2, -1, -1)))
    right = tsvdcli.decompress(Path("a.tsvd").read_bytes())
    flip("a.tsvd", "0.2")
    for command in ("decompress", "info", "verify"):
        assert "damaged in frames 4 to 5 of the array" in fails(command, "a.tsvd")
    with tsvdcli.open("a.tsvd") as array:
        np.testing.assert_array_equal(array[:4], right[:4])
        with pytest.raises(tsvdcli.ArchiveError, match="frames 4 to 5"):
            array[5]
    tsvd("decompress", "a.tsvd", "--slice", "6:", "-o", "end.npy")
    np.testing.assert_array_equal(np.load("end.npy"), right[6:])
    tsvd("decompress", "a.tsvd", "--keep-going", status=1)
    right[4:6] = np.nan
    np.testing.assert_array_equal(np.load("a.npy"), right)


def test_small_tiles_that_share_an_entry_are_lost_singly(tsvd):
    values = NOISE[:, :8].copy()
    Path("a.tsvd").write_bytes(tsvdcli.compress(values, 0, chunks=(1, -1, -1)))
    flip("a.tsvd", "tiles")
    tsvd("decompress", "a.tsvd", "--keep-going", status=1)
    back = np.load("a.npy")
    (lost,) = np.flatnonzero(np.isnan(back).any((1, 2)))
    values[lost] = np.nan
    np.testing.assert_array_equal(back, values)


def test_integers_without_a_fill_value_are_never_made_up(fails):
    values = (1000 * NOISE).astype("i4")
    Path("a.tsvd").write_bytes(tsvdcli.compress(values, 0, chunks=(2, -1, -1)))
    flip("a.tsvd", "0.0")
    line = fails("decompress", "a.tsvd", "--keep-going")
    assert "frames 0 to 1" in line and "--slice" in line


@pytest.mark.parametrize("entry", ["0.0", "1.1", "2.0", "a0"])
def test_a_file_of_several_arrays_keeps_the_sound_ones(tsvd, entry):
    counts = (1000 * NOISE).astype("i4")
    arrays = {"counts": counts, "filled": counts + 1, "real": NOISE}
    with h5py.File("a.h5", "w") as file:
        file.update(arrays)
        file["filled"].attrs["_FillValue"] = np.int32(-99999)
    tsvd("compress", "a.h5", "--tol", 0, "--chunks", "4,-1,-1")
    flip("a.h5.tsvd", entry)
    tsvd("decompress", "a.h5.tsvd", "--keep-going", "-o", "b.h5", status=1)
    expected = {name: values.copy() for name, values in arrays.items()}
    if entry == "0.0":
        del expected["counts"]
    expected["filled"][4:] = -99999 if entry == "1.1" else expected["filled"][4:]
    expected["real"][:4] = np.nan if entry == "2.0" else NOISE[:4]
    with h5py.File("b.h5") as file:
        np.testing.assert_equal({name: file[name][...] for name in file}, expected)


@pytest.mark.parametrize("name", ["a.nc", "a.mat"])
def test_integers_that_declare_no_fill_value_are_left_out(tsvd, name):
    arrays = {"counts": (1000 * NOISE).astype("i2"), "real": NOISE}
    scipy.io.savemat("a.mat", arrays | {"note": "text"})
    xarray.Dataset({key: (tuple("tyx"), values) for key, values in arrays.items()}).to_netcdf(
        "a.nc"
    )
    tsvd("compress", name, "--max-error", 0.01, "--chunks", "4,-1,-1", "-o", "a.tsvd")
    flip("a.tsvd", "0.0")
    assert "counts" in tsvd("decompress", "a.tsvd", "--keep-going", "-o", "b" + name, status=1).err
    back = scipy.io.loadmat("ba.mat") if name == "a.mat" else xarray.load_dataset("ba.nc")
    assert "counts" not in back and np.abs(back["real"] - NOISE).max() <= 0.01


def test_a_damaged_archive_is_not_appended_to(tsvd, fails):
    Path("a.tsvd").write_bytes(tsvdcli.compress(NOISE, 1e-4))
    np.save("more.npy", NOISE[0])
    flip("a.tsvd", "0.0")
    assert "--keep-going" in fails("append", "a.tsvd", "more.npy")
