"""Writes the golden files of the current format version: `python -m tests.make_golden`.

Run it once for each new version. The files of a released version never change.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import h5py
import netCDF4
import nibabel
import numpy as np
import scipy.fft
import scipy.io
import spectral
import tifffile
import zarr
from PIL import Image

from tests.helpers import ROOT, low_tubal_rank, periodic, picture, smooth
from tsvdcli.archive.manifest import FORMAT_VERSION

GOLDEN = ROOT / "tests" / "golden"


def arrays():
    """Name, values and options, between them using every rule of the format."""
    rng = np.random.default_rng(0)
    field = smooth((6, 20, 33)).astype(np.float32)
    mixed = rng.standard_normal((4, 24, 1)) @ rng.standard_normal((4, 1, 40))
    mixed[2] = rng.standard_normal((24, 40))
    mixed = scipy.fft.idct(np.moveaxis(mixed, 0, 2), norm="ortho").astype(np.float32)
    payloads = field.copy()
    payloads.view(np.uint32)[0, :10] = 0x7FC00000 + np.arange(330).reshape(10, 33)
    blocks = np.floor(3 * smooth((5, 20, 33), noise=0))
    spectra = np.einsum("ijr,rk->ijk", smooth((20, 24, 3), noise=0.1), smooth((3, 18), 2, 0.3))
    levels = (field + 2) * np.float32(10) ** -np.arange(6, dtype="f4")[:, None, None]
    steps = np.sign(smooth((24, 40, 48), noise=0)) + smooth((24, 40, 48), 1, 0.02)
    waves = smooth((12, 10, 16, 24), noise=0.02)
    rough = rng.standard_normal((32, 40, 48)).cumsum(2)
    return [
        (
            "paired",
            low_tubal_rank((24, 18, 5), 2).astype("f4"),
            "--method adaptive --rank 2 --transform fft",
        ),
        ("banded", spectra.astype("f4"), "--reshape 18x20x24 --transform wavelet"),
        ("order_p", smooth((16, 17, 9, 10)).astype("f4"), "--reshape 16x17x90 --tol 0.05"),
        ("filtered", steps.astype("f4"), "--tol 0.1 --effort best"),
        ("signed", (np.sign(waves) + waves).astype("f4"), "--tol 0.1"),
        ("quick", picture((66, 20, 40)), "--tol 0.02 --effort fast"),
        ("gains", np.where(np.arange(6)[:, None, None] == 2, 0, levels), "--tol 0.005 --per 0"),
        ("wavelet", picture((6, 20, 33)), "--transform wavelet --tol 0.03"),
        ("learned", field.astype(">f4"), "--transform learned"),
        ("fourier", low_tubal_rank((20, 22, 6), 2).astype("f4"), "--rank 2 --transform fft"),
        ("mixed", mixed, "--reshape 24x40x4 --transform dct"),
        ("reshaped", field.astype(np.complex64) * 1j, "--reshape 12x10x33 --factored-only"),
        ("streams", picture((66, 20, 40)) + rng.integers(0, 30, (66, 20, 40), "u1"), "--psnr 38"),
        ("tiles", np.asfortranarray(picture((9, 40, 50))), "--memory 1M --tol 0.05"),
        ("fine", smooth((4, 9, 17), noise=0), "--tol 1e-9 --transform dct"),
        ("outliers", field + (rng.random(field.shape) < 0.01), "--max-error 0.05 --transform dct"),
        ("gaps", np.where(field > 0.4, np.float32("nan"), field), ""),
        ("payloads", payloads, ""),
        ("lattice", rng.poisson(0.3, (6, 20, 33)) + field / 100, "--max-error 0.4"),
        ("constant", 280 + field, "--tol 0.01"),
        ("huge", 2**62 + (1000 * field).astype(np.int64), "--rmse 20"),
        ("raw", rng.integers(0, 256, 50, np.uint8), "--tol 0"),
        ("deflated", np.array([(k, "é") for k in range(300)], [("n", ">i4"), ("s", "U2")]), ""),
        ("integers", picture((6, 20, 33), top=9000, dtype="i2"), "--tol 0"),
        ("repeated", np.full((3, 4), np.inf), ""),
        ("palette", blocks.astype(np.float32) / 7, "--tol 0"),
        ("tabled", np.rint(30 * rough).astype("i2"), "--rmse 3 --effort fast --transform dct"),
        ("split", periodic(), "--tol 0.01"),
        ("relative", np.exp(3 * field) * np.sign(field[::-1]), "--max-relative-error 0.01"),
        ("cycle", np.tile(rng.integers(0, 256, 333, np.uint8), 9), "--tol 0 --effort fast"),
        ("predicted", field[:, :12], "--tol 0"),
        (
            "decimals",
            np.where(field > 0.9, np.nan, np.round(30 * field.astype(float), 2)),
            "--tol 0",
        ),
        ("unpacked", np.rint(900 * field) * np.float32(0.0137) + np.float32(273.15), "--tol 0"),
        ("widened", field[:, :12].astype(float), "--tol 0"),
        ("few", rng.random(300)[np.rint(150 + 60 * field).astype(int)].cumsum(0)[:1], "--tol 0"),
        ("markers", np.where(field < -0.8, np.rint(4 * field) - 9000, field), "--tol 0.02"),
    ]


def write_containers(folder):
    """One input of each format. Returns their names and options."""
    field, frames = smooth((4, 12, 18)).astype(np.float32), picture((4, 12, 18))
    with h5py.File(folder / "file.h5", "w") as file:
        file.create_dataset("g/v", data=np.rint(8 * field).astype("i2"), compression="gzip")
        file["g/v"].attrs["missing_value"] = 0
        file["w"], file["x"] = field, np.arange(18)
    np.savez(folder / "members.npz", field=field, x=np.arange(18))
    scipy.io.savemat(folder / "matlab.mat", {"field": field, "name": "run"})
    tifffile.imwrite(folder / "stack.tif", frames, photometric="minisblack")
    tifffile.imwrite(folder / "pages.tif", frames, photometric="minisblack", compression="zlib")
    field.tofile(folder / "values.raw")
    zarr.create_array(folder / "store.zarr", data=field)
    Image.fromarray(frames[0]).save(folder / "single.png")
    (folder / "tree" / "empty").mkdir(parents=True)
    (folder / "tree" / "notes.txt").write_text("kept")
    (folder / "tree" / "link").symlink_to("notes.txt")
    for frame, suffix in zip(
        [*frames, frames[0]], ["png", "pgm", "bmp", "tif", "jpg"], strict=True
    ):
        Image.fromarray(frame).save(folder / "tree" / f"{suffix}.{suffix}")
    plain = [
        "members.npz",
        "matlab.mat",
        "stack.tif",
        "pages.tif",
        "store.zarr",
        "single.png",
        "tree",
    ]
    special = {"file.h5": "--tol 0.2 --transform dct", "values.raw": "--shape 4x12x18 --dtype f4"}
    return dict.fromkeys(plain, "--tol 0.03") | special


def write_headed_inputs(folder):
    """The formats of a header and raw arrays, and folders that become one tensor."""
    field, frames = smooth((4, 12, 18)).astype(np.float32), picture((9, 12, 18))
    with netCDF4.Dataset(folder / "classic.nc", "w", format="NETCDF3_CLASSIC") as file:
        for name, size in zip("tyx", (None, 12, 18), strict=True):
            file.createDimension(name, size)
        file.createVariable("t", "f8", "t")[:] = np.arange(4)
        file.createVariable("heat", "f4", tuple("tyx"))[:] = field
        file.createVariable("rain", "f4", tuple("tyx"))[:] = field.clip(0)
    nibabel.save(nibabel.Nifti1Image(field, np.eye(4)), folder / "volume.nii.gz")
    spectral.envi.save_image(str(folder / "cube.hdr"), field, interleave="bil")
    (folder / "steps").mkdir()
    for number, step in enumerate(field):
        np.save(folder / "steps" / f"step{number}", step)
    for number in range(19):  # a grid of 4 by 5 with one hole
        (folder / "grid" / f"well{number // 5}").mkdir(parents=True, exist_ok=True)
        name = folder / "grid" / f"well{number // 5}" / f"t{number % 5}.png"
        Image.fromarray(frames[number % 9]).save(name)
    Image.fromarray(np.moveaxis(frames[:4], 0, 2)).save(folder / "alpha.png")
    (folder / "days").mkdir()
    for day in range(3):
        with h5py.File(folder / "days" / f"day{day}.h5", "w") as file:
            file.update(heat=field + day, wind=field[::-1] * (day + 1), grid=smooth((20, 20)))
    with h5py.File(folder / "tables.h5", "w") as file:
        file.update(one=smooth((40, 30)), same=smooth((40, 30)), notes=np.bytes_("a line\n" * 900))
        file["series"] = np.arange(6000.0).cumsum()
    (folder / "days" / "noise.bin").write_bytes(np.random.default_rng(0).bytes(20_000))
    return {
        "days": "--tol 0.03",
        "tables.h5": "",
        "classic.nc": "--rule heat:rmse=0.02,per=0 --rule rain:tol=0.05,keep=0",
        "steps": "--stack --tol 0.03",
    } | dict.fromkeys(["volume.nii.gz", "cube.img", "grid", "alpha.png"], "--tol 0.03")


def main():
    target = GOLDEN / f"v{FORMAT_VERSION}"
    target.mkdir(parents=True)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        inputs = write_containers(folder) | write_headed_inputs(folder)
        for stem, values, options in arrays():
            np.save(folder / stem, values)
            inputs[stem + ".npy"] = options
        jobs = [(name, name + ".tsvd", options) for name, options in inputs.items()]
        jobs += [
            ("gaps.npy", "gaps.npy.npz", "--tol 0.1 --transform dct"),
            ("tree", "tree.h5", "--tol 0.1"),
        ]
        for source, archive, options in jobs:
            tsvd = [sys.executable, "-m", "tsvdcli"]
            subprocess.run(
                [*tsvd, "compress", folder / source, "-qo", target / archive, *options.split()],
                check=True,
            )
        # A later release must meet the same bounds against these same originals.
        subprocess.run(
            [
                "tar",
                "-cJf",
                target / "originals.tar.xz",
                "--owner=0",
                "--group=0",
                "--numeric-owner",
                *sorted(path.name for path in folder.iterdir()),
            ],
            cwd=folder,
            check=True,
        )


if __name__ == "__main__":
    main()
