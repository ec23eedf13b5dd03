"""New data on old factors, against the block-circulant definition and the data itself."""

from pathlib import Path

import numpy as np
import pytest
import scipy.io
from PIL import Image

import tsvdcli
from tests.helpers import low_tubal_rank, periodic, picture, relative_error, smooth

KINDS = {
    "a.tsvd": (),
    "a.npz": (),
    "stored.h5": ("--stored",),
    "stored.mat": ("--stored",),
    "reported.npz": ("--reported",),
    "reported.mat": ("--reported",),
}


def factors_of(tsvd, source, kind, *options):
    tsvd("compress", source, "-fo", kind if kind == "a.npz" else "a.tsvd", *options)
    if KINDS[kind]:
        tsvd("factors", "a.tsvd", *KINDS[kind], "-fo", kind)
    return tsvdcli.load_factors(kind)


@pytest.mark.parametrize("kind", KINDS)
def test_frames_that_were_left_out_lie_in_the_span_of_q(tsvd, kind):
    frames = 5 + low_tubal_rank((24, 47, 18), 3).transpose(1, 0, 2)
    known, new = frames[:40].reshape(5, 8, 24, 18), frames[40:]
    np.save("a.npy", known)
    found = factors_of(tsvd, "a.npy", kind, "--tol", 0.001, "--layout", "2,0+1,3")
    assert found.frames is None
    tensor = known.reshape(40, 24, 18).transpose(1, 0, 2)
    assert relative_error(tensor, found.to_tensor() + found.offset) < 0.002

    coefficients = found.project(new)
    assert coefficients.shape == (found.tubal_rank, 7, 18)
    for part in (new, known, known[:2], known[:, :3]):
        back = found.expand(found.project(part))
        assert back.shape == part.shape and relative_error(part, back) < 0.003
    np.testing.assert_allclose(found.project(new[3]), coefficients[:, 3:4], atol=1e-3)


def test_projection_is_the_block_circulant_product(tsvd):
    np.save("a.npy", values := smooth((20, 30, 6)))
    found = factors_of(tsvd, "a.npy", "a.npz", "--rank", 4)
    circulant = np.block([[found.Q[:, :, (i - j) % 6] for j in range(6)] for i in range(6)])
    expected = circulant.T @ np.concatenate(np.moveaxis(values[:, :9], 2, 0))
    got = np.concatenate(np.moveaxis(found.project(values[:, :9]), 2, 0))
    np.testing.assert_allclose(got, expected, atol=1e-9)


@pytest.mark.parametrize("kind", ["a.tsvd", "a.npz", "stored.h5"])
@pytest.mark.parametrize(
    ("values", "options"),
    [
        (periodic(), ""),
        (periodic()[:-5], ""),
        (smooth((20, 24, 18)) + 1j * smooth((20, 24, 18), 1), "--factored-only"),
        (smooth((20, 24, 3)) * [1, 10, 100], "--per 2 --layout 0,1,2"),
        (smooth((20, 24, 3)) * [1, 10, 100], "--per 2 --layout 0,1+2,none"),
        (smooth((16, 17, 5, 6)), "--layout 0,1,2+3"),
        (smooth((12, 8, 10)), "--reshape 16x6x10"),
        (smooth((12, 8, 10)), "--layout 1,2+0,0 --reshape 8x30x4"),
    ],
    ids=["split", "padded", "complex", "gains", "column gains", "tubes", "reshaped", "named split"],
)
def test_the_original_comes_back_in_any_layout(tsvd, kind, values, options):
    np.save("a.npy", values)
    found = factors_of(tsvd, "a.npy", kind, "--tol", 0.03, *options.split())
    back = found.expand(found.project(values))
    assert back.shape == values.shape and relative_error(values, back) < 0.04


@pytest.mark.parametrize("kind", KINDS)
def test_each_row_of_v_has_the_name_of_its_file(tsvd, kind):
    frames = picture((3, 6, 20, 18))
    for person, light in np.ndindex(3, 6):
        Path(f"faces/p{person}").mkdir(parents=True, exist_ok=True)
        Image.fromarray(frames[person, light]).save(f"faces/p{person}/é{light}.png")
    found = factors_of(tsvd, "faces", kind, "--tol", 0.01, "--layout", "2,1+0,3")
    pictures = (found.to_tensor() + found.offset).transpose(1, 0, 2)
    assert len(found.frames) == 18
    for name, restored in zip(found.frames, pictures, strict=True):
        assert relative_error(np.asarray(Image.open(Path("faces", name))), restored) < 0.03


def test_data_that_does_not_fit_is_refused(tsvd):
    np.save("a.npy", values := smooth((20, 30, 6)))
    found = factors_of(tsvd, "a.npy", "a.npz", "--rank", 4)
    for new, message in (
        (values[:5], "take 20×N×6"),
        (values[0, 0], "take 20×N×6"),
        (np.where(values > 0, np.nan, 0), "has gaps"),
        ("text", "must be numbers"),
    ):
        with pytest.raises(tsvdcli.InputError, match=message):
            found.project(new)
    with pytest.raises(tsvdcli.InputError, match="do not match"):
        found.expand(np.zeros((5, 2, 6)))


@pytest.mark.parametrize("cut", ["--reported", "--stored"])
def test_matlab_gets_the_same_members_with_their_axes_in_order(tsvd, cut):
    np.save("a.npy", smooth((20, 30, 16)))
    tsvd("compress", "a.npy", "-o", "a.tsvd", "--tol", 0.05, "--factored-only")
    tsvd("factors", "a.tsvd", cut, "-o", "f.npz")
    report = tsvd("factors", "a.tsvd", cut, "-o", "f.mat", "--json").report
    assert report["output_bytes"] == len(first := Path("f.mat").read_bytes())
    variables = scipy.io.loadmat("f.mat")
    with np.load("f.npz") as members:
        for name in ("Q", "S", "V", "shape", "axis_order", "axis_sizes"):
            np.testing.assert_array_equal(variables[name], np.atleast_2d(members[name]))
    assert variables["name"].tolist() == ["data"]

    assert "warning" not in tsvd("factors", "a.tsvd", cut, "-o", "f.mat", "--skip-existing").err
    tsvd("factors", "a.tsvd", cut, "-fo", "f.mat")
    assert Path("f.mat").read_bytes() == first
    assert sorted(path.name for path in Path().iterdir()) == ["a.npy", "a.tsvd", "f.mat", "f.npz"]
