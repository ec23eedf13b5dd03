"""Tiles of curves against their specification, and against damage."""

import numpy as np
import pytest

import tsvdcli
from tests import reference_decoder
from tests.bitstream.test_format import assert_decoders_agree
from tests.make_golden_noise import FOLDER, arrays
from tsvdcli.bitstream.mappings import Curves


def test_the_specification_decodes_the_golden_files():
    reference_decoder.features_seen.clear()
    for path in FOLDER.glob("*.tsvd"):
        assert_decoders_agree(path)
    assert reference_decoder.features_seen >= {"coding 7", "channels", "corrections", "gaps"}


@pytest.mark.parametrize(("name", "values", "options"), arrays(), ids=[a[0] for a in arrays()])
def test_the_specification_decodes_what_is_written_today(tsvd, name, values, options):
    np.save(name, values)
    tsvd("compress", f"{name}.npy", *options.split())
    assert_decoders_agree(f"{name}.npy.tsvd")


@pytest.mark.parametrize("knots", [[[0, 0], [0, 1]], [[0, 1], [0, np.nan]], [[0], [0]]])
def test_a_curve_that_is_not_valid_is_refused(knots):
    data = Curves(False, b"", None, [np.array(knots, "f4")]).to_bytes()
    with pytest.raises(tsvdcli.ArchiveError):
        Curves.read(data, (4, 4))
