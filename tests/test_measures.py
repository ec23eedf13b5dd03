"""Statistics and errors, against NumPy's own sums in long double."""

import numpy as np
import pytest

from tsvdcli.core.measures import Errors
from tsvdcli.core.statistics import Statistics

TYPES = ["u1", "i1", "i2", "u2", "u4", "i8", "f2", "f4", "f8", "g", "c8"]
SHAPES = [(7,), (5, 3), (9, 130), (600, 3), (3, 40, 50), (70, 65, 2, 33), (2, 1, 1100)]


def case(shape, dtype, with_gaps):
    rng = np.random.default_rng(len(shape))
    before, after = (rng.uniform(3, 100, shape) for _ in range(2))
    if dtype == "c8":
        before, after = before + 1j * after, after - 2j
    gaps = rng.random(shape) < 0.3 if with_gaps else np.zeros(shape, bool)
    return before.astype(dtype), np.where(gaps, before, after).astype(dtype), gaps


def wide(values):
    return values.astype(np.result_type(values, np.longdouble))


@pytest.mark.parametrize("with_gaps", [False, True])
@pytest.mark.parametrize("dtype", TYPES)
def test_statistics_and_errors_at_each_index(dtype, with_gaps):
    for shape in SHAPES:
        before, after, gaps = case(shape, dtype, with_gaps)
        given = gaps if with_gaps else None
        errors = Errors.between(before, after, given, range(len(shape)))
        differences = wide(after) - wide(before)
        assert errors.count == np.count_nonzero(~gaps)
        assert errors.shift == pytest.approx(complex(differences[~gaps].mean()), abs=1e-5)
        assert Statistics.of(before, given).deviation == pytest.approx(wide(before)[~gaps].std())
        for axis, size in enumerate(shape):
            index, found = size - 1, errors.along[axis]
            if not (counts := ~gaps.take([index], axis)).any():
                continue
            values, off = (v.take([index], axis)[counts] for v in (wide(before), differences))
            data = Statistics.along(before, given, axis)[index]
            assert (data.count, found.counts[index]) == (values.size, values.size)
            assert data.mean == pytest.approx(complex(values.mean()))
            assert data.deviation == pytest.approx(values.std())
            assert data.high == max(values.real.max(), values.imag.max())
            assert found.rmse[index] == pytest.approx(np.sqrt(np.mean(abs(off) ** 2)))
            assert found.max_error[index] == pytest.approx(abs(off).max())


@pytest.mark.parametrize("scale", [1e-300, 1e300])
def test_squares_do_not_leave_the_range_of_floats(scale):
    before, after, _ = case((3, 40, 50), "f8", False)
    errors = Errors.between(before * scale, after * scale, None, [0])
    assert errors.rmse / scale == pytest.approx(np.sqrt(np.mean((before - after) ** 2)))
    assert Statistics.along(before * scale, None, 0)[1].deviation / scale == pytest.approx(
        before[1].std()
    )


def test_a_faint_index_keeps_its_digits_beside_a_huge_one():
    values = np.random.default_rng(0).normal(size=(400_000, 3)) * [500, 0, 1e-6] + [1e9, 0.1, 0]
    deviations = [data.deviation for data in Statistics.along(values, None, 1)]
    assert deviations == pytest.approx([values[:, 0].std(), 0, values[:, 2].std()], abs=0, rel=1e-6)


@pytest.mark.parametrize("dtype", ["f4", "f8", "c8"])
def test_a_gap_that_changes_or_appears_is_an_infinite_error(dtype):
    values = np.arange(500).astype(dtype)
    holed = np.where(values == 77, np.nan, values)
    assert Errors.between(holed, holed.copy()) == Errors(499)
    assert Errors.between(values, holed).max_error == np.inf
    assert Errors.between(holed, values).max_error == np.inf
    assert Errors.between(values, values + 1, values == 5).max_error == np.inf
