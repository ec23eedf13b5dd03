import json
import signal
import sys
from dataclasses import dataclass

import pytest

from tsvdcli.archive.packed import PackedArchive
from tsvdcli.cli.commands import main


def pytest_configure(config):
    """Most tests push bounds further than a user should. Those of the warnings ask for them."""
    config.addinivalue_line("filterwarnings", "ignore::tsvdcli.TsvdWarning")


@dataclass
class Run:
    status: int
    out: str
    err: str

    @property
    def reports(self):
        def refuse(word):
            raise AssertionError(f"{word} is not strict JSON")

        return [json.loads(line, parse_constant=refuse) for line in self.out.splitlines()]

    @property
    def report(self):
        (only,) = self.reports
        return only


@pytest.fixture
def tsvd(tmp_path, monkeypatch, capsys):
    """Runs the command in this process and in an empty folder, and checks its exit status."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("TSVD_DEBUG", "1")
    monkeypatch.setenv("COLUMNS", "140")
    monkeypatch.setattr(signal, "signal", lambda *_: None)

    def run(*words, status=0):
        monkeypatch.setattr(sys, "argv", ["tsvd", *map(str, words)])
        capsys.readouterr()
        with pytest.raises(SystemExit) as stop:
            main()
        result = Run(stop.value.code or 0, *capsys.readouterr())
        assert result.status == status, result.err
        return result

    return run


@pytest.fixture
def fails(tsvd, tmp_path):
    """Runs a command that must fail in one line and leave nothing behind; returns that line."""

    def run(*words, status=1):
        before = sorted(tmp_path.rglob("*"))
        (line,) = tsvd(*words, status=status).err.splitlines()
        assert sorted(tmp_path.rglob("*")) == before
        return line

    return run


@pytest.fixture
def decoded(monkeypatch):
    """The numbers of the tiles that get decoded."""
    numbers, decode = [], PackedArchive.decode
    monkeypatch.setattr(
        PackedArchive, "decode", lambda self, a, t: numbers.append(t) or decode(self, a, t)
    )
    return numbers
