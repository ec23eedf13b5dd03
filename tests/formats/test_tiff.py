"""TIFF files as GDAL, libtiff and tifffile write them, judged by those libraries."""

import os
import shutil
import struct
from pathlib import Path

import numpy as np
import pytest
import rasterio
import rasterio.shutil
import tifffile
from PIL import Image

import tsvdcli
from tests.helpers import picture, relative_error, round_trip, smooth
from tsvdcli.core.selection import Selection
from tsvdcli.formats import tiff

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
LOCATING_TAGS = {273, 279, 324, 325}


def there_and_back(tsvd, *options):
    return round_trip(tsvd, "a.tif", *(options or ["--tol", 0.02]), back="b.tif")[0]


def variables(**choices):
    return tiff.read(Path("a.tif").absolute(), Selection(**choices)).variables


def all_tags(name):
    """Where each tag is and the bytes of its value, but for those that locate the pixels."""
    data = Path(name).read_bytes()
    with tifffile.TiffFile(name) as file:
        pages = [page.aspage() for top in file.pages for page in (top, *(top.pages or ()))]
        return [
            (tag.code, tag.offset, data[tag.valueoffset :][: tag.valuebytecount])
            for tag in (tag for page in pages for tag in page.tags.values())
            if tag.code not in LOCATING_TAGS
        ]


def assert_only_the_bound_differs(before, after):
    assert before.dtype == after.dtype
    valid = np.isfinite(before)
    np.testing.assert_array_equal(np.isfinite(after), valid)
    assert 0 < relative_error(before[valid], after[valid]) <= 0.02
    assert all_tags("a.tif") == all_tags("b.tif")


def write_raster(values, driver="GTiff", **options):
    bands, height, width = values.shape
    is_older = tuple(map(int, rasterio.__version__.split(".")[:3])) < (1, 4, 4)
    if is_older and options.get("predictor") == 2 and values.itemsize == 8:
        pytest.skip("this rasterio's libtiff cannot difference 64-bit samples")
    with rasterio.open(
        "a.tif", "w", driver, width, height, bands, dtype=values.dtype, **options
    ) as file:
        file.write(values)


def read_raster(name, **options):
    with rasterio.open(name, **options) as file:
        return file.read()


def scene(shape, dtype, seed=0):
    return (120 + 100 * smooth(shape, seed)).astype(dtype)


def pick(rng, *choices):
    return choices[rng.integers(len(choices))]


@pytest.mark.parametrize("seed", range(24))
def test_what_gdal_writes(tsvd, seed):
    rng = np.random.default_rng(seed)
    dtype = pick(rng, "u1", "i2", "u2", "i4", "u4", "f4", "f8")
    codec = ["none", "lzw", "deflate", "packbits", "zstd", "lzma"][seed % 6]
    options = {
        "compress": codec,
        "interleave": pick(rng, "pixel", "band"),
        "endianness": pick(rng, "little", "big"),
        "bigtiff": pick(rng, "yes", "no"),
        **pick(rng, {}, {"blockysize": 7}, {"tiled": True, "blockxsize": 16, "blockysize": 32}),
    }
    if codec in ("lzw", "deflate", "zstd"):
        is_little_float = dtype[0] == "f" and options["endianness"] == "little"
        options["predictor"] = pick(rng, 1, 2, 3 if is_little_float else 2)
    values = scene((pick(rng, 1, 2, 3, 5), 37, 43), dtype, seed)
    write_raster(values, crs="EPSG:32633", transform=rasterio.Affine.scale(30, -30), **options)
    there_and_back(tsvd)
    assert_only_the_bound_differs(values, read_raster("b.tif"))
    assert 0 < relative_error(tifffile.imread("a.tif"), tifffile.imread("b.tif")) <= 0.02


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("predictor", [2, 3])
def test_predictors_on_floats(tsvd, dtype, predictor):
    values = scene((2, 20, 23), dtype)
    write_raster(values, compress="deflate", predictor=predictor)
    there_and_back(tsvd)
    assert_only_the_bound_differs(values, read_raster("b.tif"))


@pytest.mark.parametrize("mode", ["L", "LA", "RGB", "RGBA", "CMYK", "I;16", "F"])
@pytest.mark.parametrize("codec", ["raw", "tiff_lzw", "packbits"])
def test_what_pillow_writes_keeps_its_exif_and_alpha(tsvd, mode, codec):
    channels = () if mode in ("L", "I;16", "F") else (len(mode),)
    values = scene((30, 33, *channels), {"I;16": "u2", "F": "f4"}.get(mode, "u1"))
    exif = Image.Exif()
    exif[286], exif[271] = 12.5, "a camera"
    if codec == "raw":
        exif[34665] = {33434: 0.125}
    Image.frombytes(mode, (33, 30), values.tobytes()).save(
        "a.tif", compression=codec, exif=exif.tobytes()
    )
    there_and_back(tsvd)
    with Image.open("b.tif") as image:
        restored, tags = np.asarray(image), image.getexif()
        assert (image.mode, tags[286]) == (mode, 12.5)
        assert codec != "raw" or tags.get_ifd(34665) == {33434: 0.125}
    assert all_tags("a.tif") == all_tags("b.tif")
    if mode.endswith("A"):
        np.testing.assert_array_equal(restored[..., -1], values[..., -1])
        values, restored = values[..., :-1], restored[..., :-1]
    assert relative_error(values, restored) <= 0.02


@pytest.mark.parametrize(
    "options",
    [
        {"truncate": True},
        {"truncate": True, "imagej": True},
        {"compression": "zlib", "rowsperstrip": 5, "byteorder": ">", "predictor": True},
        {"volumetric": True, "tile": (4, 16, 16), "compression": "zstd"},
        {"volumetric": True},
        {"planarconfig": "separate", "tile": (16, 16)},
    ],
    ids=str,
)
def test_what_tifffile_writes_in_little_memory(tsvd, options):
    values = scene((6, 70, 50), "u2")
    tifffile.imwrite("a.tif", values, photometric="minisblack", **options)
    assert there_and_back(tsvd, "--tol", 0.02, "--memory", "1M")["tiles"] > 1
    assert_only_the_bound_differs(values, tifffile.imread("b.tif"))


@pytest.mark.parametrize("dtype", ["f2", "i1", "u8", "c8"])
def test_rare_types_come_back_to_the_bit(tsvd, dtype):
    values = scene((20, 23), "f8").astype("u1").astype(dtype)
    tifffile.imwrite("a.tif", values, compression="zlib")
    assert there_and_back(tsvd, "--tol", 0)["shape"] == [20, 23]
    np.testing.assert_array_equal(tifffile.imread("b.tif"), values, strict=True)


def test_a_tall_raster_is_written_in_bands(tsvd):
    values = scene((2, 300, 90), "u2")
    write_raster(values, compress="lzw", interleave="band", blockysize=13)
    assert there_and_back(tsvd, "--tol", 0.02, "--memory", "1M")["tile_shape"][1] < 300
    assert_only_the_bound_differs(values, read_raster("b.tif"))


def test_series_of_every_kind_in_one_file(tsvd):
    series = [
        (scene((9, 20, 24), "f4"), {}),
        (scene((32, 32, 3), "u1"), {"compression": "jpeg"}),
        (scene((2, 30, 30), "u2"), {"compression": "lzw"}),
        (scene((16, 16), "u1") > 120, {}),
        (scene((5, 20, 24), "f4", 1), {"truncate": True}),
    ]
    with tifffile.TiffWriter("a.tif") as file:
        for values, options in series:
            file.write(values, **options)
    before = [tifffile.imread("a.tif", series=k) for k in range(5)]
    warnings = " ".join(there_and_back(tsvd)["warnings"])
    assert "JPEG compression" in warnings
    assert "1-bit" in warnings
    for k in (0, 2, 4):
        assert_only_the_bound_differs(before[k], tifffile.imread("b.tif", series=k))
    for k in (1, 3):
        np.testing.assert_array_equal(tifffile.imread("b.tif", series=k), before[k])


@pytest.mark.parametrize("compression", [None, "zlib"])
def test_a_pyramid_keeps_its_levels(tsvd, compression):
    values = scene((2, 64, 64), "u2")
    with tifffile.TiffWriter("a.tif", ome=True) as file:
        file.write(values, subifds=1, compression=compression, metadata={"axes": "CYX"})
        file.write(values[:, ::2, ::2], subfiletype=1, compression=compression)
    there_and_back(tsvd)
    assert_only_the_bound_differs(values, tifffile.imread("b.tif"))
    error = relative_error(values[:, ::2, ::2], tifffile.imread("b.tif", level=1))
    assert 0 < error <= 0.02 if compression else error == 0
    assert tsvdcli.open("a.tif.tsvd", "data").shape == values.shape


def test_a_cloud_optimised_geotiff_stays_one(tsvd):
    values = scene((1, 300, 280), "f4")
    values[:, :40] = -9999
    write_raster(values, "COG", compress="deflate", blocksize=128, nodata=-9999)
    there_and_back(tsvd)
    for level in ({}, {"overview_level": 0}, {"overview_level": 1}):
        before, after = (read_raster(name, **level) for name in ("a.tif", "b.tif"))
        np.testing.assert_array_equal(after == -9999, before == -9999)
        assert_only_the_bound_differs(before[before > 0], after[before > 0])
    with rasterio.open("b.tif") as file:
        assert file.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG"
    data = Path("b.tif").read_bytes()
    with tifffile.TiffFile("b.tif") as file:
        pages = list(file.pages)[::-1]
        blocks = [b for p in pages for b in zip(p.dataoffsets, p.databytecounts, strict=True)]
    assert blocks == sorted(blocks)
    for offset, count in blocks:
        assert data[offset - 4 : offset] == struct.pack("<I", count)
        assert data[offset + count - 4 :][:4] == data[offset + count :][:4]


@pytest.mark.parametrize("nodata", [np.nan, -32767, None])
@pytest.mark.parametrize("codec", ["none", "lzw"])
def test_sparse_blocks_stay_sparse(tsvd, nodata, codec):
    values = scene((1, 48, 48), "f4")
    values[:, :16] = nodata or 0
    options = {"tiled": True, "blockxsize": 16, "blockysize": 16, "sparse_ok": True}
    write_raster(values, compress=codec, nodata=nodata, **options)
    there_and_back(tsvd)
    restored = read_raster("b.tif")
    np.testing.assert_array_equal(restored[:, :16], values[:, :16])
    assert_only_the_bound_differs(values[:, 16:], restored[:, 16:])
    with tifffile.TiffFile("b.tif") as file:
        assert file.pages.first.databytecounts[:3] == (0, 0, 0)


def test_strips_that_outgrow_their_place_and_their_count(tsvd):
    steps = np.random.default_rng(0).integers(0, 9, 200) * 1000.0
    values = np.add.outer(steps[:180], steps) / 7 + 10 * smooth((180, 200), noise=0).round(1)
    tifffile.imwrite("a.tif", values, compression="zlib", rowsperstrip=60, metadata=None)
    with tifffile.TiffFile("a.tif", mode="r+b") as file:  # 16-bit counts, at the very end
        tag = file.pages.first.tags[279]
        end = tag.overwrite(tag.value, dtype="Q").overwrite(tag.value, dtype="H").valueoffset + 6
    os.truncate("a.tif", end)
    there_and_back(tsvd, "--rank", 1)
    with tifffile.TiffFile("b.tif") as file:
        assert max(file.pages.first.databytecounts) >= 1 << 16
    stored = tsvdcli.open("a.tif.tsvd")[...]
    np.testing.assert_array_equal(tifffile.imread("b.tif"), stored)
    np.testing.assert_array_equal(read_raster("b.tif")[0], stored)


def test_bytes_that_no_known_tag_accounts_for_stay_in_place(tsvd):
    tifffile.imwrite("a.tif", picture((30, 30)), compression="lzw")
    data = Path("a.tif").read_bytes()
    Path("a.tif").write_bytes(data + b"a maker's calibration")
    there_and_back(tsvd)
    assert Path("b.tif").read_bytes()[len(data) :].startswith(b"a maker's calibration")


def share_strips():
    tifffile.imwrite("a.tif", picture((16, 16)), rowsperstrip=8)
    with tifffile.TiffFile("a.tif", mode="r+b") as file:
        tag = file.pages.first.tags[273]
        tag.overwrite(tag.value[:1] * 2)


UNPROVEN = {
    "LERC": lambda: write_raster(scene((4, 32, 32), "u1"), compress="lerc", alpha="yes"),
    "JPEG": lambda: write_raster(scene((3, 32, 32), "u1"), compress="jpeg", interleave="band"),
    "WEBP": lambda: write_raster(scene((3, 32, 32), "u1"), compress="webp"),
    "12-bit": lambda: write_raster(scene((1, 32, 32), "u2"), nbits=12),
    "4-bit": lambda: write_raster(scene((1, 32, 32), "u1") // 16, nbits=4, compress="lzw"),
    "CCITT": lambda: Image.fromarray(picture((32, 32)) > 99).save("a.tif", compression="group4"),
    "YCBCR": lambda: Image.fromarray(picture((9, 9, 3))).convert("YCbCr").save("a.tif"),
    "CIELAB": lambda: Image.new("LAB", (9, 9), (50, 1, 255)).save("a.tif"),
    "predictor": lambda: write_raster(
        scene((1, 9, 9), "f4"), compress="lzw", predictor=3, endianness="big"
    ),
    "share their bytes": share_strips,
    "palette": lambda: Image.fromarray(picture((30, 30, 3))).quantize(40).save("a.tif"),
    "premultiplied": lambda: tifffile.imwrite("a.tif", picture((9, 9, 4)), extrasamples=[1]),
}


@pytest.mark.parametrize("why", UNPROVEN)
def test_other_variants_are_kept_byte_for_byte_alone_and_in_a_folder(tsvd, why):
    UNPROVEN[why]()
    assert why in " ".join(there_and_back(tsvd)["warnings"])
    assert Path("b.tif").read_bytes() == Path("a.tif").read_bytes()
    Path("in").mkdir()
    shutil.copy("a.tif", "in")
    assert why in tsvd("compress", "in").err
    tsvd("decompress", "in.tsvd", "-o", "out")
    assert Path("out/a.tif").read_bytes() == Path("a.tif").read_bytes()


def test_a_file_that_might_outgrow_its_offsets_is_kept(tsvd, monkeypatch):
    tifffile.imwrite("a.tif", picture((40, 40)), compression="lzw")
    monkeypatch.setattr(tiff, "_CLASSIC_LIMIT", Path("a.tif").stat().st_size + 2000)
    assert "BigTIFF" in " ".join(there_and_back(tsvd)["warnings"])
    assert Path("b.tif").read_bytes() == Path("a.tif").read_bytes()


@pytest.mark.parametrize(
    ("shape", "options", "dims", "channels"),
    [
        ((5, 2, 9, 9), {"imagej": True, "metadata": {"axes": "ZCYX"}}, "ZCYX", 1),
        ((2, 5, 9, 9), {"ome": True, "metadata": {"axes": "CZYX"}, "compression": 8}, "CZYX", 0),
        ((5, 9, 9), {"planarconfig": "separate", "metadata": None}, "SYX", 0),
        ((9, 9, 6), {"planarconfig": "contig", "metadata": None}, "YXS", 2),
        ((9, 9, 3), {"photometric": "rgb", "metadata": None}, "YXS", 2),
        ((5, 9, 9), {}, "", None),
    ],
)
def test_declared_channels(tsvd, shape, options, dims, channels):
    tifffile.imwrite("a.tif", picture(shape), **{"photometric": "minisblack"} | options)
    (variable,) = variables()
    assert (variable.shape, variable.dims, variable.channel_axis) == (shape, tuple(dims), channels)


def test_scale_and_offset_of_a_geotiff(tsvd):
    write_raster(scene((2, 9, 9), "i2"))
    with rasterio.open("a.tif", "r+") as file:
        file.scales, file.offsets = (0.5, 0.5), (-60, -60)
    assert [(v.scaling, v.exact) for v in variables()] == [((0.5, -60), False)]
    with rasterio.open("a.tif", "r+") as file:
        file.scales = (0.5, 4)
    assert there_and_back(tsvd)["reason"] == "bands of different scales"
    assert there_and_back(tsvd, "--rule", "data:tol=0.2")["relative_error"] > 0


def test_a_page_that_was_kept_can_be_read_in_place(tsvd):
    with tifffile.TiffWriter("a.tif") as file:
        file.write(picture((32, 32)))
        file.write(picture((16, 16, 3)), compression="jpeg")
    there_and_back(tsvd)
    with tsvdcli.open("a.tif.tsvd", "pages1") as kept:
        np.testing.assert_array_equal(kept[2:], tifffile.imread("a.tif", key=1)[2:])


def test_a_masked_cloud_optimised_geotiff_says_that_its_order_is_disturbed(tsvd):
    write_raster(scene((3, 300, 280), "u1"))
    valid = picture((300, 280)) > 99
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=True), rasterio.open("a.tif", "r+") as file:
        file.write_mask(valid)
    rasterio.shutil.copy("a.tif", "cloud.tif", "COG", blocksize=128)
    shutil.move("cloud.tif", "a.tif")
    there_and_back(tsvd)
    assert b"KNOWN_INCOMPATIBLE_EDITION=YES\n" in Path("b.tif").read_bytes()[:300]
    assert_only_the_bound_differs(read_raster("a.tif"), read_raster("b.tif"))
    with rasterio.open("b.tif") as file:
        np.testing.assert_array_equal(file.dataset_mask() > 0, valid)


def test_the_bound_holds_whether_or_not_a_reader_inverts_white_is_zero(tsvd):
    values = 255 - picture((30, 30)) // 4
    tifffile.imwrite("a.tif", values, photometric="miniswhite")
    there_and_back(tsvd)
    assert_only_the_bound_differs(values, tifffile.imread("b.tif"))
    with Image.open("b.tif") as image:
        assert relative_error(255 - values, np.asarray(image)) <= 0.02


def write_series(*pages, **options):
    with tifffile.TiffWriter("a.tif", **options) as file:
        for page in pages:
            file.write(page, compression="zlib")


def write_with_pillow(*pages):
    first, *others = map(Image.fromarray, pages)
    first.save("a.tif", save_all=True, append_images=others)


@pytest.mark.parametrize(
    "write",
    [
        write_series,
        write_with_pillow,
        lambda *pages: write_series(*pages, ome=True),
        lambda *pages: tifffile.imwrite("a.tif", np.stack(pages), imagej=True),
    ],
)
def test_a_page_of_labels_among_images_is_exact_until_the_stack_is_named(tsvd, write):
    labels = np.zeros((64, 64), "u1")
    labels[10:30, 10:40], labels[40:, 30:] = 1, 2
    images = np.stack([picture((64, 64), seed) for seed in range(2)])
    write(images[0], labels, images[1])
    there_and_back(tsvd)
    pages = tifffile.imread("b.tif", key=range(3))
    np.testing.assert_array_equal(pages[1], labels)
    assert 0 < relative_error(images, pages[::2]) <= 0.02
    assert variables(dataset=["data"])[0].alpha is None


def write_dialect(tags, **options):
    with tifffile.TiffWriter("a.tif") as file:
        for side in (32, 8):  # an LSM file has a thumbnail after each page
            file.write(picture((side, side)), metadata=None, extratags=tags, **options)


DIALECTS = {
    "LSM": lambda: write_dialect([(34412, "B", 512, LSM_INFO, True)], compression="lzw"),
    "MetaMorph": lambda: write_dialect([(33628, "I", 2, (0, 0), True)], compression="lzw"),
    "NDPI": lambda: write_dialect([(65420, "I", 1, 1, True), (271, "s", 0, "Hamamatsu", True)]),
}
LSM_INFO = struct.pack("<Ii5i", 0x0400494C, 512, 32, 32, 1, 1, 1).ljust(512, b"\0")


@pytest.mark.parametrize("maker", DIALECTS)
def test_dialects_whose_tags_mislead_are_kept_byte_for_byte(tsvd, maker):
    DIALECTS[maker]()
    assert maker in " ".join(there_and_back(tsvd)["warnings"])
    assert Path("b.tif").read_bytes() == Path("a.tif").read_bytes()


def test_only_a_rule_makes_the_indices_of_a_palette_lossy(tsvd):
    UNPROVEN["palette"]()
    there_and_back(tsvd, "--tol", 0.2, "--dataset", "data")
    assert Path("b.tif").read_bytes() == Path("a.tif").read_bytes()
    assert there_and_back(tsvd, "--rule", "data:tol=0.2")["relative_error"] > 0


FIELD = smooth((12, 20, 30)).astype(np.float32)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"byteorder": ">", "bigtiff": True},
        {"compression": "lzw", "predictor": True},
        {"tile": (16, 16)},
        {"imagej": True, "metadata": {"axes": "TZYX", "spacing": 2.5}},
        {"imagej": True, "metadata": {"axes": "TZYX", "spacing": 2.5}, "compression": "zlib"},
        {"ome": True, "metadata": {"axes": "TZYX"}, "compression": "zlib"},
    ],
    ids=str,
)
def test_a_tiff_stack_keeps_its_axes_and_metadata(tsvd, options):
    values = picture((2, 5, 32, 48), top=4000, dtype=np.uint16)
    tifffile.imwrite("a.tif", values, resolution=(7, 7), **options)
    report, back = round_trip(tsvd, "a.tif", "--memory", "1M")
    assert report["shape"] == [2, 5, 32, 48]
    with tifffile.TiffFile("a.tif") as before, tifffile.TiffFile(back) as after:
        assert 0 < relative_error(values, after.asarray()) <= 0.01
        assert after.pages[0].description == before.pages[0].description
        assert after.pages[0].resolution == (7, 7)


def test_tiff_pages_of_different_sizes_keep_their_order(tsvd):
    pages = [picture(shape, k) for k, shape in enumerate([(20, 30), (8, 9, 3), (20, 30)])]
    with tifffile.TiffWriter("a.tif") as file:
        for page in pages:
            file.write(page)
    with tifffile.TiffFile(round_trip(tsvd, "a.tif", "--tol", 0)[1]) as file:
        for page, values in zip(file.pages, pages, strict=True):
            np.testing.assert_array_equal(page.asarray(), values)


@pytest.mark.parametrize("name", ["a.tif", "in/a.tif"])
@pytest.mark.parametrize("compression", [None, "zlib"])
def test_the_nodata_value_of_a_geotiff_is_a_gap(tsvd, name, compression):
    values = np.where(FIELD[1] > 0.2, -32767, 100 * FIELD[0]).astype(np.float32)
    Path("in").mkdir()
    tifffile.imwrite(name, values, compression=compression, extratags=[(42113, "s", 0, "-32767")])
    _, back = round_trip(tsvd, name.partition("/")[0])
    restored, valid = tifffile.imread(name.replace(name.partition("/")[0], back)), values != -32767
    np.testing.assert_array_equal(restored != -32767, valid)
    assert 0 < relative_error(values[valid], restored[valid]) <= 0.01
