"""A tile is coded once, to an error that a forecast has chosen, and losing trials end early."""

import lzma

import numpy as np
import pytest

import tsvdcli
from tsvdcli.bitstream.entropy.blocks import dequantise
from tsvdcli.core.arrays import pieces_across
from tsvdcli.encoder.entropy.block_writer import Forecast, encode_reals
from tsvdcli.encoder.entropy.forecast import forecast_rows
from tsvdcli.encoder.entropy.modelling import fit_modelling
from tsvdcli.encoder.exact import strings
from tsvdcli.encoder.transform.coefficients import Coefficients


@pytest.mark.parametrize("change", [0.96, 1, 1.04])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_a_pass_loses_what_it_is_told_to(change, dtype):
    rng = np.random.default_rng(0)
    rows = (rng.laplace(size=(900, 300)) * 8 / np.sqrt(1 + np.arange(300))).astype(dtype)
    losses, leverage, rounded = np.zeros(900), np.zeros(900), np.zeros_like(rows)
    forecast_rows(rows, np.ones(900, np.uint8), 1.0, losses, leverage, rounded)
    np.testing.assert_allclose(losses, np.square(rows - rounded).sum(axis=1), rtol=1e-3)
    block, wanted = rows.reshape(1, 1, 1, 900, 300), change * losses.sum()
    forecast = Forecast(change * losses, leverage)
    fitted = fit_modelling(block, 1.0, 1.22)
    levels = encode_reals(block, abs(rows).max(axis=1), 1.0, fitted, forecast=forecast)[1]
    lost = np.square(rows - dequantise(levels, 1.0, rows.dtype)).sum()
    assert lost == pytest.approx(wanted, rel=0.003)
    assert lost == pytest.approx(forecast.losses.sum(), rel=1e-3)


@pytest.fixture
def passes(monkeypatch):
    steps, encode = [], Coefficients.encode
    monkeypatch.setattr(Coefficients, "encode", lambda *a: steps.append(a[1]) or encode(*a))
    return steps


def test_most_tiles_are_coded_once_and_use_their_bound(passes):
    field = np.random.default_rng(0).normal(size=(40, 70, 90)).cumsum(0).cumsum(1).astype("f4")
    for tol in (0.1, 0.05, 0.02, 0.005):
        restored = tsvdcli.decompress(tsvdcli.compress(field, tol))
        assert 0.97 * tol < np.linalg.norm(restored - field) / np.linalg.norm(field) <= tol
    assert len(passes) <= 5


def test_the_search_ends_early_on_counts_that_must_be_all_but_exact(passes):
    counts = np.random.default_rng(0).poisson(0.05, (24, 64, 64)).astype("u2")
    data = tsvdcli.compress(counts, 0.01)
    assert len(data) < 1.03 * len(tsvdcli.compress(counts, 0)) and len(passes) <= 4


def test_lzma_does_not_run_on_all_of_what_it_loses_on(monkeypatch):
    sizes = []
    stream = strings.lzma_stream
    monkeypatch.setattr(strings, "lzma_stream", lambda *a: sizes.append(a[1]) or stream(*a))
    rng = np.random.default_rng(0)
    values = rng.normal(size=300).astype("f4")[rng.integers(300, size=(16, 128, 128))]
    data = tsvdcli.compress(values, 0)
    assert sum(sizes) < values.nbytes / 4
    assert len(data) < len(lzma.compress(values.tobytes(), preset=0))


@pytest.mark.parametrize("order", [(0, 1, 2, 3), (3, 1, 0, 2), (1, 2, 3, 0), (2, 3, 1, 0)])
def test_pieces_across_a_transposed_view_cover_it_once(order):
    view = np.zeros((3, 70, 61, 50), np.uint8).transpose(order)
    for at in pieces_across(view):
        view[at] += 1
    assert (view == 1).all()
