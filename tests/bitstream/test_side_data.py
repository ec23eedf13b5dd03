"""Attachments and the entries of an archive: what is equal is stored once, and arrays as tiles."""

import lzma
import random
import zipfile

import numpy as np
import pytest

import tsvdcli
from tests import reference_decoder
from tests.fuzzing import damage_bytes
from tests.helpers import smooth
from tsvdcli.archive.side_data import decode_attachment
from tsvdcli.core.errors import ArchiveError, InputError
from tsvdcli.formats.protocol import ArrayBytes
from tsvdcli.pipeline.compressing.side_data import AttachmentEncoder

RNG = np.random.default_rng(0)
NOISE = RNG.bytes(100_000)
PROSE = " ".join(RNG.choice(["sea", "ice", "wind", "height", "of", "the"], 30_000)).encode()
FIELD = smooth((40, 50), noise=0.001)


def marked(values):
    return ArrayBytes(values.tobytes(), values.dtype, values.shape)


def stored(pieces, effort="default"):
    """The stored bytes, once both decoders have read them."""
    encoder, whole = AttachmentEncoder(lambda: pieces, effort), b"".join(pieces)
    data = b"".join(encoder)
    assert b"".join(encoder) == data
    assert b"".join(decode_attachment([data[:1], data[1:]], encoder.size)) == whole
    assert reference_decoder.read_attachment(data) == whole
    return data


def mixed_pieces():
    arrays = [marked((500 * FIELD).astype(kind)) for kind in (">f4", "<i2", ">c16", "?", ">M8[s]")]
    wrong = ArrayBytes(PROSE[:999], np.dtype("f4"), (5, 7))
    return [b"", b"head", *arrays, NOISE[:20_000], PROSE[:3000], wrong, arrays[0], b"tail"]


@pytest.mark.parametrize("effort", ["fast", "default", "best"])
@pytest.mark.parametrize("section", [500, 1 << 25])
def test_pieces_of_every_kind_come_back(effort, section, monkeypatch):
    monkeypatch.setattr("tsvdcli.pipeline.compressing.side_data._SECTION_BYTES", section)
    reference_decoder.features_seen.clear()
    stored([*mixed_pieces(), PROSE], effort)
    assert reference_decoder.features_seen >= {f"piece {kind}" for kind in range(4)}


@pytest.mark.parametrize(
    "pieces",
    [[], [b"x"], [PROSE], [NOISE], [NOISE, b"shifted" + NOISE], [marked(FIELD)]],
    ids=["empty", "tiny", "text", "noise", "nearly equal", "array"],
)
def test_no_larger_than_under_xz(pieces):
    assert len(stored(pieces)) <= len(lzma.compress(b"".join(pieces)))


def test_a_marked_array_is_coded_as_numbers():
    values = FIELD.astype(">f4")
    assert len(stored([marked(values)])) < 0.85 * len(stored([values.tobytes()]))


def test_equal_pieces_are_stored_once_across_sections(monkeypatch):
    monkeypatch.setattr("tsvdcli.pipeline.compressing.side_data._SECTION_BYTES", 500)
    once = [NOISE, marked(FIELD), PROSE[:5000]]
    assert len(stored(3 * once)) < len(stored(once)) + 60


def test_side_data_that_changes_between_its_readings_is_refused():
    readings = iter([[PROSE], [PROSE[1:]]])
    with pytest.raises(InputError, match="changed while"):
        list(AttachmentEncoder(lambda: next(readings), "fast"))


def test_damage_is_noticed_or_harmless():
    pieces = mixed_pieces()
    data, whole, rng, refusals = stored(pieces), b"".join(pieces), random.Random(0), 0
    for _ in range(150):
        try:
            assert b"".join(decode_attachment([damage_bytes(rng, data)], len(whole))) == whole
        except ArchiveError:
            refusals += 1
    assert refusals > 100


def test_small_tiles_share_an_entry_and_equal_ones_are_stored_once(tsvd):
    large = smooth((9, 40, 50)).astype("f4")
    arrays = {f"small{k}": large[:2, :3, k : k + 4] for k in range(20)}
    arrays |= {"large": large, "twin": large, "small twin": arrays["small3"]}
    np.savez("a.npz", **arrays)
    tsvd("compress", "a.npz", "--tol", 0)
    with zipfile.ZipFile("a.npz.tsvd") as archive:
        assert sorted(archive.namelist()) == ["20.0", "a0", "manifest", "tiles"]
    specified = reference_decoder.decode("a.npz.tsvd")
    for name, values in arrays.items():
        with tsvdcli.open("a.npz.tsvd", name) as lazy:
            np.testing.assert_array_equal(lazy[...], values)
        np.testing.assert_array_equal(specified[name], values)
