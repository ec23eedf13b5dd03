"""Makes the samples in this folder. Needs the tensorly package, which ships Indian Pines."""

from __future__ import annotations

from pathlib import Path

import h5py
import imageio.v3 as iio
import netCDF4
import numpy as np
import scipy.ndimage
import spectral.io.envi
import tifffile

HERE = Path(__file__).resolve().parent
SIDE = 96


def save_pines() -> None:
    from tensorly.datasets import load_indian_pines

    cube = np.asarray(load_indian_pines().tensor)
    np.save(HERE / "pines_crop.npy", np.ascontiguousarray(cube[20:68, 20:68], np.uint16))


def save_ocean() -> None:
    """Eddies that drift past an island, as a netCDF-style file with a fill value."""
    rng = np.random.default_rng(0)
    days, y, x = np.ogrid[:40, :48, :64]
    eddies = scipy.ndimage.gaussian_filter(rng.standard_normal((40, 48, 144)), (6, 3, 3))
    drifting = eddies[days, y, x + 2 * days] / eddies.std()
    temperature = (288 - 0.15 * y + 1.5 * drifting).astype(np.float32)
    fill = np.float32(9.96921e36)
    temperature[:, ((y - 20) ** 2 / 60 + (x - 40) ** 2 / 150 < 1)[0]] = fill
    with h5py.File(HERE / "ocean.h5", "w") as file:
        file.attrs["title"] = "Simulated sea surface temperature"
        field = file.create_dataset("temperature", data=temperature)
        field.attrs.update(units="K", _FillValue=fill)
        for axis, (name, values) in enumerate({"day": days, "y": y, "x": x}.items()):
            file[name] = values.ravel()
            file[name].make_scale(name)
            field.dims[axis].attach_scale(file[name])


def smooth_noise(
    rng: np.random.Generator, shape: tuple[int, ...], width: float | tuple[float, ...]
) -> np.ndarray:
    field = scipy.ndimage.gaussian_filter(rng.standard_normal(shape), width, mode="wrap")
    return field / field.std()


def save_climate() -> None:
    """Four variables that each call for another target."""
    rng = np.random.default_rng(2)
    axes = {
        "time": (np.arange(12.0), "days since 2000-01-01"),
        "level": (np.array([1000.0, 850, 500, 300, 100, 10]), "hPa"),
        "lat": (np.linspace(30, 61, 32), "degrees_north"),
        "lon": (np.linspace(-10, 29, 40), "degrees_east"),
    }
    weather = smooth_noise(rng, (12, 6, 32, 40), (1.5, 1, 3, 3))
    showers = weather[:, 0] + smooth_noise(rng, (12, 32, 40), (1, 2, 2))
    temperature = 310 - 0.6 * axes["lat"][0][:, None] + 3 * weather[:, 0]
    humidity = np.logspace(-2, -7, 6)[:, None, None] * np.exp(0.3 * weather)
    land = smooth_noise(rng, (32, 40), 4) > 0
    variables = {
        "temperature": (temperature, "f4", ("time", "lat", "lon"), "K"),
        "humidity": (humidity, "f4", tuple(axes), "kg kg-1"),
        "rain": (4 * np.maximum(showers - 0.8, 0), "f4", ("time", "lat", "lon"), "mm"),
        "mask": (land, "i1", ("lat", "lon"), "1"),
    } | {name: (values, "f8", (name,), units) for name, (values, units) in axes.items()}
    with netCDF4.Dataset(HERE / "climate.nc", "w", format="NETCDF3_64BIT_OFFSET") as file:
        file.title = "Generated weather"
        for name, (values, _) in axes.items():
            file.createDimension(name, len(values))
        for name, (values, dtype, dimensions, units) in variables.items():
            variable = file.createVariable(name, dtype, dimensions)
            variable.units = units
            variable[...] = values


def save_scene() -> None:
    """Five materials, mixed in each pixel, as an ENVI cube with sensor noise."""
    rng = np.random.default_rng(3)
    spectra = 3000 + 900 * np.array([smooth_noise(rng, (80,), 4) for _ in range(5)])
    shares = np.exp(2 * smooth_noise(rng, (48, 48, 5), (1.5, 1.5, 0)))
    cube = (shares / shares.sum(axis=2, keepdims=True)) @ spectra
    cube += rng.normal(0, 5, cube.shape)
    metadata = {"wavelength": list(range(400, 2400, 25)), "wavelength units": "nm"}
    spectral.io.envi.save_image(
        HERE / "scene.hdr", np.rint(cube), dtype="u2", metadata=metadata, interleave="bil",
        force=True,
    )  # fmt: skip


def save_cells() -> None:
    """Two wells of drifting nuclei with shot noise, and a mask that numbers them for each frame."""
    rng = np.random.default_rng(4)
    y, x = np.ogrid[:SIDE, :SIDE]
    for well in (1, 2):
        folder = HERE / "cells" / f"well{well}"
        folder.mkdir(parents=True, exist_ok=True)
        centres = rng.uniform(8, SIDE - 8, (12, 2, 1, 1))
        radii, brightness = rng.uniform(4, 8, (12, 1, 1)), rng.uniform(1500, 4000, (12, 1, 1))
        for time in range(1, 9):
            centres += rng.normal(0, 0.5, centres.shape)
            distance = np.hypot(y - centres[:, 0], x - centres[:, 1]) / radii
            light = 200 + (brightness * np.exp(-(distance**4))).sum(axis=0)
            labels = np.where(distance.min(axis=0) < 1, distance.argmin(axis=0) + 1, 0)
            for name, frame in {f"t{time}": rng.poisson(light), f"t{time}_mask": labels}.items():
                tifffile.imwrite(folder / f"{name}.tif", frame.astype("u2"), compression="zlib")
    (HERE / "cells" / "notes.txt").write_text("Generated nuclei: two wells at eight times.\n")


def heights() -> dict[str, np.ndarray]:
    y, x = np.mgrid[-1 : 1 : SIDE * 1j, -1 : 1 : SIDE * 1j]
    radius = np.hypot(x, y)
    return {
        "dome": np.sqrt(np.maximum(0.64 - radius**2, 0)),
        "pyramid": np.maximum(0.7 - np.maximum(abs(x + 0.3 * y), abs(y - 0.3 * x)), 0),
        "ring": np.sqrt(np.maximum(0.07 - (radius - 0.55) ** 2, 0)),
        "ripples": 0.08 * np.cos(14 * radius) * np.exp(-radius),
    }


def save_shapes() -> None:
    """Four glossy, mottled reliefs, each under 24 lights."""
    rng = np.random.default_rng(1)
    for name, height in heights().items():
        normal = np.dstack([*np.gradient(-height, 2 / SIDE), np.ones_like(height)])
        normal /= np.linalg.norm(normal, axis=2, keepdims=True)
        mottle = scipy.ndimage.gaussian_filter(rng.standard_normal(height.shape), 1.5)
        colour = np.where(abs(height[..., None]) > 1e-9, rng.uniform(0.3, 0.95, 3), 0.5)
        folder = HERE / "shapes" / name
        folder.mkdir(parents=True, exist_ok=True)
        for number in range(24):
            turn, tilt = number * np.pi / 6, 0.5 + 0.5 * (number // 12)
            light = np.array(
                [np.sin(tilt) * np.cos(turn), np.sin(tilt) * np.sin(turn), np.cos(tilt)]
            )
            halfway = light + np.array([0, 0, 1])
            matte = (0.1 + 0.9 * np.maximum(normal @ light, 0)) * (1 + 0.4 * mottle)
            gloss = 0.4 * np.maximum(normal @ halfway / np.linalg.norm(halfway), 0) ** 60
            pixels = np.clip(colour * matte[..., None] + gloss[..., None], 0, 1)
            iio.imwrite(folder / f"light{number + 1}.png", np.rint(255 * pixels).astype(np.uint8))
    (HERE / "shapes" / "notes.txt").write_text("Four rendered shapes, each under 24 lights.\n")


if __name__ == "__main__":
    save_pines()
    save_ocean()
    save_climate()
    save_scene()
    save_cells()
    save_shapes()
