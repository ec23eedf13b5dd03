"""The order and the axes that file names spell out."""

import random
from pathlib import Path

import numpy as np
import pytest

import tsvdcli
from tests.helpers import smooth
from tsvdcli.formats.folder.names import grid_shape, grid_with_holes, in_numeric_order

ANGLES = range(-30, 31, 5)
SEQUENCES = {
    "signs": [f"tilt_{k:+}.npy" for k in ANGLES],
    "minus only": [f"tilt{k}.npy" for k in ANGLES],
    "all below zero": [f"z={k}.npy" for k in range(-12, 0)],
    "bare": [f"{k}.npy" for k in ANGLES],
    "hyphen and sign": [f"tilt-{k}.npy" for k in ANGLES],
    "typeset minus": [f"z{k}.npy".replace("-", "\N{MINUS SIGN}") for k in ANGLES],
    "decimals": [f"t_{k / 4}.npy" for k in range(-4, 45)],
    "fixed decimals": [f"t_{k / 10:.2f}.npy" for k in range(30)],
    "some whole": [f"t_{k / 4:g}s.npy" for k in range(12)],
    "exponents": [f"nu_{k}.npy" for k in (1e-6, 2.5e-6, 1e-5, 1e-4, 0.01, 2.0, 1e16)],
    "capital exponents": [f"t{k:.2E}.npy" for k in (0.002, 0.5, 3, 20, 100)],
    "folders": [f"Re_{k}/u.npy" for k in (-1.5, -0.25, 0.125, 0.5, 10)],
    "hyphens": [f"frame-{k}.png" for k in range(1, 13)],
    "spaced hyphens": [f"scan - {k}.png" for k in range(1, 13)],
    "dates": ["2019-12-31.npy", "2020-01-05.npy", "2020-01-10.npy", "2020-02-01.npy"],
    "dotted dates": ["2020.1.5.npy", "2020.1.20.npy", "2020.2.1.npy", "2020.10.1.npy"],
    "ranges": [f"band_{k}-{k + 5}.npy" for k in range(-10, 20, 5)],
    "versions": [f"v1.{k}.npy" for k in range(1, 13)],
    "numbered suffixes": [f"data.{k}" for k in range(1, 13)],
}


@pytest.mark.parametrize("kind", SEQUENCES)
def test_a_sequence_is_in_the_order_of_its_numbers_and_makes_no_grid(kind):
    paths = SEQUENCES[kind]
    assert in_numeric_order(random.Random(0).sample(paths, len(paths))) == paths
    assert (grid_shape(paths), grid_with_holes(paths)) == ((len(paths),), None)


def test_signed_and_decimal_numbers_are_axes_of_a_grid():
    paths = [f"a{a:+}_t{t}.npy" for a in (-10, -5, 0, 5) for t in (0.25, 0.5, 1.0, 1.25)]
    assert in_numeric_order(sorted(paths)) == paths
    assert grid_shape(paths) == (4, 4)
    assert grid_with_holes(paths[:5] + paths[6:]) == ((4, 4), [*range(5), *range(6, 16)])


def test_stack_takes_files_in_the_order_of_their_numbers(tsvd):
    frames = smooth((len(ANGLES), 8, 9))
    for name, frame in zip(SEQUENCES["signs"], frames, strict=True):
        np.save(name, frame)
    tsvd("compress", "--stack", *sorted(Path().glob("*.npy")), "-o", "a.tsvd", "--tol", 0)
    np.testing.assert_array_equal(tsvdcli.open("a.tsvd")[...], frames)
