"""A format that is not read is refused by its own name, whatever the file is called."""

import io
import struct
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import scipy.io

from tests.helpers import picture
from tsvdcli.errors import InputError
from tsvdcli.formats.reading import reading_input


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
