"""The adaptive coder, and the table coder of `--effort fast`, against decoders and the entropy."""

from dataclasses import replace

import numpy as np
import pytest

from tests import reference_decoder
from tsvdcli import ArchiveError
from tsvdcli.bitstream.entropy.blocks import (
    BlockHeader,
    decode_block,
    dequantise,
    five_axes,
    read_rows,
)
from tsvdcli.bitstream.entropy.table_rows import TABLE_SHAPE
from tsvdcli.bitstream.wire import Reader
from tsvdcli.encoder import tuning
from tsvdcli.encoder.entropy import modelling
from tsvdcli.encoder.entropy.block_writer import PLAIN_STEP, encode_integers, encode_reals


@pytest.mark.parametrize(
    "shape", [(1,), (17,), (3, 5), (40, 33), (3, 4, 5, 6, 7, 18), (200, 30, 70)]
)
@pytest.mark.parametrize("scale", [0.2, 3, 1e4, 1e11])
def test_blocks_of_integers_come_back(shape, scale):
    levels = np.random.default_rng(0).laplace(0, scale, shape).astype(np.int64)
    np.testing.assert_array_equal(decode_block(encode_integers(levels), shape), levels)


def test_the_adaptive_coder_comes_near_the_entropy():
    levels = np.rint(np.random.default_rng(0).normal(0, 10, (300, 400))).astype(int)
    entropy = np.log2(10 * np.sqrt(2 * np.pi * np.e))
    assert entropy < 8 * len(encode_integers(levels)) / levels.size < entropy + 0.05


def test_the_trellis_beats_any_scalar_quantiser_on_normal_values():
    values = np.random.default_rng(0).normal(0, 1, (1, 1, 1, 300, 400))
    data, levels = encode_reals(
        values, abs(values).max(-1), 0.1, modelling.fit_modelling(values, 0.1, 1.3)
    )
    shannon = -0.5 * np.log2(np.mean((values - dequantise(levels, 0.1, values.dtype)) ** 2))
    assert 0 < 8 * len(data) / values.size - shannon < 0.15  # a scalar one stays 0.25 above


@pytest.fixture
def always(monkeypatch):
    """Small blocks get tables too, and several streams."""
    for name in ("VALUES_WORTH_FITTING", "BUSY_VALUES_WORTH_TABLES", "ROWS_WORTH_TABLES"):
        monkeypatch.setattr(tuning, name, 0)
    monkeypatch.setattr(tuning, "WORK_FOR_TWO_STREAMS", 100)


def header_of(data, shape):
    return BlockHeader.read(Reader(data), five_axes(shape))


def patchy(shape, scale):
    """Laplace noise whose size varies, with empty rows and empty stretches in rows."""
    rng = np.random.default_rng(0)
    values = rng.laplace(0, scale, shape) * rng.random((*shape[:-1], 1)) ** 3
    values[..., 16:48] *= rng.random((*shape[:-1], 1)) < 0.5
    return values * (rng.random((*shape[:-1], 1)) < 0.8)


@pytest.mark.parametrize("shape", [(1,), (3, 5), (40, 33), (2, 3, 3, 4, 70), (20, 6, 64)])
@pytest.mark.parametrize("scale", [0, 0.5, 20, 3e5])
def test_both_decoders_read_what_is_written(always, shape, scale):
    levels = patchy(shape, scale).clip(1 - 2**20, 2**20 - 1).astype(np.int64)
    data = encode_integers(levels, 0)
    assert header_of(data, shape).modelling.tables
    np.testing.assert_array_equal(decode_block(data, shape), levels)
    second = reference_decoder.read_block(reference_decoder.Fields(data), shape)
    np.testing.assert_array_equal(second, levels)


def test_any_weights_of_a_header_are_read_as_specified(always, monkeypatch):
    weights = np.random.default_rng(0).integers(0, 8, modelling.NEAREST_WEIGHTS.shape)
    monkeypatch.setattr(modelling, "_TABLE_WEIGHTS", weights)
    levels = patchy((3, 3, 4, 17, 20), 9).astype(int)
    data = encode_integers(levels, 0)
    second = reference_decoder.read_block(reference_decoder.Fields(data), levels.shape)
    np.testing.assert_array_equal(second, levels)


def test_the_table_coder_comes_near_the_entropy():
    levels = np.rint(np.random.default_rng(0).normal(0, 10, (300, 400))).astype(int)
    data, entropy = encode_integers(levels, 0), np.log2(10 * np.sqrt(2 * np.pi * np.e))
    assert header_of(data, levels.shape).modelling.tables
    assert entropy < 8 * len(data) / levels.size < entropy + 0.08


def test_reals_come_back_within_their_dead_zone(always):
    values = patchy((1, 1, 9, 30, 50), 3).astype("f4")
    fitted = modelling.fit_modelling(values, 0.5, 1.2, 0)
    data, written = encode_reals(values, abs(values).max(-1), 0.5, fitted, trellis=False)
    levels = read_rows(data, values.shape).levels
    np.testing.assert_array_equal(levels, written.levels)
    errors = abs(values.reshape(levels.shape) / (0.5 * PLAIN_STEP) - levels)
    assert errors[levels != 0].max() < 0.65 and errors.max() < 2


@pytest.mark.parametrize(("scale", "trellis"), [(1e8, False), (3, True)])
def test_what_the_table_coder_cannot_take_goes_to_the_adaptive_coder(always, scale, trellis):
    values = patchy((1, 1, 1, 30, 50), scale)
    fitted = modelling.fit_modelling(values, 0.5, 1.2, 0)
    data, written = encode_reals(values, abs(values).max(-1), 0.5, fitted, trellis=trellis)
    assert fitted.tables and not header_of(data, values.shape).modelling.tables
    np.testing.assert_array_equal(read_rows(data, values.shape).levels, written.levels)


@pytest.mark.parametrize("frequencies", [(1023, 0), (1025, -1), (1024, 1)])
def test_tables_that_do_not_add_up_are_refused(frequencies):
    header = BlockHeader((1, 1, 1, 4, 16), False, False, modelling.Modelling(tables=True))
    table = np.zeros(TABLE_SHAPE, int)
    table[0, :2] = frequencies
    data = header.write().blob(encode_integers(table)).raw(bytes(9)).finish()
    with pytest.raises(ArchiveError, match="tables"):
        decode_block(data, (4, 16))


def test_a_stream_of_another_length_and_flags_that_clash_are_refused(always):
    levels = patchy((40, 33), 20).astype(int)
    data = encode_integers(levels, 0)
    for changed in (data[:-1], data + b"\1"):
        with pytest.raises(ArchiveError, match="length"):
            decode_block(changed, levels.shape)
    clash = replace(header_of(data, levels.shape), wide=True).write().raw(data).finish()
    with pytest.raises(ArchiveError, match="flags"):
        decode_block(clash, levels.shape)
