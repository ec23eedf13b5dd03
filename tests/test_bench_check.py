"""How `make bench-check` chooses its cases and judges them. The times here are given, not taken."""

import numpy as np
import pytest

pytest.importorskip("resource", reason="the benchmarks need Linux or macOS")

from benchmarks.check import Comparison, Figures, confirmed
from benchmarks.check_cases import CheckCase, chosen_cases
from benchmarks.examples import REAL

CASES = [
    CheckCase(group, name, ())
    for group in ("compress", "decompress", "fast")
    for name in ("pines 0.02", "era5 0.001")
]


def compared(seconds, baseline_seconds=1.0, case=CASES[0], **outcome):
    before = {name: {"bytes": 1000, "rank": 30}[name] for name in outcome}
    return Comparison(case, Figures(seconds, outcome), Figures(baseline_seconds, before))


@pytest.mark.parametrize(
    ("comparison", "faults"),
    [
        (compared(1.14, bytes=1019, rank=30), []),
        (compared(0.1, bytes=500, rank=29), []),
        (compared(1.16), ["slower"]),
        (compared(0.1, bytes=1021), ["larger"]),
        (compared(2, rank=31), ["slower", "higher rank"]),
        (compared(0.0040, 0.003), []),
        (compared(0.0050, 0.003), ["slower"]),
    ],
)
def test_what_counts_as_worse(comparison, faults):
    assert comparison.faults == faults


def test_only_what_is_slower_twice_fails():
    first = [compared(seconds, case=case) for seconds, case in zip((1, 2, 2), CASES, strict=False)]

    def again(cases):
        assert cases == CASES[1:3]
        return [compared(1, case=cases[0]), compared(1.5, case=cases[1])]

    assert [found.faults for found in confirmed(first, again)] == [[], [], ["slower"]]


@pytest.mark.parametrize(
    ("words", "numbers"),
    [
        ([], [0, 1, 2, 3]),
        (["all"], [0, 1, 2, 3, 4, 5]),
        (["compress"], [0, 1]),
        (["fast", "decompress:era5"], [3, 4, 5]),
        (["all:pines"], [0, 2, 4]),
    ],
)
def test_choosing_cases(words, numbers):
    assert chosen_cases(CASES, words) == [CASES[number] for number in numbers]


def test_a_word_that_names_nothing_is_no_pass():
    with pytest.raises(ValueError, match=r"compress:pine5 names no case.*decompress, fast"):
        chosen_cases(CASES, ["fast", "compress:pine5"])


def test_coil_is_in_matlabs_order():
    """There the row of a picture runs fastest, then its column, its colour and the view."""
    views = np.zeros((900, 128, 128, 3), np.uint8)
    views[731, 5, 77, 2] = 1
    place = 5 + 128 * (77 + 128 * (2 + 3 * 731))
    found = np.argwhere(REAL["4, coil"][1](views))
    assert found.tolist() == [[place % 384, place // 384 % 384, place // 384**2]]
