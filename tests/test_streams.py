"""Pipes, process substitution, and standard streams that are closed or full."""

import json
import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import tsvdcli
from tests.helpers import smooth, tree_listing

FIELD = smooth((6, 20, 30)).astype(np.float32)
COMMAND = [sys.executable, "-m", "tsvdcli"]

pytestmark = pytest.mark.skipif(
    not (shutil.which("bash") and os.path.exists("/dev/full")), reason="needs bash and /dev/full"
)


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("a.npy", FIELD)
    Path("a.tsvd").write_bytes(tsvdcli.compress(FIELD))


def shell(line, status=0):
    script = f'tsvd() {{ {shlex.join(COMMAND)} "$@"; }}; set -eo pipefail; {line}'
    done = subprocess.run(["bash", "-c", script], capture_output=True, text=True)
    assert done.returncode == status, done.stderr
    return done


def test_substituted_inputs_and_stdin_join_a_batch_of_several_jobs():
    shutil.copy("a.tsvd", "b.tsvd")
    shell("cat a.tsvd | tsvd decompress a.tsvd <(cat a.tsvd) - b.tsvd --output-dir back --jobs 2")
    restored = [path.read_bytes() for path in Path("back").glob("*.npy")]
    assert (len(restored), len(set(restored))) == (4, 1)


def test_a_pipe_is_restored_into_a_folder_and_verified_against_a_pipe():
    shell("tsvd decompress <(cat a.tsvd) -o back/; tsvd verify <(cat a.tsvd) <(cat back/*.npy)")
    assert len(tree_listing("back")) == 1


def test_to_names_the_kind_of_what_goes_into_a_pipe():
    shell(
        "tsvd compress /dev/stdin --to npz < a.npy | tsvd decompress - --to raw | cat > b.raw;"
        "tsvd factors - --rank 2 -o - < a.tsvd | cat > f.npz"
    )
    assert os.path.getsize("b.raw") == FIELD.nbytes
    assert np.load("f.npz")["Q"].shape[1] == 2


def test_a_report_goes_into_a_pipe_as_json():
    assert json.loads(shell("tsvd info a.tsvd -q --report >(cat)").stdout)["shape"] == [6, 20, 30]


@pytest.mark.parametrize("streams", ["<&- >&- 2>&-", "2>/dev/full"])
def test_messages_that_cannot_be_shown_stop_nothing(streams):
    shutil.copy("a.npy", "b.npy")
    shell(f"tsvd compress a.npy b.npy --jobs 2 --verbose {streams}")
    for name in ("a.npy.tsvd", "b.npy.tsvd"):
        assert Path(name).read_bytes() == Path("a.tsvd").read_bytes()


@pytest.mark.parametrize(
    "line",
    [
        "decompress a.tsvd -o - >&-",
        "decompress a.tsvd -o - >/dev/full",
        "info a.tsvd >&-",
        "info a.tsvd --json >/dev/full",
        "--help >/dev/full",
        "compress - -o b.tsvd <&-",
    ],
)
def test_data_that_cannot_pass_is_an_error_of_one_line(line):
    (message,) = shell(f"tsvd {line}", status=1).stderr.splitlines()
    assert "internal" not in message
    assert tree_listing(".") == ["a.npy", "a.tsvd"]


def test_pipes_that_do_not_block_carry_all_the_data():
    values = smooth((40, 40, 40))
    archive = tsvdcli.compress(values, tol=0)
    (stdin, feed), (drain, stdout) = os.pipe(), os.pipe()
    os.set_blocking(stdin, False)
    os.set_blocking(stdout, False)
    with subprocess.Popen([*COMMAND, "decompress", "-", "--to", "raw"], stdin=stdin, stdout=stdout):
        os.close(stdin)
        os.close(stdout)
        with open(feed, "wb", 0) as file:
            file.writelines(archive[k : k + 100] for k in range(0, len(archive), 100))
        with open(drain, "rb") as file:
            assert file.read() == values.tobytes()
