"""Feeds damaged golden archives to `tsvd decompress`: `python -m tests.fuzzing COUNT`.

It is a process of its own, so that its memory can be capped and a crash can be seen.
"""

import collections
import faulthandler
import io
import json
import os
import random
import resource
import shutil
import sys
import tempfile
import warnings
import zipfile
from pathlib import Path

from tests.helpers import ROOT
from tsvdcli.pipeline.batch import run_job
from tsvdcli.pipeline.commands.decompress import decompress_file
from tsvdcli.pipeline.job import Job
from tsvdcli.selection import Selection

MEMORY_CAP = 3 << 30
SECONDS_EACH = 60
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
    report = run_job(decompress_file, job).report
    written = sorted(set(folder.iterdir()) - {folder / "in"})
    if error := report.get("error"):
        assert not written and "\n" not in error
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


def main(count):
    os.environ["TSVD_DEBUG"] = "1"
    warnings.simplefilter("error", RuntimeWarning)
    paths = sorted(path for path in (ROOT / "tests/golden").glob("v*/*") if path.suffix != ".xz")
    archives, tally = [path.read_bytes() for path in paths], collections.Counter()
    with tempfile.TemporaryDirectory() as name:
        right = [restore(Path(name), data) for data in archives]
        resource.setrlimit(resource.RLIMIT_DATA, (MEMORY_CAP, MEMORY_CAP))
        for seed in range(count):
            faulthandler.dump_traceback_later(SECONDS_EACH, exit=True)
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
            tally["repaired" if repaired else "raw", "refused" if refused else "decoded"] += 1
    print(json.dumps({" ".join(key): number for key, number in sorted(tally.items())}))


if __name__ == "__main__":
    main(int(sys.argv[1]))
