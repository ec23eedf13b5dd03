"""Pickles that version 3.0.0 made keep loading. They name its private modules and classes.

Each was made in protocol 0, which is text, and has {folder} in place of its archive's folder.
"""

import pickle
from pathlib import Path

import numpy as np
import pytest

import tsvdcli

FOLDER = Path(__file__).parents[1] / "released_pickles"


def released(name):
    folder = str(FOLDER).replace("\\", "/").encode("raw_unicode_escape")
    return pickle.loads((FOLDER / f"{name}.pickle").read_bytes().replace(b"{folder}", folder))


def test_a_lazy_array():
    whole = tsvdcli.decompress((FOLDER / "file.tsvd").read_bytes())
    with released("array") as lazy:
        assert isinstance(lazy, tsvdcli.LazyArray) and lazy.attrs["units"] == "K"
        np.testing.assert_array_equal(lazy[1:, ::2], whole[1:, ::2])


@pytest.mark.parametrize(("name", "times"), [("file", 3), ("folder", 6)])
def test_a_dataset(name, times):
    xarray = pytest.importorskip("xarray")
    with released(name) as dataset, xarray.open_dataset(FOLDER / f"{name}.tsvd") as opened:
        assert dataset["v"].shape == (times, 20, 24)
        np.testing.assert_array_equal(dataset["w"], 2 * np.arange(times))
        xarray.testing.assert_identical(dataset, opened)
