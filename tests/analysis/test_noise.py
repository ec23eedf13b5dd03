"""The estimate of the noise, against noise that was added and so is known."""

import io

import numpy as np
import pytest
from PIL import Image

from tests.helpers import picture, smooth
from tsvdcli.analysis.noise import Stencils, estimate_noise, sample_stencils
from tsvdcli.core.arrays import grid, whole
from tsvdcli.core.measures import find_missing
from tsvdcli.core.statistics import Statistics

SHAPE = (24, 40, 48)
FIELD = 10 * smooth(SHAPE, noise=0)
NOISY = FIELD + np.random.default_rng(1).standard_normal(SHAPE)
RATES = 0.2 * 3000 ** ((FIELD - FIELD.min()) / np.ptp(FIELD))


def estimate(values, tile=None, direction=1):
    regions = grid(values.shape, tile) if tile else [whole(values.shape)]
    parts = [
        sample_stencils(values[at], find_missing(values[at], ()), at, values.shape, None)[0]
        for at in regions
    ]
    return estimate_noise(Stencils.merge(parts), Statistics.of(values), direction)


def with_gaps(share):
    return np.where(np.random.default_rng(2).random(SHAPE) < share, np.nan, NOISY)


@pytest.mark.parametrize(
    ("values", "sigma"),
    [
        pytest.param(NOISY, 1, id="plain"),
        pytest.param(NOISY[0], 1, id="two axes"),
        pytest.param(
            np.sin(np.arange(46080) / 500) * 9 + (NOISY - FIELD).ravel(), 1, id="one axis"
        ),
        pytest.param(NOISY[:2], 1, id="a short axis"),
        pytest.param(NOISY.reshape(4, 6, 40, 48), 1, id="four axes"),
        pytest.param(np.where(np.arange(48) < 30, 0, NOISY + 50), 1, id="a constant region"),
        pytest.param(np.minimum(NOISY, 2), 1, id="saturated"),
        pytest.param(with_gaps(0.05), 1, id="a few gaps"),
        pytest.param(with_gaps(0.4), 1, id="many gaps"),
        pytest.param(NOISY + 1e4 * (with_gaps(0.002) != NOISY), 1, id="hot pixels"),
        pytest.param(NOISY * 1e300, 1e300, id="huge"),
        pytest.param(NOISY * 1e-300, 1e-300, id="tiny"),
        pytest.param(np.rint(50 * NOISY).astype("i8") + 2**62, 50, id="large integers"),
    ],
)
def test_uniform_noise_is_found(values, sigma):
    noise = estimate(values)
    assert noise.sigma == pytest.approx(sigma, rel=0.1)
    assert not (noise.growth or noise.is_faint)


def test_the_parts_of_complex_noise_add_up():
    noise = estimate(NOISY + 1j * NOISY[::-1], direction=0)
    assert noise.sigma == pytest.approx(2**0.5, rel=0.05)


def test_a_constant_region_has_no_part_in_the_noise_of_the_whole():
    noise = estimate(np.where(np.arange(48) < 36, 0, NOISY + 50))
    assert 0.4 < noise.overall < 0.51


@pytest.mark.parametrize("tile", [None, (8, 20, 48), (1, 40, 48)])
@pytest.mark.parametrize(("gain", "offset", "read"), [(1, 0, 0), (2.2, 100, 3.3), (16, 0, 0)])
def test_a_cameras_gain_is_found(gain, offset, read, tile):
    rng = np.random.default_rng(0)
    values = np.rint(gain * rng.poisson(RATES) + offset + read * rng.standard_normal(SHAPE))
    noise = estimate(values.astype("u2"), tile)
    found, at_zero = noise.line(1, 0)
    for rate in (2, 20, 200):
        variance = at_zero + found * (gain * rate + offset)
        assert variance == pytest.approx(gain**2 * rate + read**2, rel=0.15)


def test_a_few_bright_cells_show_the_gain():
    rng = np.random.default_rng(0)
    rates = 0.2 + 300 * np.exp(-(np.hypot(*np.ogrid[-48:48, -48:48]) ** 2) / 16)
    photons = rng.poisson(rates, (20, 96, 96))
    noise = estimate(np.rint(rng.normal(2.2 * photons + 100, 3.3)))
    assert noise.line(1, 0)[0] == pytest.approx(2.2, rel=0.2)


def test_noise_that_grows_faster_than_a_line_is_little_overestimated():
    noise = estimate(RATES * (1 + 0.1 * (NOISY - FIELD)))
    rates = np.quantile(RATES, [0.05, 0.25, 0.5, 0.75, 0.95])
    assert (noise.at(rates) < 1.5 * 0.1 * rates).all()


def jpeg():
    file = io.BytesIO()
    grain = np.random.default_rng(0).integers(0, 12, (200, 240), "u1")
    Image.fromarray(picture((200, 240), top=230) + grain).save(file, "JPEG", quality=60)
    return np.asarray(Image.open(file))


@pytest.mark.parametrize(
    "values",
    [FIELD, np.rint(10 * FIELD), jpeg(), 200 * (np.hypot(*np.ogrid[-99:99, -99:99]) < 70)],
    ids=["smooth", "rounded", "jpeg", "drawing"],
)
def test_little_is_found_where_there_is_no_white_noise(values):
    noise = estimate(values)
    assert noise.is_faint
    assert noise.sigma <= 0.02 * values.std()


@pytest.mark.parametrize("shape", [(200,), (2, 2, 2, 2, 2, 2, 2, 2, 2, 2), (8, 8, 8)])
def test_too_few_values_give_no_estimate(shape):
    assert estimate(np.random.default_rng(0).standard_normal(shape)) is None
