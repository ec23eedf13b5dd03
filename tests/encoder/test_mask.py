"""The encoder's own interface: one tile under one mask, whose values are exact or ignored."""

from dataclasses import replace

import numpy as np
import pytest

from tests.helpers import smooth
from tsvdcli.bitstream.tile import decode_tile
from tsvdcli.core.arrays import whole
from tsvdcli.core.bound import Limits, RelativeLimit
from tsvdcli.core.mask import Mask
from tsvdcli.core.options import Options
from tsvdcli.core.variable import Variable
from tsvdcli.encoder.encode import encode_tile
from tsvdcli.encoder.tile import Tile

HOLE, ALPHA, ROW = (1, 2), (4, (3,)), (2, (0, 5))


@pytest.fixture
def grid():
    """Frames with a hole, NaN and a fill value, whose last channel is noise."""
    values = (3 + smooth((3, 4, 20, 24, 4), noise=0.01)).astype("f4")
    values[..., 3] = np.random.default_rng(0).uniform(1, 2, values.shape[:-1])
    values[0, 0, 7:10], values[2, 1, :, 4], values[HOLE] = np.nan, -9999, 0
    files = tuple("" if cell == HOLE else f"{cell}.tif" for cell in np.ndindex(3, 4))
    return values, replace(
        Variable.in_memory("grid", values), fills=(-9999.0,), frame_axes=3, files=files
    )


def exact_places(values):
    exact = np.isnan(values) | (values == -9999)
    exact[..., 3] = exact[:, :, [0, 5]] = True
    return exact


def test_the_mask_of_a_region_is_that_part_of_the_whole_one(grid):
    values, variable = grid
    region = slice(1, 3), slice(1, 4), slice(4, 12), slice(0, 24), slice(2, 4)
    mask, in_hole = Mask.of(variable, values[region], region, [ALPHA, ROW]), np.zeros(values.shape)
    in_hole[HOLE] = 1
    np.testing.assert_array_equal(mask.exact, exact_places(values)[region])
    np.testing.assert_array_equal(mask.ignored, in_hole[region])


@pytest.mark.parametrize(
    "limits",
    [Limits(max_error=0.02), Limits(relative=RelativeLimit(0.004))],
    ids=["plain", "mapped"],
)
def test_exact_values_come_back_and_ignored_ones_count_in_no_error(grid, limits):
    values, variable = grid
    tile = Tile.of(variable, values, whole(values.shape), [ALPHA, ROW])
    encoded = encode_tile(tile, limits, Options())
    restored, present = decode_tile(encoded.data, values.shape, values.dtype), values != 0
    exact = exact_places(values)
    np.testing.assert_array_equal(restored[exact & present], values[exact & present])
    before = values[~exact & present].astype(float)
    errors = abs(restored[~exact & present] - before)
    assert (errors <= (limits.max_error or limits.relative.share * before)).all()
    assert encoded.errors.count == before.size
    assert encoded.errors.max_error == pytest.approx(errors.max()) and errors.max() > 0
