"""Writes the golden files of archives that were appended to: `python -m tests.make_golden_parts`.

They are of format 4, and never change once that is released.
"""

import shutil
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import h5py
import numpy as np

from tests.helpers import smooth
from tests.make_golden import GOLDEN

TARGET = GOLDEN / "v4-parts"


def tsvd(*words):
    subprocess.run([sys.executable, "-m", "tsvdcli", *map(str, words), "-q"], check=True)


def append_frames(folder, name, parts):
    """Appends all but the first of the parts, and saves the whole as the original."""
    for part in parts[1:]:
        np.save(folder / name, part)
        tsvd("append", TARGET / f"{name}.tsvd", folder / name)
    np.save(folder / name, np.concatenate(parts))


def uneven(folder):
    """Parts of several tiles, one of a single frame, and one with gaps. The first has spans."""
    field = smooth((17, 30, 33), noise=0.05).astype("f4")
    field[12:, :3] = np.nan
    parts = np.split(field, [9, 10])
    np.save(folder / "uneven.npy", parts[0])
    options = "--rmse", 0.0003, "--chunks", "4,-1,20"
    tsvd("compress", folder / "uneven.npy", *options, "-o", TARGET / "uneven.npy.tsvd")
    append_frames(folder, "uneven.npy", parts)


def begun_in_format_2(folder):
    """Its first part has the default target of that format, and its second today's."""
    with tarfile.open(GOLDEN / "v2" / "originals.tar.xz") as originals:
        originals.extract("gaps.npy", folder, filter="data")
    shutil.copyfile(GOLDEN / "v2" / "gaps.npy.tsvd", TARGET / "gaps.npy.tsvd")
    values = np.load(folder / "gaps.npy")
    append_frames(folder, "gaps.npy", [values, values[:4] / 2])


def days(folder):
    """A folder whose two stacks and two attachments all have parts."""
    field, root = smooth((4, 12, 18)).astype("f4"), folder / "days"
    root.mkdir()
    for day in range(5):
        with h5py.File(root / f"day{day}.h5", "w") as file:
            file.update(heat=field + day, wind=field[::-1] * (day + 1), grid=smooth((20, 20)))
        (root / f"notes{day}.txt").write_text(f"day {day}")
        if day == 1:
            tsvd("compress", root, "--tol", 0.03, "-o", TARGET / "days.tsvd")
        elif day in (2, 4):
            tsvd("append", TARGET / "days.tsvd", root)


def main():
    TARGET.mkdir()
    with tempfile.TemporaryDirectory() as name:
        for write in (uneven, begun_in_format_2, days):
            write(Path(name))
        names = sorted(path.name for path in Path(name).iterdir())
        owner = "--owner=0", "--group=0", "--numeric-owner"
        subprocess.run(
            ["tar", "-cJf", TARGET / "originals.tar.xz", *owner, *names], cwd=name, check=True
        )


if __name__ == "__main__":
    main()
