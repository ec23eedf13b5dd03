"""Which tensor a reported rank belongs to, and what the words around it say."""

import numpy as np
import pytest

from tests.helpers import low_tubal_rank, smooth
from tsvdcli.reports.lines import report_lines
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
    report = factored | {"stored_ranks": ranks, "tubal_rank": 3, "slices_multiplied_out": 0}
    assert words in {line.label: line.text for line in report_lines(report)}["Stored as"]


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
    report = tsvd(
        "spectrum", "a.npy", "--tol", 0.1, "--tol", 0.01, "--reshape", "10x12x14", "--json"
    ).report
    assert "Tensor" not in spectrum_table(report)[0]
    assert "as a 10×12×14 tensor" in spectrum_note(report)
    report["spectrum"][1] |= {"tensor_shape": [14, 10, 12], "layout": "another"}
    assert [row["Tensor"] for row in spectrum_table(report)] == ["10×12×14", "14×10×12"]
    assert "do not compare" in spectrum_note(report)


def test_a_tile_without_a_layout_reports_the_tensor_of_its_rank(tsvd):
    walks = np.random.default_rng(0).standard_normal((30, 40, 20)).cumsum(0)
    np.save("a.npy", walks.astype("f4"))
    made = tsvd("compress", "a.npy", "--max-error", 0.01, "--json").report
    planned = tsvd("spectrum", "a.npy", "--tol", made["relative_error"], "--json").report
    assert made["coding"] == "lattice"
    assert made["tensor_shape"] == planned["tensor_shape"] != made["shape"]
    assert tsvd("info", "a.npy.tsvd", "--json").report["tensor_shape"] == made["tensor_shape"]
