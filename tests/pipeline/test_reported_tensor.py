"""The tensor that the report describes, against tensors arranged by hand and their full SVDs."""

import csv
import io
import re
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import tsvdcli
from tests.algebra.test_decompose import least_errors
from tests.helpers import periodic, picture, relative_error, smooth
from tsvdcli.algebra.blocks import Blocks
from tsvdcli.core.layout import Layout, reported_layout
from tsvdcli.core.variable import Variable


def least_rank(tensor, tol):
    return np.count_nonzero(least_errors(tensor.astype(float)) > tol)


def compressed(tsvd, values, *options, output="a.tsvd"):
    np.save("a.npy", values)
    return tsvd("compress", "a.npy", "-fo", output, "--json", *options).report


def table(tsvd, name="a.tsvd"):
    return " ".join(tsvd("info", name).out.replace("│", " ").split())


def folder_with_holes():
    """Returns the names of its pictures, and their values."""
    frames = picture((8, 9, 24, 20))
    cells = [cell for cell in np.ndindex(8, 9) if cell not in [(1, 2), (5, 8)]]
    names = [f"person{person}/light{light}.png" for person, light in cells]
    for name, cell in zip(names, cells, strict=True):
        Path("faces", name).parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(frames[cell]).save(Path("faces", name))
    return names, np.array([frames[cell] for cell in cells])


@pytest.mark.parametrize(
    ("shape", "stored", "axes"),
    [
        ((91, 91, 91), None, "0,1,2"),
        ((3, 80, 90), None, "1,2,0"),
        ((38, 30, 192, 168), None, "2,0+1,3"),
        ((900, 128, 128, 3), None, "1+3,0,2"),
        ((50, 60, 7, 8), None, "0,1,2+3"),
        ((6, 6, 6, 6, 6), None, "0+1,2+3,4"),
        ((40, 1, 50), None, "0,2,1"),
        ((41, 128, 128), ((0,), (2,), (1,)), "0,2,1"),
        ((900, 128, 128, 3), ((3,), (1, 2), (0,)), "1+3,0,2"),
        ((900, 128, 128, 3), ((0, 1), (2,), (3,)), "1+3,0,2"),
        ((9, 8, 7), ((1,), (0,), (2,)), "1,0,2"),
    ],
)
def test_the_rule(shape, stored, axes):
    variable = Variable("x", shape, np.dtype("f4"))
    assert reported_layout(variable, stored and Layout(shape, *stored)).spelled(shape) == axes


def test_many_tiles_are_reported_as_one_tensor(tsvd):
    values = picture((20, 24, 32, 3))
    tensor = values.transpose(1, 3, 0, 2).reshape(72, 20, 32)
    words = "--tol", 0.03, "--chunks", "7,-1,16,-1"
    report = compressed(tsvd, values, *words, "--report", "a.html")
    rank = least_rank(tensor, 0.03)
    assert (report["whole_tensor_shape"], report["whole_tubal_rank"]) == ([72, 20, 32], rank)
    assert f"needed: {rank}<" in Path("a.html").read_text()
    assert "another arrangement" in table(tsvd) or "no factors" in table(tsvd)
    assert "factors --reported" in table(tsvd)
    (row,) = tsvd("spectrum", "a.npy", "--json", *words).report["spectrum"]
    assert (row["tensor_shape"], row["whole_tubal_rank"]) == ([72, 20, 32], rank)

    tsvd("factors", "a.tsvd", "--reported", "-o", "f.npz")
    found = tsvdcli.load_factors("f.npz")
    assert (found.tensor_shape, found.tubal_rank, found.M) == ((72, 20, 32), rank, None)
    assert relative_error(tensor, found.to_tensor()) < 0.04


@pytest.mark.parametrize("options", [(), ("--chunks", "3,4,-1,-1"), ("--memory", "1M")])
def test_holes_in_a_grid_are_no_pictures(tsvd, options):
    names, frames = folder_with_holes()
    words = "compress", "faces", "--tol", 0.03, "--json", "-fo", "a.tsvd"
    report = tsvd(*words, *options, "--report", "a.html").report
    rank = least_rank(frames.transpose(1, 0, 2), 0.03)
    assert (report["shape"], report["whole_layout"]) == ([8, 9, 24, 20], "2,0+1,3")
    assert (report["whole_tensor_shape"], report["whole_tubal_rank"]) == ([24, 70, 20], rank)
    assert f"needed: {rank}<" in Path("a.html").read_text()

    tsvd("factors", "a.tsvd", "--reported", "-o", "f.npz")
    found = tsvdcli.load_factors("f.npz")
    assert (found.V.shape, found.frames) == ((70, rank, 20), names)
    again = tsvd("factors", "a.tsvd", "--reported", "-o", "f.npz", "--skip-existing")
    assert "warning" not in again.err
    assert tsvd(*words, "--layout", "2,0+1,3").report["tensor_shape"] == [24, 70, 20]


@pytest.mark.parametrize("memory", ["1M", "4M"])
def test_values_that_only_just_fit_have_their_whole_rank(tsvd, monkeypatch, memory):
    monkeypatch.setattr("tsvdcli.pipeline.compressing.whole_tensor._LEAST_ROOM", 1 << 18)
    values = smooth((50, 60, 64), noise=0.1).astype("f4")
    report = compressed(tsvd, values, "--tol", 0.03, "--memory", memory)
    assert report["tiles"] > 1 and report["whole_tubal_rank"] == least_rank(values, 0.03)


def test_a_split_tensor_is_not_reported_and_factored_only_stores_the_one_that_is(tsvd):
    values = periodic()
    usual = compressed(tsvd, values, "--tol", 0.05)
    assert "split" in usual["layout"]
    assert usual["whole_tensor_shape"] == list(values.shape)
    assert "×".join(map(str, usual["tensor_shape"])) in table(tsvd).split("another arr")[1]
    asked = compressed(tsvd, values, "--tol", 0.05, "--factored-only")
    assert asked["tensor_shape"] == asked["whole_tensor_shape"] == usual["whole_tensor_shape"]
    assert asked["whole_tubal_rank"] == usual["whole_tubal_rank"] == least_rank(values, 0.05)
    assert asked["stored_as_factors"] is True and "--reported" not in table(tsvd)


@pytest.mark.parametrize("output", ["a.tsvd", "a.npz"])
@pytest.mark.parametrize(
    ("axes", "sizes", "arranged"),
    [
        ("2,1+0,3", None, lambda x: x.transpose(2, 1, 0, 3)),
        ("1+3,2+0,0", "24x30x4", lambda x: x.reshape(3, 4, 8, 10, 3).transpose(2, 4, 3, 0, 1)),
        ("1+3, 2+0b, 0a", "24x-1x4", lambda x: x.reshape(4, 3, 8, 10, 3).transpose(2, 4, 3, 1, 0)),
        ("0+1,2+3,none", None, lambda x: x),
    ],
)
def test_a_layout_names_the_tensor(tsvd, output, axes, sizes, arranged):
    values = smooth((12, 8, 10, 3))
    named = "--layout", axes, *(("--reshape", sizes) if sizes else ())
    report = compressed(tsvd, values, "--tol", 0.05, *named, output=output)
    assert report["tensor_shape"] == report["whole_tensor_shape"]
    tensor = arranged(values).reshape(report["tensor_shape"])
    assert report["whole_tubal_rank"] == least_rank(tensor, 0.05)
    assert relative_error(values, tsvdcli.load_factors(output).to_array()) <= 0.05
    assert "cuts across" not in table(tsvd, output) and "plain reshape" not in report["layout"]
    (row,) = tsvd("spectrum", "a.npy", "--json", "--tol", 0.05, *named).report["spectrum"]
    assert row["whole_tubal_rank"] == report["whole_tubal_rank"]

    tsvd("factors", output, "--reported", "-o", "reported.npz")
    compressed(tsvd, values, "--tol", 0.01)
    tsvd("factors", "a.tsvd", "--tol", 0.05, "-o", "named.npz", *named)
    for name in ("reported.npz", "named.npz"):
        assert relative_error(tensor, tsvdcli.load_factors(name).to_tensor()) < 0.08


def test_a_layout_in_python_and_by_the_names_of_dimensions():
    import xarray

    values = smooth((20, 18, 16))
    named = xarray.DataArray(values, dims=("t", "y", "x"))
    ways = [(values, "1,0,2"), (values, (1, [0], 2)), (named, "y,t,x")]
    for array, layout in ways:
        data = tsvdcli.compress(array, 0.05, layout=layout)
        assert tsvdcli.load_factors(io.BytesIO(data)).tensor_shape == (18, 20, 16)


@pytest.mark.parametrize(
    ("words", "status", "message"),
    [
        ("--layout 0,1", 2, "not a layout"),
        ("--layout 0,1,5", 1, "there is no axis 5"),
        ("--layout 0,1,none", 1, "name every axis, also 2"),
        ("--layout 0,1+2,2", 1, "three sizes with --reshape"),
        ("--layout 0,1,2 --reshape 8x12x10", 1, "cannot make 8x12x10"),
        ("--layout 0+1,1+2,2 --reshape 24x8x5", 1, "write plain factors"),
        ("--layout 0,1+2,2 --reshape 12x16x5 --chunks 6,8,10", 1, "one tile"),
    ],
)
def test_a_layout_that_does_not_fit_is_refused(fails, words, status, message):
    np.save("a.npy", smooth((12, 8, 10)))
    assert message in fails("compress", "a.npy", *words.split(), status=status)


def test_the_table_says_where_a_reshape_cuts_across_axes(tsvd):
    for sizes, does_cut in (("16x6x10", True), ("8x12x10", False)):
        compressed(tsvd, smooth((12, 8, 10)), "--tol", 0.05, "--reshape", sizes)
        assert bool(re.search("cuts across .* --layout", table(tsvd))) == does_cut


def test_each_array_gets_its_own_reported_factors(tsvd):
    np.savez("a.npz", low=smooth((20, 30, 16)), high=smooth((18, 20, 22), noise=0.2))
    words = "--tol", 0.05, "--transform", "dct", "--json"
    arrays = tsvd("compress", "a.npz", "-o", "a.tsvd", *words).report["arrays"]
    tsvd("factors", "a.tsvd", "--reported", "-o", "f.h5")
    assert len({array["whole_tubal_rank"] for array in arrays}) == 2
    for array in arrays:
        found = tsvdcli.load_factors("f.h5", array["name"])
        assert list(found.tensor_shape) == array["whole_tensor_shape"]
        assert (found.tubal_rank, found.transform) == (array["whole_tubal_rank"], "dct")


def test_reported_factors_take_no_other_choice(tsvd, fails):
    compressed(tsvd, smooth((20, 18, 16)), "--max-error", 0.01, "--chunks", "10,-1,-1")
    words = "factors", "a.tsvd", "--reported", "-o", "f.npz"
    assert "give --rank or --tol" in fails(*words)
    for other in ("--stored", "--rank 3", "--layout 0,1,2", "--transform dct"):
        assert "--reported has" in fails(*words, *other.split(), status=2)


def test_a_sweep_is_a_table_and_a_batch_names_the_tensors(tsvd):
    np.save("a.npy", values := smooth((20, 18, 16)))
    np.save("b.npy", values[:, :, :8])
    words = "--tol", 0.05, "--layout", "1,0,2", "--transform", "dct", "--method", "truncated"
    run = tsvd("compress", "a.npy", "b.npy", *words, "--report", "r.csv")
    row = next(csv.DictReader(Path("r.csv").read_text().splitlines()))
    keys = "target", "method", "whole_tensor_shape", "whole_layout", "whole_transform"
    assert [row[key] for key in keys] == ["tol=0.05", "truncated", "18x20x16", "1,0,2", "dct"]
    assert f"tubal rank {row['whole_tubal_rank']} of 18×20×16" in run.err
    assert "Highest tubal rank" in run.err


def test_a_fixed_rank_past_the_memory_takes_three_passes_and_is_one_t_svd(tsvd, monkeypatch):
    passes, sweep = [], Blocks.sweep
    monkeypatch.setattr(Blocks, "sweep", lambda *given: passes.append(1) or sweep(*given))
    values = smooth((70, 80, 30), noise=0.05)
    report = compressed(tsvd, values, "--rank", 5, "--memory", "2M", output="f.npz")
    assert report["tiles"] > 1 and (len(passes), report["tubal_rank"]) == (3, 5)
    assert report["relative_error"] < 1.05 * least_errors(values)[5]
    assert not any("each of" in warning for warning in report["warnings"])
