"""What the build chooses for systems other than the one that runs the tests."""

import sys
from pathlib import Path

import pytest

import build_kernels
from build_kernels import Build, Interpreter


def python_on(system, machine="", version="3.11", is_free_threaded=False):
    return Interpreter(system, machine, version, is_free_threaded, "prefix")


@pytest.fixture
def commands(monkeypatch, tmp_path):
    """The commands that compile one kernel for an interpreter. None of them is run."""

    def of(interpreter):
        found = []
        monkeypatch.setattr(build_kernels, "run", lambda *words, cwd: found.append(words))
        Build(tmp_path, ["cc"], interpreter=interpreter)._compile("tsvdcli.kernel", tmp_path)
        return found

    return of


@pytest.mark.parametrize(
    ("interpreter", "defines"),
    [
        (python_on("win-amd64"), {"-DMS_WIN64="}),
        (python_on("win-arm64"), {"-DMS_WIN64="}),
        (python_on("win32", "AMD64"), set()),
        (python_on("win-amd64", "AMD64", "3.14", True), {"-DMS_WIN64=", "-DPy_GIL_DISABLED=1"}),
        (python_on("linux-x86_64", "x86_64", "3.14", True), set()),
    ],
)
def test_windows_gets_what_its_headers_lack(commands, interpreter, defines):
    words = {"-DMS_WIN64=", "-DPy_GIL_DISABLED=1"}
    assert {frozenset(words.intersection(one)) for one in commands(interpreter)} == {
        frozenset(defines)
    }


@pytest.mark.parametrize(
    ("system", "machine", "has_avx2"),
    [
        ("linux-x86_64", "x86_64", True),
        ("win-amd64", "AMD64", True),
        ("macosx-10.9-x86_64", "x86_64", True),
        ("macosx-10.9-universal2", "x86_64", True),
        ("macosx-10.9-universal2", "arm64", False),
        ("linux-aarch64", "aarch64", False),
        ("win32", "AMD64", False),
    ],
)
def test_avx2_is_built_for_x86_64_alone(commands, system, machine, has_avx2):
    assert any("-mavx2" in one for one in commands(python_on(system, machine))) == has_avx2


@pytest.mark.parametrize(
    ("interpreter", "word"),
    [
        (python_on("win-amd64"), str(Path("prefix/libs/python311.lib"))),
        (python_on("win-amd64", "AMD64", "3.13", True), str(Path("prefix/libs/python313t.lib"))),
        (python_on("macosx-11.0-arm64"), "dynamic_lookup"),
        (python_on("linux-aarch64"), "-lm"),
    ],
)
def test_what_is_linked(commands, interpreter, word):
    assert word in commands(interpreter)[-1]


@pytest.mark.parametrize(
    ("system", "command", "words"),
    [
        ("win-amd64", r"C:\msys64\bin\gcc.exe -m64", [r"C:\msys64\bin\gcc.exe", "-m64"]),
        ("win-amd64", r'"C:\Program Files\zig.exe" cc', [r"C:\Program Files\zig.exe", "cc"]),
        ("win-amd64", r"'\\server\tools\gcc.exe'", [r"\\server\tools\gcc.exe"]),
        ("linux-x86_64", r"ccache /opt/my\ tools/gcc", ["ccache", "/opt/my tools/gcc"]),
    ],
)
def test_the_words_of_cc(system, command, words):
    assert python_on(system).split_command(command) == words


def test_warnings_are_asked_for_and_shown(commands, tmp_path, capsys):
    warn = "import sys; sys.exit(print('module.c:7: warning: odd', file=sys.stderr))"
    build_kernels.run(sys.executable, "-c", warn, cwd=tmp_path)
    assert "warning: odd" in capsys.readouterr().err
    assert all("-Wall" in one and "-w" not in one for one in commands(python_on("linux-x86_64")))
