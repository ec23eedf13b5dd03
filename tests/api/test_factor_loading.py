"""`load_factors`, against the restored array and against NumPy's own SVD and FFT."""

from pathlib import Path

import h5py
import numpy as np
import pytest

import tsvdcli
from tests.helpers import low_tubal_rank, periodic, relative_error, smooth
from tests.test_docs import run_python


@pytest.fixture
def tensor(tmp_path):
    values = low_tubal_rank((60, 70, 9), 4).astype("f4")
    np.save(tmp_path / "x.npy", values)
    return values


@pytest.mark.parametrize("suffix", [".npz", ".h5", ".tsvd"])
@pytest.mark.parametrize("transform", ["fft", "dct"])
def test_every_kind_of_file_gives_factors_and_the_array(tsvd, tmp_path, tensor, suffix, transform):
    output = tmp_path / f"f{suffix}"
    how = ("--tol", 0.01, "--reshape", "60x70x9", "--transform", transform)
    tsvd("compress", tmp_path / "x.npy", "-o", output, *how)
    tsvd("decompress", output, "-o", tmp_path / "back.npy")
    found = tsvdcli.load_factors(output)
    assert np.array_equal(found.to_array(), np.load(tmp_path / "back.npy"))
    assert found.transform == transform and found.shape == tensor.shape
    Q, S, V = found
    product = tsvdcli.tprod(tsvdcli.tprod(Q, S, found.M), tsvdcli.ttranspose(V, found.M), found.M)
    assert relative_error(found.to_tensor(), product) < 1e-5
    # A packed archive also takes off the mean, which the factors do not hold.
    assert relative_error(tensor - tensor.mean(), product - product.mean()) < 0.02


@pytest.mark.parametrize("transform", ["fft", "dct"])
@pytest.mark.parametrize("suffix", [".npz", ".tsvd"])
def test_slices_are_those_of_the_transformed_tensor(tsvd, tmp_path, tensor, suffix, transform):
    output = tmp_path / f"f{suffix}"
    how = ("--tol", 0.01, "--reshape", "60x70x9", "--transform", transform)
    tsvd("compress", tmp_path / "x.npy", "-o", output, *how)
    found = tsvdcli.load_factors(output)
    product = found.to_tensor()
    transformed = np.fft.fft(product) if found.M is None else product @ found.M.T
    slices = list(found.slices())
    assert [len(s) for _, s, _ in slices] == list(found.ranks) and len(slices) == 9
    for k, (U, s, V) in enumerate(slices):
        scale = np.linalg.norm(transformed)
        assert np.linalg.norm(U * s @ V.conj().T - transformed[:, :, k]) < 1e-5 * scale
        expected = np.linalg.svd(transformed[:, :, k], compute_uv=False)[: len(s)]
        assert np.allclose(s, expected, atol=1e-5 * scale)


@pytest.mark.parametrize("suffix", [".npz", ".h5"])
def test_a_stored_file_gives_what_its_archive_gives(tsvd, tmp_path, tensor, suffix):
    tsvd("compress", tmp_path / "x.npy", "-o", tmp_path / "x.tsvd", "--tol", 0.01)
    tsvd("factors", tmp_path / "x.tsvd", "--stored", "-o", tmp_path / f"f{suffix}")
    packed, stored = (tsvdcli.load_factors(tmp_path / name) for name in ("x.tsvd", f"f{suffix}"))
    assert relative_error(packed.to_tensor(), stored.to_tensor()) < 1e-6
    assert relative_error(tensor, stored.to_array()) <= 0.0101
    assert stored.to_array().dtype == tensor.dtype


def test_the_t_product_takes_the_transform_of_an_archive(tsvd, tmp_path, tensor):
    tsvd("compress", tmp_path / "x.npy", "-o", tmp_path / "x.tsvd", "--tol", 0.01)
    found = tsvdcli.load_factors(tmp_path / "x.tsvd")
    Q, S, V = found
    product = tsvdcli.tprod(tsvdcli.tprod(Q, S, found.M), tsvdcli.ttranspose(V, found.M), found.M)
    assert relative_error(found.to_tensor(), product) < 1e-5


def test_arrays_are_chosen_by_name(tsvd, tmp_path):
    arrays = {"u": low_tubal_rank((40, 50, 6), 2), "v": low_tubal_rank((50, 40, 8), 3)}
    with h5py.File(tmp_path / "x.h5", "w") as file:
        file.update(arrays)
    tsvd("compress", tmp_path / "x.h5", "-o", tmp_path / "x.tsvd", "--tol", 0.01)
    tsvd("factors", tmp_path / "x.tsvd", "--stored", "-o", tmp_path / "f.npz")
    for file in ("x.tsvd", "f.npz"):
        for name, values in arrays.items():
            found = tsvdcli.load_factors(tmp_path / file, name)
            assert relative_error(values, found.to_array()) <= 0.0101
        with pytest.raises(tsvdcli.TsvdError, match=r"u.*v"):
            tsvdcli.load_factors(tmp_path / file)


def test_tiles_have_a_set_each(tsvd, tmp_path, tensor):
    how = ("--tol", 0.01, "--chunks", "30,70,9", "--transform", "dct")
    tsvd("compress", tmp_path / "x.npy", "-o", tmp_path / "x.tsvd", *how)
    found = tsvdcli.load_factors(tmp_path / "x.tsvd")
    assert [one.region[0] for one in found.sets] == [slice(0, 30), slice(30, 60)]
    with pytest.raises(tsvdcli.TsvdError, match="2 tiles"):
        _ = found.Q


def test_an_archive_without_factors_names_the_ways_to_get_some(tsvd, tmp_path, tensor):
    tsvd("compress", tmp_path / "x.npy", "-o", tmp_path / "x.tsvd", "--tol", 0)
    with pytest.raises(tsvdcli.TsvdError, match=r"x\.tsvd.*--tol"):
        tsvdcli.load_factors(tmp_path / "x.tsvd")


def test_an_axis_that_is_split_at_its_period(tsvd):
    values = periodic()
    np.save("a.npy", values)
    report = tsvd("compress", "a.npy", "-o", "a.tsvd", "--tol", 0.01, "--json").report
    assert np.prod(report["tensor_shape"]) == 720 * 8 * 8, "the first cycle is padded"
    assert np.prod(report["whole_tensor_shape"]) == values.size
    tsvd("factors", "a.tsvd", "--stored", "-o", "factors.npz")
    for name in ("a.tsvd", "factors.npz"):
        assert relative_error(values, tsvdcli.load_factors(name).to_array()) <= 0.01
    rebuilt, members = np.empty_like(values), np.load("factors.npz")
    along = np.ix_(*(members[f"along{axis}"] for axis in range(3)))
    rebuilt[along] = run_python("docs/method.md")["X"]
    assert relative_error(values, rebuilt) <= 0.0101
    tsvd("factors", "a.tsvd", "--tol", 0.02, "-o", "cut.npz")
    assert relative_error(values, tsvdcli.load_factors("cut.npz").to_array()) <= 0.03


def test_stored_factors_have_checksums_and_load_without_them(tsvd):
    np.save("a.npy", smooth((20, 30, 24)).astype("f4"))
    tsvd("compress", "a.npy", "--factored-only", "--tol", 0.05)
    tsvd("factors", "a.npy.tsvd", "--stored", "-o", "f.h5")
    sound, Q = Path("f.h5").read_bytes(), tsvdcli.load_factors("f.h5").Q
    with h5py.File("f.h5") as file:
        places = [file[name].id.get_offset() for name in ("Q", "S", "V", "name", "tsvd_checksums")]
    for place in places:
        Path("f.h5").write_bytes(sound[:place] + bytes([sound[place] ^ 1]) + sound[place + 1 :])
        with pytest.raises(tsvdcli.ArchiveError, match="damaged"):
            tuple(tsvdcli.load_factors("f.h5"))
    Path("f.h5").write_bytes(sound)
    with h5py.File("f.h5", "r+") as file:
        del file["tsvd_checksums"]
    np.testing.assert_array_equal(tsvdcli.load_factors("f.h5").Q, Q)
