"""What the efforts trade, and what tiles and indices share."""

import numpy as np
import pytest
import scipy.ndimage

import tsvdcli
from tests.helpers import ROOT, relative_error, smooth
from tsvdcli.encoder.efforts import EFFORTS
from tsvdcli.encoder.planning.axis_bases import Transformed
from tsvdcli.encoder.survey import share_error, survey_tile
from tsvdcli.encoder.tile import Tile

PINES = np.load(ROOT / "sample_data/pines_crop.npy")


def test_more_effort_gives_fewer_bytes_within_the_same_bound():
    files = [tsvdcli.compress(PINES, 0.02, effort=e) for e in ("fast", "default", "best")]
    assert len(files[0]) > len(files[1]) > len(files[2])
    for data, least in zip(files, (0.85, 0.97, 0.98), strict=True):
        assert least * 0.02 <= relative_error(PINES, tsvdcli.decompress(data)) <= 0.02


def test_the_estimated_rank_is_near_the_exact_one(tsvd):
    np.save("in.npy", PINES)
    options = "compress", "in.npy", "-f", "--json", "--tol", 0.02, "--reshape", "200x48x48"
    fast, exact = (tsvd(*options, "--effort", e).report["tubal_rank"] for e in ("fast", "default"))
    assert abs(fast - exact) <= 2


@pytest.mark.parametrize("effort", ["fast", "best"])
def test_every_effort_gives_the_same_bytes_on_any_number_of_threads(effort):
    one, two = (tsvdcli.compress(PINES, 0.02, effort=effort, threads=n) for n in (1, 2))
    assert one == two


def test_the_filter_earns_bytes_at_edges(monkeypatch):
    values = np.sign(smooth((40, 60, 70), noise=0)) + smooth((40, 60, 70), 1, 0.02)
    filtered = len(tsvdcli.compress(values, 0.1))
    monkeypatch.setitem(EFFORTS, "default", EFFORTS["default"]._replace(filter_taps=0))
    assert filtered < 0.95 * len(tsvdcli.compress(values, 0.1))


def test_counts_are_tidied_at_the_best_effort():
    body = smooth((30, 60, 70), noise=0) - 0.3
    counts = 60 * np.random.default_rng(0).poisson(np.where(body > 0, 0.6 + 6 * body, 0.05))
    usual, best = (tsvdcli.compress(counts, 0.14, effort=e) for e in ("default", "best"))
    assert len(best) < 0.95 * len(usual)
    assert relative_error(counts, tsvdcli.decompress(best)) <= 0.14


def test_like_tiles_share_one_plan(monkeypatch):
    planned, improve = [], Transformed.improve
    monkeypatch.setattr(Transformed, "improve", lambda *both: planned.append(improve(*both)))
    values = scipy.ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(96, 72, 72)), 1.5)
    data = tsvdcli.compress(values, 0.02, effort="fast", memory="8M")
    assert len(planned) == 1
    assert relative_error(values, tsvdcli.decompress(data)) <= 0.02


def test_levels_over_five_decades_take_fewer_bytes_together_than_apart():
    noise = np.random.default_rng(0).standard_normal((17, 6, 48, 64))
    weather = scipy.ndimage.gaussian_filter(noise, (1.5, 1, 2, 2))
    scales = np.logspace(-2, -7, 17)[:, None, None, None]
    humidity = (scales * np.exp(0.4 * weather / weather.std())).astype("f4")
    together = tsvdcli.compress(humidity, 0.01, per=0)
    errors = list(map(relative_error, humidity, tsvdcli.decompress(together)))
    assert 0.008 < min(errors) <= max(errors) <= 0.01
    assert len(together) < 0.6 * sum(len(tsvdcli.compress(level, 0.01)) for level in humidity)


@pytest.mark.parametrize("is_everywhere", [True, False])
def test_a_survey_of_slabs_shares_the_error_as_a_whole_one_does(is_everywhere):
    noise = np.random.default_rng(0).normal(size=(2, 240, 30, 40)).astype("f4")
    quiet, loud = 0.01 * noise[0], noise[1]
    if not is_everywhere:  # a burst that lies between two slabs
        loud[:20] = loud[50:] = 0
    fast, whole = (
        share_error([survey_tile(Tile(t), EFFORTS[effort]) for t in (quiet, loud)], 0.05)
        for effort in ("fast", "default")
    )
    assert whole[1] > 3 * whole[0]
    assert fast == pytest.approx(whole, rel=0.05)


FIELD = smooth((50, 60, 70)).astype(np.float32)


def test_an_empty_tile_leaves_its_share_of_the_bound_to_the_others():
    values = np.concatenate([FIELD, np.zeros((150, 60, 70), np.float32)])
    tiled = tsvdcli.compress(values, 0.02, memory="8M")
    assert 0.97 * 0.02 <= relative_error(values, tsvdcli.decompress(tiled)) <= 0.02
    assert len(tiled) < 1.5 * len(tsvdcli.compress(FIELD, 0.02, memory="8M")) + 1500
