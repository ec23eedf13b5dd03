"""`compress` must find out that it could not restore a file, while the original still exists."""

import numpy as np
import pytest
import tifffile

from tests.formats.folder.test_reading import save
from tests.helpers import picture
from tsvdcli.formats import image, tiff
from tsvdcli.pipeline.checking import verifier


@pytest.mark.parametrize("most_bytes", [1 << 23, 1 << 12])
def test_a_writer_that_fails_stops_the_compression(fails, monkeypatch, most_bytes):
    tifffile.imwrite("a.tif", picture((5, 40, 40)), compression="lzw")
    monkeypatch.setattr(verifier, "DRY_RUN_BYTES", most_bytes)
    monkeypatch.setattr(tiff, "fill_skeleton", lambda *_: {}["a lost key"])
    assert "could not restore it" in fails("compress", "a.tif")


def test_so_does_a_writer_that_changes_values(fails, monkeypatch):
    save("in/a.png", picture((9, 9, 3)))
    encode = image._encode_png
    monkeypatch.setattr(
        image, "_encode_png", lambda values, style: encode(np.flip(values, 2), style)
    )
    assert "images_9x9x3_uint8 would not come back" in fails("compress", "in")
