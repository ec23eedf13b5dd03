"""NIfTI, against NiBabel."""

import gzip
import pickle
import struct
import tempfile
from pathlib import Path

import nibabel
import numpy as np
import pytest

import tsvdcli
from tests.helpers import picture, relative_error
from tsvdcli.core.selection import Selection
from tsvdcli.formats.registry import open_source

SHAPE = (25, 22, 18)
VOLUME = picture(SHAPE, top=9000, dtype=np.int16)
TYPES = ["u1", "i2", "i4", "f4", "c8", "f8", "i1", "u2", "u4", "i8", "u8", "c16"]


def plain(name):
    data = Path(name).read_bytes()
    return gzip.decompress(data) if name.endswith(".gz") else data


def load(name):
    return np.asarray(nibabel.load(name, mmap=False).dataobj)


@pytest.mark.parametrize("seed", range(len(TYPES)))
def test_each_version_type_and_byte_order(tsvd, seed):
    rng = np.random.default_rng(seed)
    kind, suffix = (
        [nibabel.Nifti1Image, nibabel.Nifti2Image][seed % 2],
        [".nii", ".nii.gz"][seed // 2 % 2],
    )
    shape = [SHAPE, (14, 13, 12, 7), (70, 90), (17, 16, 15, 1, 3)][rng.integers(4)]
    values = picture(shape, seed, 120, TYPES[seed])
    header = kind.header_class(endianness="<>"[seed // 4 % 2])
    image = kind(values, np.diag([2, 3, 4, 1]), header, dtype=values.dtype)
    for _ in range(rng.integers(3)):
        image.header.extensions.append(nibabel.nifti1.Nifti1Extension("comment", rng.bytes(45)))
    nibabel.save(image, "a" + suffix)
    tsvd("compress", "a" + suffix, "--tol", 0.02, "--memory", "1M")
    tsvd("verify", f"a{suffix}.tsvd", "a" + suffix)
    tsvd("decompress", f"a{suffix}.tsvd", "-o", "out/")
    assert 0 < relative_error(values, load("out/a" + suffix)) <= 0.02
    np.testing.assert_array_equal(tsvdcli.open(f"a{suffix}.tsvd")[...], load("out/a" + suffix))
    assert plain("out/a" + suffix)[: -values.nbytes] == plain("a" + suffix)[: -values.nbytes]


def test_the_bound_holds_after_slope_and_intercept(tsvd):
    image = nibabel.Nifti1Image(VOLUME + 20_000, np.eye(4))
    image.header.set_slope_inter(0.25, -6000)
    nibabel.save(image, "a.nii")
    tsvd("compress", "a.nii", "--tol", 0.02)
    tsvd("decompress", "a.nii.tsvd", "-o", "b.nii")
    assert load("a.nii").min() < 0
    assert 0 < relative_error(load("a.nii"), load("b.nii")) <= 0.02


def test_declared_labels_are_exact_unless_a_rule_says_otherwise(tsvd):
    image = nibabel.Nifti1Image(VOLUME, np.eye(4))
    image.header.set_intent("label")
    nibabel.save(image, "a.nii")
    tsvd("compress", "a.nii", "--tol", 0.05)
    np.testing.assert_array_equal(tsvdcli.open("a.nii.tsvd")[...], VOLUME)
    tsvd("compress", "a.nii", "--rule", "data:tol=0.05", "--force")
    assert 0 < relative_error(VOLUME, tsvdcli.open("a.nii.tsvd")[...]) <= 0.05


@pytest.mark.parametrize("colours", ["RGB", "RGBA"])
def test_colours_are_a_last_axis_and_alpha_is_exact(tsvd, colours):
    values = picture((*SHAPE, len(colours)))
    records = values.view([(name, "u1") for name in colours])[..., 0]
    nibabel.save(nibabel.Nifti1Image(records, np.eye(4)), "a.nii")
    tsvd("compress", "a.nii", "--tol", 0.05)
    tsvd("decompress", "a.nii.tsvd", "-o", "b.nii")
    back = np.stack([load("b.nii")[name] for name in colours], -1)
    assert relative_error(values, back) <= 0.05
    np.testing.assert_array_equal(tsvdcli.open("a.nii.tsvd")[...], back)
    np.testing.assert_array_equal(back[..., 3:], values[..., 3:])


@pytest.mark.parametrize("kind", [nibabel.Nifti1Pair, nibabel.Nifti2Pair, nibabel.AnalyzeImage])
@pytest.mark.parametrize("name", ["a.hdr", "a.img"])
def test_a_header_with_its_image(tsvd, kind, name):
    nibabel.save(kind(VOLUME, np.eye(4)), "a.img")
    tsvd("compress", name, "--tol", 0.02)
    tsvd("decompress", name + ".tsvd", "-o", "out/")
    assert 0 < relative_error(VOLUME, load("out/a.hdr")) <= 0.02
    assert plain("out/a.hdr") == plain("a.hdr")


def test_the_outputs_name_decides_on_gzip(tsvd, fails):
    nibabel.save(nibabel.Nifti1Image(VOLUME, np.eye(4)), "a.nii")
    with gzip.GzipFile("a.nii.gz", "wb", mtime=1234) as file:
        file.write(plain("a.nii"))
    for source in ("a.nii", "a.nii.gz"):
        tsvd("compress", source, "--tol", 0)
        for output in ("b.nii", "b.nii.gz"):
            tsvd("decompress", source + ".tsvd", "-o", output, "--force")
            assert plain(output) == plain("a.nii")
    assert Path("b.nii.gz").read_bytes()[3:8] == b"\x08" + struct.pack("<I", 1234)
    assert Path("b.nii.gz").read_bytes()[10:16] == b"a.nii\0"
    tsvd("decompress", "a.nii.gz.tsvd", "-o", "b.npy")
    np.testing.assert_array_equal(np.load("b.npy"), VOLUME)
    tsvd("compress", "b.npy")
    assert ".nii.gz" in fails("decompress", "b.npy.tsvd", "-o", "c.nii.gz", status=2)


def test_a_worker_unpacks_for_itself_and_nothing_is_left(tmp_path, monkeypatch):
    nibabel.save(nibabel.Nifti1Image(VOLUME, np.eye(4)), tmp_path / "a.nii.gz")
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    sent = pickle.dumps(open_source(tmp_path / "a.nii.gz", Selection()).variables[0].reader)
    region = (slice(1, 4), slice(0, 22), slice(5, 9))
    np.testing.assert_array_equal(pickle.loads(sent)(region), VOLUME[region])
    assert [path.name for path in tmp_path.iterdir()] == ["a.nii.gz"]


def test_a_type_that_numpy_lacks_is_kept(tsvd):
    data = bytearray(nibabel.Nifti1Image(VOLUME, np.eye(4)).to_bytes())
    struct.pack_into("=h", data, 70, 1536)
    Path("a.nii").write_bytes(data)
    assert "data type 1536" in tsvd("compress", "a.nii").err
    tsvd("decompress", "a.nii.tsvd", "-o", "b.nii")
    assert plain("b.nii") == data


@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz"])
def test_a_file_that_is_cut_short_is_refused(fails, name):
    nibabel.save(nibabel.Nifti1Image(VOLUME, np.eye(4)), name)
    Path(name).write_bytes(Path(name).read_bytes()[:-100])
    assert "copy it again in full" in fails("compress", name)
