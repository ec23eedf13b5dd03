"""A report states the terms that really held, and says which tensor a rank belongs to."""

import re
from dataclasses import fields, replace
from pathlib import Path

import numpy as np
import pytest

from tests.helpers import low_tubal_rank, smooth
from tests.reports.altered import info_with
from tsvdcli.reports.report import ArraySpectrum, SpectrumRow
from tsvdcli.reports.rows import spectrum_note, spectrum_table


@pytest.fixture
def factored(tsvd):
    np.save("a.npy", low_tubal_rank((30, 40, 6), 3))
    options = "--tol 0.01 --transform fft --factored-only --reshape 30x40x6 --json"
    return tsvd("compress", "a.npy", *options.split()).report


@pytest.mark.parametrize(
    ("ranks", "words"),
    [
        ([6] * 6, "rank 6 in the average slice: more terms, coarsely rounded, take fewer bytes"),
        ([3, 1, 1, 1, 1, 2], "rank 1.5 in the average slice: weak slices need less"),
    ],
)
def test_the_table_says_why_stored_ranks_differ(factored, ranks, words):
    lines = info_with("a.npy.tsvd", stored_ranks=ranks, tubal_rank=3, slices_multiplied_out=0)
    assert words in lines["Stored as"]


@pytest.mark.parametrize("name", ["stored.npz", "stored.h5"])
def test_stored_factors_are_named_when_taken_for_an_archive(tsvd, fails, factored, name):
    said = tsvd("factors", "a.npy.tsvd", "--stored", "-o", name).err
    assert f"as stored, of rank {max(factored['stored_ranks'])} " in said
    assert "`tsvd factors --stored`" in fails("info", name)
    assert "`tsvd factors --stored`" in fails("decompress", name, "-o", "b.npy")


def test_cut_factors_state_their_error(tsvd, factored):
    said = tsvd("factors", "a.npy.tsvd", "--rank", 2, "-o", "cut.npz").err
    tsvd("decompress", "a.npy.tsvd", "-o", "restored.npy")
    singular = np.linalg.svd(np.fft.fft(np.load("restored.npy")).transpose(2, 0, 1))[1]
    error = np.linalg.norm(singular[:, 2:]) / np.linalg.norm(singular)
    assert f"tubal rank 2, relative error {error:.4g} against" in said


def test_a_spectrum_shows_its_tensors_only_where_they_differ(tsvd):
    np.save("a.npy", smooth((10, 12, 14)))
    words = "spectrum", "a.npy", "--tol", 0.1, "--tol", 0.01, "--reshape", "10x12x14"
    said = tsvd(*words).out
    assert "Tensor" not in said
    assert "as a 10×12×14 tensor" in said
    report = tsvd(*words, "--json").report
    first, second = (SpectrumRow(**row) for row in report["spectrum"])
    report["spectrum"] = [first, replace(second, tensor_shape=[14, 10, 12], layout="another")]
    report["noise"] = None
    array = ArraySpectrum(**{field.name: report[field.name] for field in fields(ArraySpectrum)})
    assert [row["Tensor"] for row in spectrum_table(array)] == ["10×12×14", "14×10×12"]
    assert "do not compare" in spectrum_note(array)


def test_a_tile_without_a_layout_reports_the_tensor_of_its_rank(tsvd):
    walks = np.random.default_rng(0).standard_normal((30, 40, 20)).cumsum(0)
    np.save("a.npy", walks.astype("f4"))
    made = tsvd("compress", "a.npy", "--max-error", 0.01, "--effort", "fast", "--json").report
    assert made["coding"] == "lattice"
    assert sorted(made["tensor_shape"]) == sorted(made["shape"]) and made["tubal_rank"]
    assert tsvd("info", "a.npy.tsvd", "--json").report["tensor_shape"] == made["tensor_shape"]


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


def test_the_frames_of_a_page_are_of_several_levels(tsvd):
    np.save("b.npy", smooth((12, 6, 10, 10)))
    tsvd("compress", "b.npy", "--tol", 0, "--report", "b.html")
    levels = re.findall(r"rame \[\d+, (\d), :, :\]", Path("b.html").read_text("utf-8"))
    assert levels == ["0", "1", "3", "5"]


def test_a_lone_array_that_is_kept_exactly_shows_no_tolerance(tsvd):
    said = tsvd("compress", "a.npy", "--exact", "a.npy").err
    assert "exact: a rule asks for it" in said
    assert "0.01" not in said
