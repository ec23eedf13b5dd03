"""Makes the samples in this folder. Needs the tensorly package, which ships Indian Pines."""

from __future__ import annotations

from pathlib import Path

import h5py
import imageio.v3 as iio
import numpy as np
import scipy.ndimage
from tensorly.datasets import load_indian_pines

HERE = Path(__file__).resolve().parent
SIDE = 96


def save_pines() -> None:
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
    save_shapes()
