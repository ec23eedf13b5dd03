"""Exact tiles: the same bits under both decoders, and no more bytes than other tools take."""

import lzma
import os
import random

import numpy as np
import pytest

from tests import reference_decoder
from tests.fuzzing import damage_bytes
from tests.helpers import smooth
from tsvdcli.bitstream.exact import decode_exact
from tsvdcli.bitstream.restoring import MissingValues
from tsvdcli.core.bound import EXACT
from tsvdcli.core.errors import ArchiveError
from tsvdcli.core.options import Options
from tsvdcli.encoder.efforts import EFFORTS
from tsvdcli.encoder.encode import encode_tile
from tsvdcli.encoder.exact.tiles import encode_exact
from tsvdcli.encoder.missing import encode_missing
from tsvdcli.encoder.tile import Tile

CASES = int(os.environ.get("TSVD_PROPERTY_CASES", 250))
TYPES = [
    "f2",
    "f4",
    "f4",
    "f4",
    "f8",
    "f8",
    "f8",
    "c8",
    "c16",
    "i1",
    "u1",
    "i2",
    "u2",
    "i4",
    "u4",
    "i8",
    "u8",
    "?",
    "M8[ns]",
    ">m8[s]",
    "g",
    "S3",
]


def random_values(rng):
    """Values of any type, with the habits of real data and then some bits set at random."""
    axes = rng.integers(1, 6)
    shape = tuple(rng.integers(1, 2 * 700 ** (1 / axes) + 1, axes))
    dtype = np.dtype(rng.choice(TYPES))
    x = sum(np.cumsum(rng.normal(size=shape), axis) for axis in range(axes))
    habits = [
        lambda: x,
        lambda: 280 + x,
        lambda: np.exp(4 * x) * np.sign(x),
        lambda: x * 10.0 ** rng.choice([-320, -42, -6, 3, 9, 17, 37, 305]),
        lambda: np.round(x, rng.integers(4)) + rng.choice([0, 273.15]),
        lambda: np.rint(9 * x) * 0.0137 + 5,
        lambda: np.rint(40 * x) / 16 + rng.integers(64, size=(shape[0], *[1] * (axes - 1))) / 1024,
        lambda: np.rint(x) * 3600,
        lambda: x.astype("f2").astype("f8"),
        lambda: np.maximum(x, 0),
        lambda: rng.choice(rng.normal(size=5), shape),
        lambda: np.where(x > 1, rng.choice([np.nan, -9999, 1e36, -0.0]), x),
    ]
    with np.errstate(all="ignore"):
        values = habits[rng.integers(len(habits))]()
        if dtype.kind in "mM":
            values = values.astype("i8")
        values = (values * (1 - 0.5j) if dtype.kind == "c" else values).astype(dtype)
    rows = values.reshape(-1).view(np.uint8).reshape(values.size, -1)
    odd = rng.random(len(rows)) < rng.choice([0, 0, 0.003, 0.05, 1])
    bytes_used = rng.choice([[0, 1, 0x7F, 0x80, 0xF0, 0xFF], rng.integers(0, 256, 6)])
    rows[odd] = rng.choice(bytes_used, rows[odd].shape)
    return values.T if rng.random() < 0.2 else values


def test_any_values_come_back_bit_for_bit_under_both_decoders():
    reference_decoder.features_seen.clear()
    for seed in range(CASES):
        rng = np.random.default_rng(seed)
        values = random_values(rng)
        data = encode_exact(values, EFFORTS[rng.choice(list(EFFORTS))])
        assert len(data) <= values.nbytes + 1, seed
        ours = decode_exact(data, values.shape, values.dtype)
        fields = reference_decoder.Fields(data)
        for restored in (ours, reference_decoder.read_exact(fields, values.shape, values.dtype)):
            assert (restored.shape, restored.dtype) == (values.shape, values.dtype), seed
            assert restored.tobytes() == values.tobytes(), seed
    assert reference_decoder.features_seen >= {
        *(f"exact {way}" for way in (0, 3, 4, 5, 6, 7)),
        *(f"mapping {kind}" for kind in range(4)),
        *("skipped", "remainders", "zeros", "floor", "predictors"),
    }


def test_a_damaged_tile_is_refused_or_gives_values_of_the_right_shape():
    refusals = 0
    for seed in range(CASES // 3):
        values = random_values(np.random.default_rng(seed))
        data, rng = encode_exact(values), random.Random(seed)
        for _ in range(8):
            try:
                restored = decode_exact(damage_bytes(rng, data), values.shape, values.dtype)
            except ArchiveError:
                refusals += 1
            else:
                assert (restored.shape, restored.dtype) == (values.shape, values.dtype)
    assert refusals


def hard_cases():
    rng, field = np.random.default_rng(1), smooth((6, 50, 60), noise=0.01)
    readings = np.round(np.cumsum(rng.normal(size=(3, 6000)), 1), 1)
    words = rng.choice(["north", "south", "buoy", "mast", "ship"], (2, 3000))
    return {
        "few distinct": rng.choice(rng.normal(size=12), (4, 100, 100)).astype("f4"),
        "readings": (readings + 273.15).astype("f4"),
        "a long repeat": np.tile(rng.normal(size=5003), 5),
        "skewed codes": rng.permutation(10**6)[np.minimum(rng.zipf(1.3, 20_000), 5000)],
        "text": np.char.add(*words),
        "records": np.rec.fromarrays([np.arange(3000), words[0], readings[0, :3000]]),
        "land and sea": np.where(field > 0.2, 1e20, field).astype("f4"),
        "a ramp": np.linspace(-90, 90, 721),
    }


def exact_size(values):
    """The bytes of an exact tile, less the one that names its coding."""
    return encode_tile(Tile(values), EXACT, Options()).size - 1


@pytest.mark.parametrize("name", hard_cases())
def test_no_larger_than_under_xz(name):
    values = hard_cases()[name]
    assert exact_size(values) <= len(lzma.compress(values.tobytes()))


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_unpacked_integers_take_no_more_than_the_integers_and_their_table(dtype):
    packed = np.rint(900 * smooth((12, 50, 60), noise=0.02)).astype("i2")
    unpacked = (packed * 0.00183 + 271.3).astype(dtype)
    table = exact_size(np.unique(unpacked))
    assert exact_size(unpacked) <= 1.005 * exact_size(packed) + table


def test_a_field_is_predicted_along_every_axis():
    """Summing noise along all three axes adds no information, and so should add few bytes."""
    noise = np.random.default_rng(0).integers(-20, 21, (20, 30, 40))
    summed = (noise.cumsum(0).cumsum(1).cumsum(2) / 64).astype("f4")
    assert exact_size(summed) < 1.15 * noise.size * np.log2(41) / 8


def test_many_kinds_of_missing_values_cost_little_more_than_their_mask_and_a_list():
    values = smooth((6, 50, 60), noise=0.01).astype("f4")
    mask = values > 0
    data = encode_missing(values, mask)
    assert len(data) <= len(encode_exact(mask)) + len(encode_exact(values[mask])) + 8
    restored = np.zeros_like(values)
    MissingValues.read(data, values.shape, values.dtype).put_back(restored, (slice(None),))
    np.testing.assert_array_equal(restored, np.where(mask, values, 0))
