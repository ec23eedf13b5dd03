"""A report states the terms that really held, in the user's words."""

import numpy as np
import pytest

from tests.helpers import smooth
from tsvdcli.pipeline.review.figures import _frames_to_show

FIELD = smooth((8, 20, 24)).astype("f4")


@pytest.fixture(autouse=True)
def _input(tsvd):
    np.save("a.npy", FIELD)


def test_a_lone_array_shows_the_target_of_its_rule(tsvd):
    said = tsvd("compress", "a.npy", "--rule", "a.npy:rmse=0.02,keep=0").err
    assert "RMSE at most 0.02 (from its rule); 0 kept exactly" in said
    report = tsvd("info", "a.npy.tsvd", "--json").report
    assert (report["target"], report["target_is_default"]) == ({"rmse": 0.02}, False)
    assert report["keep"] == [0]


def test_verify_measures_in_the_terms_of_the_bound(tsvd):
    tsvd("compress", "a.npy", "--rmse", 0.02)
    tsvd("decompress", "a.npy.tsvd", "-o", "b.npy")
    rmse = np.sqrt(np.mean((np.load("b.npy").astype("f8") - FIELD) ** 2))
    said = tsvd("verify", "a.npy.tsvd", "a.npy").err
    assert f"(RMSE at most 0.02); measured RMSE {rmse:.4g}" in said


def test_advice_is_not_to_do_what_was_done(tsvd):
    (warning,) = tsvd("compress", "a.npy", "--rmse", 0.3, "--json").report["warnings"]
    assert warning.endswith("tighten its bound")
    tsvd("compress", "a.npy", "--rmse", 0.01, "--force")
    cut = tsvd("factors", "a.npy.tsvd", "--tol", 0.9, "-o", "f.npz", "--json").report
    assert cut["warnings"][0].endswith("give a lower --tol or a higher --rank")


def test_the_frames_of_a_page_are_of_several_levels():
    errors = np.zeros((12, 6, 1, 1))
    numbers = _frames_to_show(errors, np.ones(errors.shape, bool))
    assert [number % 6 for number in numbers] == [0, 1, 3, 5]


def test_a_lone_array_that_is_kept_exactly_shows_no_tolerance(tsvd):
    said = tsvd("compress", "a.npy", "--exact", "a.npy").err
    assert "exact: a rule asks for it" in said
    assert "0.01" not in said
