"""Feeds damaged golden archives to `tsvd decompress`: `python -m tests.fuzzing COUNT`.

With `--tiles VERSION` the damage is always in a tile of that format version, behind a checksum
that is right, and only that tile is decoded. This is much quicker, and reaches the kernels more.

It is a process of its own, so that its memory can be capped and a crash can be seen.
"""

import argparse
import collections
import faulthandler
import io
import json
import os
import random
import re
import resource
import shutil
import tempfile
import warnings
import zipfile
from pathlib import Path

from tests.helpers import ROOT
from tsvdcli import ArchiveError
from tsvdcli.archive.opening import open_archive
from tsvdcli.core.selection import Selection
from tsvdcli.pipeline.batch import run_job
from tsvdcli.pipeline.commands.decompress import decompress_file
from tsvdcli.pipeline.job import Job

MEMORY_CAP = 3 << 30
SECONDS_EACH = 60
FAILED_BOUNDS_CHECK = "Out of bounds on buffer"
ODD_VALUES = [
    0,
    1,
    -1,
    7,
    2**20,
    2**31,
    2**62,
    1e308,
    "",
    "O",
    "../x",
    "/x",
    None,
    [],
    [2**40] * 3,
    {},
]


def damage_bytes(rng, data):
    data, at = bytearray(data), rng.randrange(min(len(data), rng.choice([40, 150, 10**9])))
    way = rng.randrange(6)
    if way == 0:
        del data[at:]
    elif way == 1:
        data[at : at + 8] = rng.choice([rng.randbytes(8), b"\xff" * 8, b""])
    else:
        data[at] ^= 1 << rng.randrange(8)
    return bytes(data)


def damage_json(rng, node):
    key = rng.choice(list(node) if isinstance(node, dict) else range(len(node)))
    if node[key] and isinstance(node[key], dict | list) and rng.random() < 0.85:
        damage_json(rng, node[key])
    else:
        node[key] = rng.choice(ODD_VALUES)


def rezip(data, change):
    """The archive with its entries changed and every checksum made right again."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        entries = {name: archive.read(name) for name in archive.namelist()}
    change(entries)
    out = io.BytesIO()
    with zipfile.ZipFile(out, "w") as archive:
        for name, content in entries.items():
            archive.writestr(name, content)
    return out.getvalue()


def damage_entry(rng, entries):
    name = rng.choice(list(entries))
    if name == "manifest":
        manifest = json.loads(entries[name])
        damage_json(rng, manifest if rng.random() < 0.5 else manifest["arrays"])
        entries[name] = json.dumps(manifest).encode()
    else:
        entries[name] = damage_bytes(rng, entries[name])


def restore(folder, data):
    """The error, or else every file that was written."""
    (folder / "in").write_bytes(data)
    job = Job(str(folder / "in"), str(folder / "out"), Selection())
    report = run_job(decompress_file, job).report.as_dict()
    written = sorted(set(folder.iterdir()) - {folder / "in"})
    if error := report.get("error"):
        assert not written and "\n" not in error and FAILED_BOUNDS_CHECK not in error
        return error
    assert set(map(str, written)) == {job.other, report.get("header", job.other)}
    files = {
        path: path.read_bytes()
        for out in written
        for path in [out, *out.rglob("*")]
        if path.is_file() and path.stat().st_size < 1e7
    }
    for out in written:
        shutil.rmtree(out) if out.is_dir() else out.unlink()
    return files


def cap_memory():
    if "ASAN_OPTIONS" not in os.environ:  # AddressSanitizer reserves terabytes, and has its own cap
        resource.setrlimit(resource.RLIMIT_DATA, (MEMORY_CAP, MEMORY_CAP))


def damaged_archives(count):
    """The outcome of each."""
    paths = sorted(path for path in (ROOT / "tests/golden").glob("v*/*") if path.suffix != ".xz")
    archives = [path.read_bytes() for path in paths]
    with tempfile.TemporaryDirectory() as name:
        right = [restore(Path(name), data) for data in archives]
        cap_memory()
        for seed in range(count):
            rng, which = random.Random(seed), seed % len(archives)
            repaired = rng.random() < 0.6 and paths[which].suffix != ".h5"
            if repaired:
                data = rezip(archives[which], lambda entries, rng=rng: damage_entry(rng, entries))
            else:
                at = rng.choice([0, rng.randrange(len(archives[which]))])
                data = archives[which][:at] + damage_bytes(rng, archives[which][at:])
            result = restore(Path(name), data)
            refused = isinstance(result, str)
            assert repaired or refused or result == right[which], f"seed {seed} gave other data"
            yield f"{'repaired' if repaired else 'raw'} {'refused' if refused else 'decoded'}"


def damaged_tiles(count, version):
    """The outcome of each archive with a damaged tile."""
    archives = []
    for path in sorted((ROOT / f"tests/golden/v{version}").glob("*.tsvd")):
        with zipfile.ZipFile(path) as archive:
            if tiles := [name for name in archive.namelist() if re.fullmatch(r"\d+\.\d+", name)]:
                archives.append((path.read_bytes(), tiles))
    cap_memory()
    for seed in range(count):
        rng, (data, tiles) = random.Random(seed), archives[seed % len(archives)]
        name = rng.choice(tiles)

        def damage(entries, rng=rng, name=name):
            for _ in range(rng.choice([1, 1, 2, 4])):
                entries[name] = damage_bytes(rng, entries[name] or b"\0")

        try:
            with open_archive(rezip(data, damage)) as archive:
                archive.decode(*map(int, name.split(".")))
        except (ArchiveError, MemoryError) as error:
            assert FAILED_BOUNDS_CHECK not in str(error), f"seed {seed}"
            yield "refused"
        else:
            yield "decoded"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("count", type=int)
    parser.add_argument("--tiles", metavar="VERSION")
    given = parser.parse_args()
    os.environ["TSVD_DEBUG"] = "1"
    warnings.simplefilter("error", RuntimeWarning)
    tally = collections.Counter()
    cases = (
        damaged_tiles(given.count, given.tiles) if given.tiles else damaged_archives(given.count)
    )
    for outcome in cases:
        faulthandler.dump_traceback_later(SECONDS_EACH, exit=True)
        tally[outcome] += 1
    print(json.dumps(dict(sorted(tally.items()))))


if __name__ == "__main__":
    main()
