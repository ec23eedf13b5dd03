"""A file's format is found by its content, and one that is not read is refused by name."""

import gzip
import io
import pickle
import struct
from pathlib import Path

import h5py
import imagecodecs
import numpy as np
import pytest
import scipy.io
import tifffile

import tsvdcli
from tests.helpers import picture, round_trip, smooth
from tsvdcli.core.errors import InputError
from tsvdcli.core.selection import Selection
from tsvdcli.formats.protocol import reading_input
from tsvdcli.formats.registry import open_source


def matlab_4():
    file = io.BytesIO()
    scipy.io.savemat(file, {"X": np.eye(9)}, format="4")
    return file.getvalue()


@pytest.mark.parametrize(
    ("content", "named"),
    [
        (bytes(128) + b"DICM\2\0\0\0UL", "DICOM"),
        (b"\x08\0\5\0\x0a\0\0\0ISO_IR 100", "DICOM"),
        # A width of 640 begins like a pickle.
        (struct.pack("<4i", 640, 480, 1, 2).ljust(208, b"\0") + b"MAP DD\0\0", "MRC"),
        (b"NRRD0004\ntype: short\nencoding: raw\n\n", "NRRD"),
        (imagecodecs.jpeg2k_encode(picture((40, 40)), codecformat="jp2"), "JPEG 2000"),
        (imagecodecs.jpeg2k_encode(picture((40, 40)), codecformat="j2k"), "JPEG 2000"),
        (matlab_4(), "MATLAB 4"),
        (struct.pack(">5i", 1010, 1, 1, 0, 2) + b"x\0" + bytes(4), "MATLAB 4"),
        (bytes(600), "--shape and --dtype"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_the_format_is_named(fails, content, named):
    Path("a.dat").write_bytes(content)
    assert named in fails("compress", "a.dat")


@pytest.mark.parametrize(
    ("error", "advice"), [(KeyError(7), "if another program can"), (EOFError(), "copy it again")]
)
def test_only_a_file_that_ends_early_is_called_incomplete(error, advice):
    with pytest.raises(InputError, match=advice), reading_input():
        raise error


def test_a_lone_array_can_be_named(tsvd, fails):
    np.save("a.npy", picture((9, 9, 9)))
    assert "choose from: data" in fails("compress", "a.npy", "--dataset", "cube")
    tsvd("compress", "a.npy", "--dataset", "data")
    tsvd("verify", "a.npy.tsvd", "a.npy")


FIELD = smooth((12, 20, 30)).astype(np.float32)


def test_content_outranks_a_misleading_suffix(tsvd):
    with h5py.File("a.npy", "w") as file:
        file["v"] = FIELD
    report, back = round_trip(tsvd, "a.npy")
    assert report["source_format"] == "hdf5"
    assert h5py.is_hdf5(back)


@pytest.mark.parametrize(
    ("content", "named"),
    [
        (b"version https://git-lfs.github.com/spec/v1\noid sha256:0\n", "Git LFS pointer"),
        (gzip.compress(b"x", mtime=0), "gzip"),
        (pickle.dumps([1]), "pickle"),
        (b"a,b\n1,2\n", "CSV"),
        (b"", "empty"),
        (tsvdcli.compress([1.0]), "tsvd decompress"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_refused_format_is_named(fails, content, named):
    Path("a.npy").write_bytes(content)
    line = fails("compress", "a.npy")
    assert "a.npy" in line
    assert named in line


@pytest.mark.parametrize("name", ["a.npy", "a.npz", "a.h5", "a.mat", "a.tif", "z.tif"])
@pytest.mark.parametrize("share", [0.001, 0.5, 0.9])
def test_a_truncated_input_is_refused(tsvd, fails, name, share):
    Path("a.tsvd").write_bytes(tsvdcli.compress(FIELD))
    tsvd("decompress", "a.tsvd", "-o", name)
    if name == "z.tif":
        tifffile.imwrite(name, FIELD, compression="zlib", metadata=None)
    data = Path(name).read_bytes()
    Path(name).write_bytes(data[: int(len(data) * share)])
    assert name in fails("compress", name)


@pytest.mark.parametrize("name", ["a.h5", "a.mat", "a.npz", "a.zarr"])
def test_a_reader_that_has_been_used_can_be_sent_to_a_worker(tsvd, name):
    Path("a.tsvd").write_bytes(tsvdcli.compress(FIELD, tol=0))
    tsvd("decompress", "a.tsvd", "-o", name)
    (variable,), region = open_source(Path(name), Selection()).variables, np.s_[2:5, 0:20, 1:9]
    np.testing.assert_array_equal(variable.read(region), FIELD[region])
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(variable)).read(region), FIELD[region])
