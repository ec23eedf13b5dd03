"""Kernels: their arguments, and the cache of their machine code."""

import os
import subprocess
import sys
import threading
from typing import NamedTuple

import numpy as np
import pytest

from tests.helpers import ROOT
from tsvdcli import jit
from tsvdcli.jit import cache, helper, kernel
from tsvdcli.jit.sources import fingerprint


class Pair(NamedTuple):
    source: np.ndarray
    out: np.ndarray


@helper
def weighted(value, weights):
    return value * weights[0] + weights[1]


def _fill(pair, weights, negate):
    for row in range(pair.source.shape[0]):
        for column in range(pair.source.shape[1]):
            value = weighted(pair.source[row, column], weights)
            pair.out[row, column] = -value if negate else value
    return pair.source.size


def _wait_for(flags):
    flags[0] = 1
    turns = 0
    while flags[flags[2]] == 0 and turns < 1 << 35:
        turns += 1
        flags[3 + (turns & 1)] += flags[flags[2]] + 1
    return flags[1]


def _strided(values, step):
    return values[::step].size


@pytest.fixture(autouse=True)
def no_fallback(monkeypatch):
    monkeypatch.setenv("TSVD_DEBUG", "1")


def test_each_kind_of_argument_gets_code_of_its_own():
    fill, whole = kernel(_fill), np.arange(24.0).reshape(4, 6)
    frozen = np.frombuffer(whole.tobytes()).reshape(4, 6)
    cases = [(whole, (2, 0.5), False), (frozen, (3, 1.0), True), (whole.T, (2, 0.5), False)]
    cases += [(whole[::-2, 1::2], (2, 0.5), True), (whole.astype("i2"), (np.float32(2), -1), 0)]
    for source, weights, negate in cases:
        out = np.zeros(source.shape)
        assert fill(Pair(source, out), weights, negate) == source.size
        np.testing.assert_array_equal(out, (source * weights[0] + weights[1]) * (1 - 2 * negate))


def test_errors_become_exceptions():
    strided = kernel(_strided)
    assert strided(np.zeros(9), 2) == 5
    with pytest.raises(ValueError, match="_strided"):
        strided(np.zeros(9), 0)
    with pytest.raises(OverflowError):
        strided(np.zeros(9), 1 << 70)


def test_other_threads_run_beside_a_kernel():
    flags, results = np.array([0, 0, 1, 0, 0]), []
    thread = threading.Thread(target=lambda: results.append(kernel(_wait_for)(flags)))
    thread.start()
    while thread.is_alive() and not flags[0]:
        thread.join(0.01)
    flags[1] = 7
    thread.join()
    assert results == [7]


def test_the_key_follows_helpers_and_constants_in_other_modules():
    def key(body="x + TABLE[0]", table=(1, 2), unused=0):
        far = {"TABLE": np.array(table), "UNUSED": unused}
        exec(f"def inner(x): return {body}", far)
        near = {"inner": far["inner"]}
        exec("def outer(x): return inner(x)", near)
        return fingerprint(near["outer"])

    assert key() == key(unused=1)
    assert len({key(), key("x - TABLE[0]"), key("x + TABLE[1]"), key(table=(1, 3))}) == 4


SCRIPT = """
import sys, numpy
from tsvdcli import jit

@jit.kernel
def total(values):
    return values[0] + values[1]

heard = []
with jit.on_compile(lambda: heard.append(1)):
    print(total(numpy.array([3, 4])), bool(heard), "numba" in sys.modules)
"""


@pytest.fixture
def start(tmp_path):
    """Starts a process that prints a kernel's result, if it compiled, and if it used Numba."""
    (tmp_path / "script.py").write_text(SCRIPT)

    def start(**more):
        names = {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "PYTHONPATH": str(ROOT), **more}
        command = [sys.executable, tmp_path / "script.py"]
        return subprocess.Popen(command, env=os.environ | names, stdout=subprocess.PIPE, text=True)

    return start


def printed(process):
    return process.communicate()[0].strip()


FAILING = """
@jit.kernel
def strided(values, step):
    return values[::step].size

try:
    strided(numpy.zeros(9), 0)
except ValueError:
    print("raised", "numba" in sys.modules)
"""


def test_code_from_the_cache_raises_without_numba(start, tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT + FAILING)
    ends = [printed(start()).splitlines()[-1:] for _ in range(2)]
    assert ends == [["raised True"], ["raised False"]]


def test_first_runs_side_by_side_leave_code_that_loads_without_numba(start, tmp_path):
    assert "7 True True" in {printed(process) for process in [start(), start()]}
    assert printed(start()) == "7 False False"
    (file,) = (tmp_path / "cache/tsvd").iterdir()
    file.write_bytes(file.read_bytes()[:-100])
    assert [printed(start()), printed(start())] == ["7 True True", "7 False False"]


def test_numbas_own_cache_is_rebuilt_when_truncated(start, tmp_path):
    assert printed(start(NUMBA_BOUNDSCHECK="1")) == "7 True True"
    files = list(tmp_path.rglob("*.nb[ic]"))
    assert len(files) == 2
    for file in files:
        file.write_bytes(file.read_bytes()[:40])
    runs = [printed(start(NUMBA_BOUNDSCHECK="1")) for _ in range(2)]
    assert runs == ["7 True True", "7 False True"]


def test_a_failure_of_our_own_compiler_falls_back_to_numba(monkeypatch, tmp_path):
    monkeypatch.delenv("TSVD_DEBUG")
    monkeypatch.setattr(jit, "_from_machine_code", lambda *_: 1 / 0)
    source, out = np.ones((2, 2)), np.zeros((2, 2))
    assert kernel(_fill)(Pair(source, out), (2, 3), False) == 4
    assert (out == 5).all()


@pytest.mark.parametrize("damage", [lambda _: b"", lambda d: d[:-1], lambda d: d[:-1] + b"?"])
def test_a_damaged_or_misnamed_file_counts_as_absent(monkeypatch, tmp_path, damage):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    cache.write("a", b"code")
    assert cache.read("a") == b"code"
    (file,) = tmp_path.rglob("*.kernel")
    file.with_stem("b").write_bytes(file.read_bytes())
    file.write_bytes(damage(file.read_bytes()))
    assert (cache.read("a"), cache.read("b")) == (None, None)


def test_a_read_only_folder_is_read_and_the_next_one_written(monkeypatch, tmp_path):
    package, home = tmp_path / "package", tmp_path / "home"
    monkeypatch.setattr(cache, "_folders", lambda: [package, home])
    cache.write("old", b"1")
    monkeypatch.setattr(os, "access", lambda place, _: place != package)
    cache.write("new", b"2")
    assert (cache.read("old"), cache.read("new"), os.listdir(home)) == (b"1", b"2", ["new.kernel"])
    monkeypatch.setattr(os, "access", lambda *_: False)
    cache.write("nowhere", b"3")
    assert cache.read("nowhere") is None
