"""Pickles that version 3.0.0 made keep loading. They name its private modules and classes.

Each has the bare name of its archive in place of the absolute path.
"""

import pickle
from pathlib import Path

import numpy as np
import pytest

import tsvdcli

FOLDER = Path(__file__).parents[1] / "released_pickles"


@pytest.fixture(autouse=True)
def _beside_the_archives(monkeypatch):
    monkeypatch.chdir(FOLDER)


def released(name):
    return pickle.loads(Path(f"{name}.pickle").read_bytes())


def test_a_lazy_array():
    whole = tsvdcli.decompress((FOLDER / "file.tsvd").read_bytes())
    with released("array") as lazy:
        assert isinstance(lazy, tsvdcli.LazyArray) and lazy.attrs["units"] == "K"
        np.testing.assert_array_equal(lazy[1:, ::2], whole[1:, ::2])


@pytest.mark.parametrize(("name", "front"), [("file", (3,)), ("folder", (2, 3))])
def test_a_dataset(name, front):
    xarray = pytest.importorskip("xarray")
    with released(name) as dataset, xarray.open_dataset(FOLDER / f"{name}.tsvd") as opened:
        assert dataset["v"].shape == (*front, 20, 24)
        np.testing.assert_array_equal(dataset["w"].values.ravel(), 2 * np.arange(np.prod(front)))
        xarray.testing.assert_identical(dataset, opened)
