"""What a file says of its values survives a part, another format and other readers."""

import os
import resource
import subprocess
import sys
from pathlib import Path

import netCDF4
import nibabel
import numpy as np
import pytest
import rasterio
import rasterio.shutil
import tifffile
import xarray
import zarr
from PIL import Image

from tests.helpers import relative_error, round_trip, smooth

FIELD = (10 + smooth((6, 40, 48))).astype("f4")
pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")


def new_netcdf(values, **settings):
    file = netCDF4.Dataset("a.nc", "w")
    for name, size in zip("tyx", values.shape, strict=True):
        file.createDimension(name, size)
    for name in "vw":
        file.createVariable(name, values.dtype, tuple("tyx"), **settings)[:] = values
    return file


@pytest.mark.parametrize("holder", ["variable", "file"])
def test_an_extract_keeps_compound_attributes(tsvd, holder):
    pair = np.dtype([("gain", "f4"), ("count", "i4")])
    with new_netcdf(FIELD) as file:
        file.createCompoundType(pair, "pair")
        (file["v"] if holder == "variable" else file).calibration = np.array((1.5, 2), pair)
    round_trip(tsvd, "a.nc", "--dataset", "v", back="b.nc")
    with netCDF4.Dataset("b.nc") as file:
        assert (file["v"] if holder == "variable" else file).calibration.tolist() == (1.5, 2)


@pytest.mark.parametrize("dtype", ["f2", "?", "c8", ">f4"])
def test_netcdf_gets_a_type_that_it_has(tsvd, dtype):
    values = (FIELD > 10 if dtype == "?" else FIELD).astype(dtype)
    np.save("a.npy", values)
    round_trip(tsvd, "a.npy", "--tol", 0, back="b.nc")
    with xarray.open_dataset("b.nc", engine="netcdf4", auto_complex=True) as file:
        np.testing.assert_array_equal(file["data"], values)
        assert file["data"].dtype.kind == values.dtype.kind


def test_a_fill_value_that_is_also_kept_still_means_missing(tsvd):
    values = FIELD.copy()
    values[:, :5], values[:, 6] = -5, 0
    new_netcdf(values, fill_value=-5).close()
    round_trip(tsvd, "a.nc", "--keep", -5, "--keep", 0, "--dataset", "v", back="b.zarr")
    assert dict(zarr.open_array("b.zarr", mode="r").attrs) == {"missing_value": [-5.0]}


def test_a_part_of_a_store_keeps_the_links_that_lead_into_it(tsvd):
    group = zarr.open_group("a.zarr", mode="w")
    for name in "uw":
        group.create_array(name, data=FIELD)
    os.symlink("u", "a.zarr/latest")
    os.symlink("w", "a.zarr/oldest")
    tsvd("compress", "a.zarr", "-o", "a.tsvd")
    tsvd("decompress", "a.tsvd", "-o", "b.zarr", "--exclude", "w")
    assert sorted(os.listdir("b.zarr")) == ["latest", "u", "zarr.json"]


def test_no_writer_of_a_store_outlives_a_full_disk(tsvd):
    zarr.create_array("a.zarr", data=smooth((40, 64, 64)), chunks=(1, 64, 64), compressors=None)
    tsvd("compress", "a.zarr", "-o", "a.tsvd")
    done = subprocess.run(
        [sys.executable, "-m", "tsvdcli", "decompress", "a.tsvd", "-o", "b.zarr"],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (10_000, 10_000)),
        capture_output=True, text=True, check=False,
    )  # fmt: skip
    assert "free some space" in done.stderr and sorted(os.listdir()) == ["a.tsvd", "a.zarr"]


def write_envi(values, lines):
    values.tofile("a.img")
    bands, rows, columns = values.shape
    Path("a.hdr").write_text(
        f"ENVI\nsamples = {columns}\nlines = {rows}\nbands = {bands}\nbyte order = 0\n"
        f"interleave = bsq\ndata type = {4 if values.dtype.kind == 'f' else 12}\n{lines}\n"
    )


@pytest.mark.parametrize("key", ["data_ignore_value", "Data_Ignore Value"])
def test_an_envi_key_is_read_as_gdal_reads_it(tsvd, key):
    values = FIELD.copy()
    values[:, :5] = 8.5
    write_envi(values, f"{key} = 8.5")
    round_trip(tsvd, "a.img", "--tol", 0.02, back="b.img")
    with rasterio.open("a.img") as before, rasterio.open("b.img") as after:
        assert before.nodata == 8.5
        np.testing.assert_array_equal(after.read_masks(), before.read_masks())


@pytest.mark.parametrize("radiance", ["", "data gain values = {2, 2, 2}"])
def test_the_bound_holds_on_envi_reflectances(tsvd, radiance):
    values = (10_000 + 1000 * smooth((3, 40, 50))).astype("u2")
    gains = "data reflectance gain values = {2e-5, 2e-5, 2e-5}"
    write_envi(values, f"{gains}\ndata reflectance offset values = {{-.2, -.2, -.2}}\n{radiance}")
    round_trip(tsvd, "a.img", "--tol", 0.01, back="b.img")
    after = np.fromfile("b.img", "u2").reshape(values.shape)
    assert relative_error(values * 2e-5 - 0.2, after * 2e-5 - 0.2) <= 0.01


@pytest.mark.parametrize("mean", [100, 100 + 100j])
def test_the_intercept_of_complex_nifti_values_may_go_on_either_part(tsvd, mean):
    values = (mean + FIELD - 10 + 1j * (FIELD[::-1] - 10)).astype("c8")
    image = nibabel.Nifti1Image(values, np.eye(4))
    image.header.set_slope_inter(1, -100)
    nibabel.save(image, "a.nii")
    round_trip(tsvd, "a.nii", "--tol", 0.02, back="b.nii")
    after = nibabel.load("b.nii").dataobj.get_unscaled()
    for intercept in (-100, -100 - 100j):
        assert 0 < relative_error(values + intercept, after + intercept) <= 0.02


def new_geotiff(name, values, **settings):
    count, height, width = values.shape
    file = rasterio.open(name, "w", "GTiff", width, height, count, dtype=values.dtype, **settings)
    file.write(values)
    return file


def test_the_blocks_of_an_uncompressed_cog_end_in_their_trailers(tsvd):
    new_geotiff("plain.tif", (1000 + 200 * smooth((3, 256, 256))).astype("u2")).close()
    rasterio.shutil.copy("plain.tif", "a.tif", driver="COG", blocksize=128, compress="none")
    round_trip(tsvd, "a.tif", "--tol", 0.02, back="b.tif")
    data = Path("b.tif").read_bytes()
    with tifffile.TiffFile("b.tif") as file:
        ends = np.concatenate([np.add(p.dataoffsets, p.databytecounts) for p in file.pages])
    assert all(data[end - 4 : end] == data[end : end + 4] for end in ends)
    assert data != Path("a.tif").read_bytes()


@pytest.mark.parametrize("is_internal", [True, False])
@pytest.mark.parametrize("layout", [{}, {"tiled": True, "blockxsize": 32, "blockysize": 32}])
def test_pixels_under_a_mask_count_in_no_norm(tsvd, is_internal, layout):
    values, mask = (100 + 20 * smooth((3, 70, 75))).astype("u2"), np.full((70, 75), 255, "u1")
    values[:, :33], mask[:33] = np.random.default_rng(0).integers(50_000, 60_000, (3, 33, 75)), 0
    with (
        rasterio.Env(GDAL_TIFF_INTERNAL_MASK=is_internal),
        new_geotiff("a.tif", values, **layout) as file,
    ):
        file.write_mask(mask)
    round_trip(tsvd, "a.tif", "--tol", 0.01, back="b.tif")
    with rasterio.open("b.tif") as file:
        assert 0 < relative_error(values[:, 33:], file.read()[:, 33:]) <= 0.01


@pytest.mark.parametrize("shape", [(3000, 3), (5000, 1), (4000, 1, 3)])
def test_a_narrow_picture_of_noise(tsvd, shape):
    values = np.random.default_rng(0).integers(0, 256, shape).astype("u1")
    Image.fromarray(values).save("a.png")
    round_trip(tsvd, "a.png", "--tol", 0, back="b.png")
    np.testing.assert_array_equal(Image.open("b.png"), values)


def test_unequal_resolutions_in_exif_survive_as_png(tsvd):
    exif = Image.Exif()
    exif.update({282: 300, 283: 150, 296: 2})
    Image.fromarray((FIELD[0] * 12).astype("u1")).save("a.jpg", exif=exif)
    tsvd("compress", "a.jpg", "-o", "a.tsvd", "--dataset", "data")
    tsvd("decompress", "a.tsvd", "-o", "b.png")
    assert np.rint(Image.open("b.png").info["dpi"]).tolist() == [300, 150]


@pytest.mark.parametrize("output", ["b.nc", "b.h5"])
def test_packed_values_keep_their_scale_in_another_format(tsvd, output):
    packing = {"dtype": "i2", "scale_factor": 0.01, "add_offset": 10, "_FillValue": -32768}
    maps = xarray.Dataset({"v": (tuple("tyx"), FIELD)})
    maps.to_zarr("a.zarr", encoding={"v": packing}, consolidated=False)
    round_trip(tsvd, "a.zarr", "--tol", 0.01, back=output)
    assert relative_error(FIELD, xarray.load_dataset(output, engine="netcdf4")["v"].values) < 0.011


def test_stack_takes_geotiffs_with_overviews_level_by_level(tsvd):
    os.mkdir("scenes")
    for day, frame in enumerate(FIELD):
        with new_geotiff(f"scenes/{day}.tif", np.stack([frame, frame + 1]), compress="lzw") as file:
            file.build_overviews([2])
    report = tsvd("compress", "scenes", "--stack", "--tol", 0.01, "--json").report
    assert [array["shape"] for array in report["arrays"]] == [[6, 40, 48, 2], [6, 20, 24, 2]]
    tsvd("verify", "scenes.tsvd", "scenes")
