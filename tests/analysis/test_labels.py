"""Which values are taken for labels."""

import numpy as np
import pytest
from scipy import ndimage

from tsvdcli.analysis.labels import looks_like_labels

RNG = np.random.default_rng(3)


def blobs(*shape, width=4):
    smooth = ndimage.gaussian_filter(RNG.normal(size=shape), width)
    return (smooth - smooth.mean()) / smooth.std()


def cells(shape, count):
    seeds = np.zeros(shape, "u4")
    seeds.flat[np.sort(RNG.choice(seeds.size, count, replace=False))] = np.arange(1, count + 1)
    nearest = ndimage.distance_transform_edt(seeds == 0, return_indices=True)[1]
    return seeds[tuple(nearest)]


def outlines(ids):
    cross = ndimage.generate_binary_structure(2, 1)
    return ids * (ndimage.grey_erosion(ids, footprint=cross) != ids)


def one_lesion():
    volume = np.zeros((60, 40, 40), "u1")
    volume[41:43, 10:18, 20:26] = 2
    return volume


LABELS = {
    "mask": (blobs(64, 64) > 0).astype("u1") * 255,
    "thin lines": (np.indices((64, 64))[0] % 9 == 0).astype("u1"),
    "classes": np.digitize(blobs(6, 64, 64), [-1, 0, 1]),
    "classes as floats": np.digitize(blobs(6, 64, 64), [-1, 0, 1]).astype("f4"),
    "classes with gaps": np.where(blobs(80, 80) > 1, np.nan, cells((80, 80), 30)),
    "touching cells": cells((16, 96, 96), 900),
    "lone cells": ndimage.label(blobs(200, 200, width=3) > 1)[0],
    "a grid of ids": np.kron(np.arange(400).reshape(20, 20), np.ones((4, 4), "u2")),
    "colours": RNG.integers(0, 255, (21, 3), "u1")[cells((90, 90), 20)],
    "frames last": np.stack([cells((40, 40), 12) for _ in range(50)], -1),
    "one lesion": one_lesion(),
    "slanted lines": (np.indices((64, 64)).sum(axis=0) % 9 == 0).astype("u1") * 255,
    "outlines": outlines(ndimage.label(blobs(200, 200) > 1)[0]),
    "tiny cells": ndimage.label(blobs(24, 64, 64, width=1) > 1.8)[0],
}
MEASURED = {
    "photograph": (128 + 30 * blobs(96, 96) + RNG.normal(size=(96, 96))).astype("u1"),
    "dark photograph": (1 + blobs(96, 96) + RNG.normal(size=(96, 96))).clip(0).astype("u1"),
    "enlarged": np.kron((128 + 30 * blobs(40, 40, width=1)).astype("u1"), np.ones((4, 4), "u1")),
    "few grey levels": 62 * (4 * blobs(8, 64, 64) + RNG.normal(size=(8, 64, 64))).clip(0).round(),
    "rounded field": (4 * blobs(200, 200, width=20)).round().astype("i2"),
    "sparse counts": RNG.poisson(0.01, (4, 64, 64)),
    "thin counts": RNG.poisson(0.2, (4, 64, 64)),
    "spots": (300 * (blobs(8, 64, 64, width=1) - 1.8).clip(0)).round(),
    "drizzle": (6 * (blobs(8, 64, 64, width=2) - 1).clip(0)).round(),
    "counts": RNG.poisson(0.7, (4, 64, 64)),
    "rain": (40 * (blobs(6, 64, 64) - 1).clip(0)).round(),
    "cloud cover": (50 + 300 * blobs(6, 64, 64)).clip(0, 100).astype("u1"),
    "fractions": np.digitize(blobs(64, 64), [0, 1]) / 3,
    "constant": np.ones((8, 8, 8), "u1"),
    "empty": np.ones((0, 8, 8), "u1"),
    "one number": np.array(3),
}


@pytest.mark.parametrize("name", LABELS)
def test_labels_are_recognised(name):
    assert looks_like_labels(LABELS[name])


@pytest.mark.parametrize("name", MEASURED)
def test_measurements_are_not_labels(name):
    assert not looks_like_labels(MEASURED[name])


@pytest.mark.parametrize("gap", [np.nan, -9999.0])
def test_a_gap_is_not_one_of_the_few_classes(gap):
    classes = np.tile(np.arange(10.0).repeat(8), (80, 1))
    classes[:9] = gap
    assert looks_like_labels(classes, [-9999.0])
