"""ENVI, against Spectral Python and GDAL."""

import gzip
import os
from pathlib import Path

import numpy as np
import pytest
import rasterio
from spectral.io import envi

import tsvdcli
from tests.helpers import picture, relative_error

SHAPE = (31, 26, 20)
CUBE = picture(SHAPE, top=9000, dtype=np.int16)
TYPES = ["u1", "i2", "i4", "f4", "f8", "c8", "c16", "u2", "u4", "i8", "u8"]
HEADER = """ENVI
description = {
  Über den Wolken, bands = 3}
samples = 26
lines   = 31
bands   = 20
header offset = 0
data type = 2
interleave = bil
byte order = 1
"""


def load(header, data=None):
    return np.array(envi.open(header, data).open_memmap(interleave="bip"))


def save(text=HEADER, header="a.hdr", data="a.img", values=CUBE):
    Path(header).write_bytes(text if isinstance(text, bytes) else text.encode())
    Path(data).write_bytes(values.transpose(0, 2, 1).astype(">i2").tobytes())


@pytest.mark.parametrize("seed", range(len(TYPES)))
def test_each_type_interleave_and_byte_order(tsvd, seed):
    rng = np.random.default_rng(seed)
    values = picture(SHAPE, seed, 250, TYPES[seed])
    interleave, offset = ["bsq", "bil", "bip"][seed % 3], int(rng.choice([0, 7, 512]))
    envi.save_image("a.hdr", values, interleave=interleave, byteorder=seed // 3 % 2)
    text = Path("a.hdr").read_text()
    Path("a.hdr").write_text(text.replace("header offset = 0", f"header offset = {offset}"))
    before, after = rng.bytes(offset), b"end" * (seed % 2)
    Path("a.img").write_bytes(before + Path("a.img").read_bytes() + after)
    tsvd(
        "compress", rng.choice(["a.hdr", "a.img"]), "--tol", 0.02, "--memory", "1M", "-o", "a.tsvd"
    )
    tsvd("verify", "a.tsvd", rng.choice(["a.hdr", "a.img"]))
    tsvd("decompress", "a.tsvd", "-o", rng.choice(["b.hdr", "b.img"]))
    assert 0 < relative_error(values, load("b.hdr")) <= 0.02
    np.testing.assert_array_equal(tsvdcli.open("a.tsvd")[...], load("b.hdr"))
    data = Path("b.img").read_bytes()
    assert (data[:offset], data[offset + values.nbytes :]) == (before, after)
    assert Path("b.hdr").read_bytes() == Path("a.hdr").read_bytes()


@pytest.mark.parametrize("named", [0, 1])
@pytest.mark.parametrize(
    "names",
    [
        ("a.hdr", "a"),
        ("a.bil.hdr", "a.bil"),
        ("A.HDR", "A.DAT"),
        ("a.1.hdr", "a.1"),
        ("a.hdr", "a.rfl"),
    ],
)
def test_both_files_come_back_under_their_names(tsvd, names, named):
    save(HEADER, *names)
    tsvd("compress", names[named], "--tol", 0)
    tsvd("decompress", f"{names[named]}.tsvd", "-o", "out/")
    assert {path.name: path.read_bytes() for path in Path("out").iterdir()} == {
        name: Path(name).read_bytes() for name in names
    }


def test_a_header_in_the_way_is_replaced_only_by_force(tsvd, fails):
    save()
    tsvd("compress", "a.hdr")
    os.remove("a.img")
    tsvd("decompress", "a.hdr.tsvd")  # the same header is not in the way
    os.remove("a.img")
    Path("a.hdr").write_text("edited")
    assert "a.hdr exists" in fails("decompress", "a.hdr.tsvd")
    tsvd("decompress", "a.hdr.tsvd", "--force")
    assert Path("a.hdr").read_bytes() == HEADER.encode()
    assert "only the data file" in tsvd("decompress", "a.hdr.tsvd", "-o", os.devnull).err


@pytest.mark.parametrize(
    "text",
    [
        HEADER.replace("\n", "\r\n").encode("utf-8-sig"),
        HEADER.replace("\n", "\r").encode("cp1252"),
        HEADER.encode("utf-16"),
        HEADER.upper(),
        HEADER.replace(" = ", "=").replace("\n", " \t\n\n"),
        HEADER.replace("header offset = 0", "; lines = 5\nsensor type =").rstrip(),
        HEADER.replace("= 26", "=\xa026 ; columns"),
    ],
    ids=range(7),
)
def test_headers_as_people_save_them(tsvd, text):
    save(text)
    tsvd("compress", "a.img", "--tol", 0)
    np.testing.assert_array_equal(tsvdcli.open("a.img.tsvd")[...], CUBE)
    tsvd("decompress", "a.img.tsvd", "-o", "b.img")
    assert Path("b.hdr").read_bytes() == Path("a.hdr").read_bytes()


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
def test_the_bound_holds_on_what_gdal_masks_and_scales(tsvd):
    values = CUBE + 20_000
    values[:5] = -7777
    with rasterio.open("a.img", "w", "ENVI", 26, 31, 20, dtype="int16", nodata=-7777) as file:
        file.write(values.transpose(2, 0, 1))
        file.scales, file.offsets = [0.01] * 20, [-240] * 20
    os.remove("a.img.aux.xml")
    tsvd("compress", "a.img", "--tol", 0.02)
    tsvd("decompress", "a.img.tsvd", "-o", "b.img")
    with rasterio.open("b.img") as file:
        back = file.read(masked=True).transpose(1, 2, 0) * file.scales[0] + file.offsets[0]
    np.testing.assert_array_equal(back.mask, values == -7777)
    assert 0 < relative_error(values[5:] * 0.01 - 240, back[5:]) <= 0.02


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
def test_tol_holds_after_gains_that_differ(tsvd):
    gains, cube = np.ones(20), CUBE.copy()
    gains[3], cube[..., 3] = 1e4, CUBE[..., 3] // 30
    save(HEADER + f"data gain values = {{{', '.join(map(str, gains))}}}")
    Path("a.img").write_bytes(cube.transpose(0, 2, 1).astype(">i2").tobytes())
    tsvd("compress", "a.img", "--tol", 0.02, "--strict")
    tsvd("decompress", "a.img.tsvd", "-o", "b.img")
    with rasterio.open("b.img") as file:
        seen = file.read().transpose(1, 2, 0) * file.scales
    assert 0 < relative_error(cube * gains, seen) <= 0.02


def test_offsets_that_differ_keep_the_cube_exact_until_it_is_named(tsvd):
    save(HEADER + f"data offset values = {{{', '.join(map(str, range(20)))}}}")
    assert "--dataset data" in tsvd("compress", "a.img").err
    np.testing.assert_array_equal(tsvdcli.open("a.img.tsvd"), CUBE)
    tsvd("compress", "a.img", "--dataset", "data", "--force")
    assert 0 < relative_error(CUBE, tsvdcli.open("a.img.tsvd")) <= 0.01


def test_the_largest_error_holds_after_gains_that_differ(tsvd):
    gains = np.arange(1, 21)
    save(HEADER + f"data gain values = {{{', '.join(map(str, gains))}}}")
    tsvd("compress", "a.img", "--max-error", 400)
    assert 0 < np.abs((tsvdcli.open("a.img.tsvd")[...] - CUBE) * gains).max() <= 400


def test_a_classification_is_exact_unless_it_is_named(tsvd):
    classes = picture(SHAPE[:2], top=200)
    envi.save_classification("a.hdr", classes)
    tsvd("compress", "a.hdr", "--tol", 0.05)
    tsvd("decompress", "a.hdr.tsvd", "-o", "b.img")
    assert Path("b.img").read_bytes() == Path("a.img").read_bytes()
    tsvd("compress", "a.hdr", "--tol", 0.05, "--dataset", "data", "--force")
    assert 0 < relative_error(classes, tsvdcli.open("a.hdr.tsvd")[..., 0]) <= 0.05


def test_values_in_gzip_or_with_frame_offsets(tsvd):
    save(HEADER + "file compression = 1\n")
    Path("a.img").write_bytes(gzip.compress(Path("a.img").read_bytes()))
    tsvd("compress", "a.img", "--tol", 0.02)
    tsvd("decompress", "a.img.tsvd", "-o", "b.img")
    back = np.frombuffer(gzip.decompress(Path("b.img").read_bytes()), ">i2").reshape(31, 20, 26)
    assert 0 < relative_error(CUBE, back.transpose(0, 2, 1)) <= 0.02
    save(HEADER + "major frame offsets = {4, 0}\n")
    assert "between its frames" in tsvd("compress", "a.img", "--force").err
    tsvd("decompress", "a.img.tsvd", "-o", "c.img")
    assert Path("c.img").read_bytes() == Path("a.img").read_bytes()


def test_other_formats_and_the_wavelengths(tsvd, fails):
    envi.save_image("a.hdr", CUBE, interleave="bsq", metadata={"wavelength": range(400, 420)})
    tsvd("compress", "a.hdr", "--tol", 0.02)
    tsvd("decompress", "a.hdr.tsvd", "-o", "b.npy")
    assert 0 < relative_error(CUBE, np.load("b.npy")) <= 0.02
    assert not Path("b.hdr").exists()
    tsvd("decompress", "a.hdr.tsvd", "--dataset", "wavelength", "-o", "w.npy")
    assert np.load("w.npy").tolist() == list(range(400, 420))
    assert tsvdcli.open("a.hdr.tsvd").attrs["interleave"] == "bsq"
    assert "slice" in fails("decompress", "a.hdr.tsvd", "--slice", "0", "-o", "s.hdr", status=2)


def test_a_header_claims_only_its_own_data_file(tsvd):
    values = CUBE.copy()
    values[0, :2, 0] = np.frombuffer(b"\x89PNG", ">i2")
    save(values=values)
    np.save("a.npy", CUBE)
    formats = [
        tsvd("compress", name, "--json").report["source_format"] for name in ("a.img", "a.npy")
    ]
    assert formats == ["envi", "npy"]


@pytest.mark.parametrize(
    ("old", "new", "named"),
    [
        ("= 26", "= 27", "a.img is cut short"),
        ("= 26", "= 1,026", "'samples = 1,026'"),
        ("bands   = 20", "", "lacks 'bands'"),
        ("= bil", "= tiled", "bsq, bil or bip"),
        ("header offset = 0", "data ignore value = -9999,5", "data ignore value"),
    ],
)
def test_a_header_that_cannot_be_trusted_is_refused(fails, old, new, named):
    save(HEADER.replace(old, new))
    assert named in fails("compress", "a.hdr")


def test_the_archive_replaces_neither_file(fails):
    save()
    for named, other in (("a.hdr", "a.img"), ("a.img", "a.hdr")):
        assert "the input itself" in fails("compress", named, "-o", other, "--force")


def test_a_header_needs_one_data_file(fails):
    save()
    save(data="a.dat")
    assert "name the data file" in fails("compress", "a.hdr")
    os.rename("a.hdr", "b.hdr")
    assert "no data file" in fails("compress", "b.hdr")
