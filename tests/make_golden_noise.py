"""Writes the golden files of `--noise`, which are of format 4: `python -m tests.make_golden_noise`.

The files of a released version never change.
"""

import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import numpy as np

from tests.helpers import smooth
from tests.make_golden import GOLDEN

FOLDER = GOLDEN / "v4-noise"


def arrays():
    """Name, values and options, between them using every rule of curves."""
    rng, field = np.random.default_rng(0), smooth((10, 24, 28), noise=0)
    counts = rng.poisson(0.5 * 1000 ** ((field - field.min()) / np.ptp(field)))
    noisy = 20 * field + rng.standard_normal(field.shape)
    channels = np.stack([np.where(field > 0.8, np.nan, counts), noisy]).astype("f4")
    return [
        ("uniform", noisy.astype("f4"), "--noise 0.5"),
        ("photons", counts.astype("u2"), "--noise 0.5 --max-error 6"),
        ("channels", channels, "--noise 0.5 --per 0"),
        ("precise", counts + rng.random(field.shape), "--noise 0.0005"),
    ]


def _anonymous(member):
    member.uid, member.gid, member.uname, member.gname, member.mtime = 0, 0, "", "", 0
    return member


def main():
    FOLDER.mkdir()
    with (
        tempfile.TemporaryDirectory() as folder,
        tarfile.open(FOLDER / "originals.tar.xz", "w:xz") as originals,
    ):
        for stem, values, options in arrays():
            np.save(path := Path(folder, f"{stem}.npy"), values)
            originals.add(path, path.name, filter=_anonymous)
            words = ["compress", path, "-qo", FOLDER / f"{path.name}.tsvd", *options.split()]
            subprocess.run([sys.executable, "-m", "tsvdcli", *words], check=True)


if __name__ == "__main__":
    main()
