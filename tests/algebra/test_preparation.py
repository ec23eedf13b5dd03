"""Completion of values in mixed units, or over decades, against the values that were taken out."""

import numpy as np
import pytest
import scipy.ndimage

import tsvdcli

RNG = np.random.default_rng(0)
TABLE = RNG.normal(size=(400, 3)) @ RNG.normal(size=(3, 12)) + 0.05 * RNG.normal(size=(400, 12))
TABLE /= TABLE.std(0)
GAPS = RNG.random(TABLE.shape) < 0.2
UNITS, ROW_UNITS = np.logspace(0, 4, 12), 10 ** RNG.uniform(0, 3, (400, 1))
FIFTH = np.arange(12) == 4


def completed(truth, gaps, **options):
    given = np.ma.masked_array(truth, gaps)
    result, report = tsvdcli.complete(given, with_report=True, **options)
    assert not report["warnings"] and not report["gaps_left"]
    assert result.data[~gaps].tobytes() == truth[~gaps].tobytes()
    return result.data, report


def column_errors(errors, gaps=GAPS):
    return np.sqrt(np.mean(np.abs(errors) ** 2, axis=0, where=gaps))


def smooth(seed, width):
    noise = np.random.default_rng(seed).normal(size=(12, 32, 32))
    values = scipy.ndimage.gaussian_filter(noise, width, mode="wrap")
    return (values - values.mean()) / values.std()


TABLES = {
    "scales": ((5 + TABLE) * UNITS, UNITS),
    "offsets": (TABLE + 10 * UNITS, 1),
    "both": (TABLE * UNITS + 100 * UNITS[::-1], UNITS),
    "one small": (TABLE * 1e-4**FIFTH, 1e-4**FIFTH),
    "two axes": (TABLE * UNITS * ROW_UNITS, UNITS * ROW_UNITS),
    "integers": (np.rint((5 + TABLE) * 30 * UNITS).astype("i4"), 30 * UNITS),
    "complex": ((TABLE + 1j * TABLE[::-1]) * UNITS, UNITS),
    "pascals, which are no marker": (np.rint(TABLE * 30**~FIFTH * 3) + 101325 * FIFTH, 90),
}


@pytest.mark.parametrize("name", TABLES)
def test_each_column_is_filled_well_in_its_own_units(name):
    truth, unit = TABLES[name]
    result, report = completed(truth, GAPS)
    assert column_errors((result - truth) / unit).max() < 0.3  # its own mean would give 1
    assert "standardised" in report["preparation"]


def test_values_of_one_scale_are_taken_as_they_are():
    assert completed(TABLE, GAPS)[1]["preparation"] == "as it is"


@pytest.mark.parametrize("unit", [1e6, 0.02])
def test_one_odd_sensor_is_noticed_in_a_table_too_large_for_the_trial(unit):
    rng = np.random.default_rng(1)
    table, units = rng.normal(size=(300, 3)) @ rng.normal(size=(3, 200)), np.ones(200)
    table = 2 + table / table.std(0) + 0.4 * rng.normal(size=table.shape)
    gaps, units[-1] = rng.random(table.shape) < 0.2, unit
    result, _ = completed(table * units, gaps)
    assert column_errors(result / units - table, gaps).max() < 0.85  # the noise is 0.4


@pytest.mark.parametrize("constant", [0, 0.1, 1e9])
def test_a_constant_column_stays_constant(constant):
    truth = np.where(FIFTH, constant, TABLE * UNITS)
    result, _ = completed(truth, GAPS)
    np.testing.assert_allclose(result[:, 4], constant, rtol=1e-14)
    assert column_errors((result - truth) / UNITS).max() < 0.3


@pytest.mark.parametrize(("count", "most"), [(1, 3), (3, 1.5), (10, 0.9)])
def test_a_column_of_few_values_keeps_its_scale_and_spoils_no_other(count, most):
    truth, gaps = (5 + TABLE) * UNITS, GAPS.copy()
    gaps[:, 2] = np.arange(400) >= count
    errors = column_errors((completed(truth, gaps)[0] - truth) / UNITS, gaps)
    assert errors[2] < most and np.delete(errors, 2).max() < 0.3


WIDE = np.exp(1.5 * smooth(0, (2, 4, 4)))
DECADES = {
    "positive": WIDE,
    "negative": -WIDE,
    "with zeros": np.where(WIDE < 0.08, 0, WIDE),
    "of both signs": WIDE - 0.05,
    "counts": np.rint(100 * WIDE).astype("i4"),
    "complex": WIDE * np.exp(1j * smooth(5, 5)),
}


@pytest.mark.parametrize("name", DECADES)
def test_small_values_among_decades_are_filled_well(name):
    truth, gaps = DECADES[name], smooth(3, (0, 3, 3)) > 0.4
    result, report = completed(truth, gaps)
    sizes = np.abs(truth) + 0.1 * np.median(np.abs(truth))
    assert np.mean((np.abs(result - truth) > sizes / 2)[gaps]) < 0.03
    assert report["preparation"].startswith("logarithms")


@pytest.mark.parametrize("log", [None, True])
@pytest.mark.parametrize("values", [[0, 0, 0], [7, 7, 7], [1e-300, 1, 1e300], [-1e308, 0, 1e308]])
def test_odd_values_get_a_filling_within_their_range(values, log):
    truth = np.tile(np.array(values, float), (40, 4))
    result, _ = completed(truth, GAPS[:40], log=log)
    assert truth.min() <= result.min() and result.max() <= truth.max()
