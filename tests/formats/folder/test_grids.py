"""Grids of frames in which a few are missing."""

from pathlib import Path

import numpy as np
import pytest

import tsvdcli
from tests.formats.folder.test_reading import there_and_back
from tests.helpers import relative_error, smooth, tree_listing
from tsvdcli.formats.folder.names import grid_with_holes, in_numeric_order

HOLES = [(0, 0), (2, 3), (2, 4), (5, 6)]
CELLS = [cell for cell in np.ndindex(6, 7) if cell not in HOLES]
VALUES = (10 + smooth((6, 7, 20, 24), noise=0.1)).astype("f4")


def save_grid(values=VALUES, cells=CELLS, root="in"):
    for person, light in cells:
        Path(root, f"p{person}").mkdir(parents=True, exist_ok=True)
        np.save(f"{root}/p{person}/p{person}_light{light}.npy", values[person, light])
    return np.array([values[cell] for cell in cells])


def restored_frames():
    return np.array([np.load(f"out/p{p}/p{p}_light{light}.npy") for p, light in CELLS])


LIGHTS = ("_Ambient", "A-005E+10", "A+000E-20", "A+000E+00", "A+005E+10")


@pytest.mark.parametrize(
    ("paths", "missing", "grid"),
    [
        ([f"b{p}/b{p}_P00{light}.pgm" for p in range(4) for light in LIGHTS], (5, 8), (4, 5)),
        ([f"o{o}__{5 * a}.png" for o in range(3) for a in range(4)], (11,), (3, 4)),
        ([f"{s}/t{t}_z{z}.tif" for s in "ab" for t in range(3) for z in range(4)], (0,), (2, 3, 4)),
        ([f"o{o}__{a}.png" for o in range(3) for a in range(4)], (1, 6, 11), None),
        ([f"f{k}.png" for k in range(20)], (3,), None),
        ([f"2020-0{m}-{d:02}.npy" for m in (1, 2, 3) for d in range(1, 32)], (60, 61), None),
    ],
)
def test_names_that_nearly_fill_a_grid(paths, missing, grid):
    assert paths == in_numeric_order(paths)
    cells = [k for k in range(len(paths)) if k not in missing]
    assert grid_with_holes([paths[k] for k in cells]) == (grid and (grid, cells))


@pytest.mark.parametrize("memory", ["1G", "1M"])
def test_holes_count_in_no_figure(tsvd, memory):
    frames = save_grid()
    report = there_and_back(tsvd, "--tol", 0.005, "--memory", memory)
    assert tree_listing("out") == tree_listing("in")
    assert (report["shape"], report["input_bytes"]) == ([6, 7, 20, 24], frames.nbytes)
    error = relative_error(frames, restored_frames())
    assert 0.004 < error <= 0.005
    verified = tsvd("verify", "in.tsvd", "in", "--json").report
    for figures in (report, verified):
        assert figures["relative_error"] == pytest.approx(error, rel=1e-5)
    stored = tsvdcli.open("in.tsvd")[...]
    assert [cell for cell in np.ndindex(6, 7) if not stored[cell].any()] == HOLES


def test_a_hole_costs_about_as_much_as_a_frame(tsvd):
    save_grid()
    save_grid(cells=list(np.ndindex(6, 7)), root="full")
    holed, full = (tsvd("compress", n, "--rmse", 0.05, "--json").report for n in ("in", "full"))
    assert holed["output_bytes"] < 1.08 * full["output_bytes"]


@pytest.mark.parametrize("axis", [0, 1, 2])
def test_each_index_meets_its_bound_on_real_frames_with_gaps(tsvd, axis):
    values = VALUES.copy()
    values[2, :3, :15] = np.nan
    frames = save_grid(values)
    there_and_back(tsvd, "--rmse", 0.05, "--per", axis, "--memory", "1M")
    np.testing.assert_array_equal(np.isnan(restored_frames()), np.isnan(frames))
    squares = np.full(values.shape, np.nan)
    squares[tuple(np.transpose(CELLS))] = (restored_frames() - frames) ** 2
    others = tuple(k for k in range(4) if k != axis)
    assert 0.03 < np.sqrt(np.nanmean(squares, others)).max() <= 0.05


def test_a_ratio_is_that_of_the_real_frames(tsvd):
    frames = save_grid()
    assert there_and_back(tsvd, "--ratio", 10)["output_bytes"] <= frames.nbytes / 10


@pytest.mark.parametrize("options", [("--reshape", "20x38x24"), ("-o", "a.npz")], ids=str)
def test_a_named_tensor_and_plain_factors_hold_real_frames_only(tsvd, options):
    save_grid()
    assert tsvd("compress", "in", "--json", *options).report["shape"] == [38, 20, 24]
