"""The command line's habits."""

import os
import pty
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from click.utils import _expand_args

import tsvdcli
from tests.helpers import ROOT, relative_error, smooth
from tsvdcli.cli import commands
from tsvdcli.cli.display import Status

COMMAND = [sys.executable, "-m", "tsvdcli"]
FIELD = smooth((12, 20, 30)).astype(np.float32)
KEYS = {
    *("input", "output", "shape", "dtype", "tensor_shape", "tubal_rank", "relative_error"),
    *("max_error", "rmse", "psnr", "input_bytes", "source_bytes", "output_bytes"),
    *("compression_ratio", "parameter_ratio", "seconds", "warnings", "stored_ranks"),
}


@pytest.fixture(autouse=True)
def field(tsvd):
    np.save("a.npy", FIELD)


def on_terminal(*words, stream):
    """The exit status, and what a terminal attached to that stream was shown."""
    screen, device = pty.openpty()
    streams = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL, stream: device}
    with subprocess.Popen(
        [*COMMAND, *words], env=os.environ | {"TERM": "xterm"}, **streams
    ) as process:
        os.close(device)
        shown = b""
        try:
            while data := os.read(screen, 4096):
                shown += data
        except OSError:
            pass
    os.close(screen)
    return process.returncode, shown.decode()


@pytest.mark.parametrize("output", ["a.tsvd", "a.npz", "a.h5"])
def test_the_report_is_what_a_user_would_measure(tsvd, output):
    report = tsvd("compress", "a.npy", "-o", output, "--tol", 0.05, "--json").report
    tsvd("decompress", output, "-o", "back.npy")
    errors = np.load("back.npy").astype(float) - FIELD
    rmse, size = np.sqrt(np.mean(errors**2)), os.path.getsize(output)
    (rows, columns, _), rank = report["tensor_shape"], report["tubal_rank"]
    expected = {
        "relative_error": relative_error(FIELD, np.load("back.npy")),
        "max_error": np.abs(errors).max(),
        "rmse": rmse,
        "psnr": 20 * np.log10(np.ptp(FIELD) / rmse),
        "input_bytes": FIELD.nbytes,
        "source_bytes": os.path.getsize("a.npy"),
        "output_bytes": size,
        "compression_ratio": FIELD.nbytes / size,
        "parameter_ratio": rows * columns / (rank * (rows + columns + rank)),
    }
    assert set(report) >= KEYS
    assert {key: report[key] for key in expected} == pytest.approx(expected)
    described = tsvd("info", output, "--json").report
    same = KEYS - {"input", "output", "seconds", "source_bytes", "warnings"}
    assert {key: described[key] for key in same} == {key: report[key] for key in same}


def test_only_data_goes_to_stdout_and_quiet_is_silent(tsvd):
    run = tsvd("compress", "a.npy")
    assert (run.out, "Tubal rank" in run.err, "\x1b" in run.err) == ("", True, False)
    quiet = tsvd("compress", "a.npy", "-fq", "--tol", 0.9)
    assert quiet.out + quiet.err == ""
    assert "--tol 0.9" in tsvd("info", "a.npy.tsvd").out


def test_exact_storage_reports_strict_json(tsvd):
    report = tsvd("compress", "a.npy", "--tol", 0, "--json").report
    assert (report["relative_error"], report["psnr"]) == (0, None)


def test_the_command_and_the_function_write_the_same_bytes(tsvd):
    tsvd("compress", "a.npy", "--psnr", 40)
    assert Path("a.npy.tsvd").read_bytes() == tsvdcli.compress(FIELD, psnr=40)


@pytest.mark.parametrize("output", ["b.npz", "b.h5"])
def test_plain_files_are_the_same_every_time(tsvd, output):
    tsvd("compress", "a.npy", "-o", output)
    first = Path(output).read_bytes()
    tsvd("compress", "a.npy", "-o", output, "-f")
    assert Path(output).read_bytes() == first


@pytest.mark.parametrize(
    "reshape", ["20x12x30", "20×12×30", "20,12,30", "(20, -1, 30)", "20X12X30"]
)
@pytest.mark.parametrize("tol", ["5%", "5e-2", ".05"])
def test_options_as_people_type_them(tsvd, reshape, tol):
    report = tsvd("compress", "a.npy", "--reshape", reshape, "--tol", tol, "--json").report
    assert (report["tensor_shape"], report["target"]) == ([20, 12, 30], {"tol": 0.05})


@pytest.mark.parametrize(
    "options",
    [
        *(f"--tol {value}" for value in ("-0.1", "nan", "1", "100%", "five", "inf")),
        *("--tol 0.1 --rank 3", "--ratio 5 --max-error 1", "--rank 0", "--ratio 0.5"),
        *("--reshape 20x360", "--reshape -1x-1x3", "--method randomized", "--threads 0"),
        *("--memory lots", "--report r.pdf", "-o - --json", "-o b.npy", "--unknown"),
    ],
)
def test_wrong_usage_is_one_line_and_status_2(fails, options):
    assert fails("compress", "a.npy", *options.split(), status=2).startswith("tsvd: ")


def test_bad_paths_are_named(fails):
    assert "nothing.npy" in fails("compress", "nothing.npy")
    assert "nothing.tsvd" in fails("decompress", "nothing.tsvd")
    assert "no such file" in fails("compress", "nowhere/a.npy")
    assert "did you mean a.npy?" in fails("compress", "aa.npy")
    assert "no folder nowhere" in fails("compress", "a.npy", "-o", "nowhere/a.tsvd")
    assert "7,200 values" in fails("compress", "a.npy", "--reshape", "7x7x7")
    assert "tsvd compress" in fails("decompress", "a.npy", "-o", "b.npy")


def test_a_colon_names_an_array_of_a_file(tsvd, fails):
    np.savez("b:1.npz", x=FIELD, y=FIELD, z=FIELD)
    report = tsvd("compress", "b:1.npz:/x", "b:1.npz:z", "--json").report
    assert [array["name"] for array in report["arrays"]] == ["x", "z"]
    tsvd("decompress", "b:1.npz.tsvd:/z", "-o", "z.npy")
    assert relative_error(FIELD, np.load("z.npy")) <= 0.01
    assert "x, y, z" in fails("compress", "b:1.npz:/w", "-o", "w.tsvd")


def test_stacked_files_make_one_archive_that_verifies_against_them(tsvd, fails):
    names = [f"f{k}.npy" for k in range(len(FIELD))]
    for name, frame in zip(names, FIELD, strict=True):
        np.save(name, frame)
    report = tsvd("compress", "--stack", *names, "--json").report
    assert (report["shape"], report["output"]) == ([12, 20, 30], f"{Path.cwd().name}.tsvd")
    tsvd("verify", report["output"], *names)
    np.save(names[3], FIELD[4])
    assert "allowed" in fails("verify", report["output"], *names)
    os.link(names[1], "alias.tsvd")
    assert "input itself" in fails("compress", "--stack", *names, "-o", "alias.tsvd", "-f")


def test_help_is_whole_at_80_columns(tsvd, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    overview = tsvd("--help").out
    assert "...\n" not in overview[overview.index("Commands:") :]
    assert max(map(len, (overview + tsvd("compress", "--help").out).splitlines())) <= 80


def test_nothing_is_replaced_without_force(tsvd, fails):
    tsvd("compress", "a.npy")
    assert "--force" in fails("compress", "a.npy")
    assert "--force" in fails("decompress", "a.npy.tsvd")
    np.testing.assert_array_equal(np.load("a.npy"), FIELD)
    os.remove("a.npy")
    tsvd("decompress", "a.npy.tsvd")
    assert relative_error(FIELD, np.load("a.npy")) <= 0.01


@pytest.mark.parametrize("link", [os.link, os.symlink])
def test_the_input_is_never_the_output(fails, link):
    link("a.npy", "alias.tsvd")
    assert "input itself" in fails("compress", "a.npy", "-o", "alias.tsvd", "-f")


def test_an_error_that_drowns_the_signal_is_warned_of(tsvd):
    np.save("warm.npy", 280 + FIELD)
    (warning,) = tsvd("compress", "warm.npy", "--tol", 0.01, "--json").report["warnings"]
    assert "--rmse" in warning
    assert "--psnr" in warning
    assert not tsvd("compress", "warm.npy", "-f", "--psnr", 50, "--json").report["warnings"]


@pytest.mark.parametrize("target", ["--tol=0.01", "--max-error=0.01", "--rank=3", "--ratio=10"])
def test_verify_measures_anew(tsvd, fails, target):
    tsvd("compress", "a.npy", target)
    assert tsvd("verify", "a.npy.tsvd", "a.npy", "--json").report["verified"] == "bound"
    changed = FIELD.copy()
    changed[3, 4, 5] += 5
    np.save("b.npy", changed)
    np.save("c.npy", FIELD[1:])
    assert "allowed" in fails("verify", "a.npy.tsvd", "b.npy")
    assert "made from" in fails("verify", "a.npy.tsvd", "c.npy")


def test_streams(tsvd):
    def pipe(data, *words):
        return subprocess.run(
            [*COMMAND, *words], input=data, capture_output=True, check=True
        ).stdout

    archive = pipe(Path("a.npy").read_bytes(), "compress", "-", "-o", "-")
    assert archive == tsvdcli.compress(FIELD)
    Path("b.npy").write_bytes(pipe(archive, "decompress", "-", "-o", "-"))
    assert relative_error(FIELD, np.load("b.npy")) <= 0.01


def test_a_terminal_gets_a_progress_bar_and_no_binary_data():
    assert on_terminal("compress", "a.npy", "-o", "-", stream="stdout") == (1, "")
    status, shown = on_terminal("compress", "a.npy", stream="stderr")
    assert (status, "━" in shown, "100%" in shown, "checking" in shown) == (0, True, True, True)


def test_the_time_left_follows_the_pace_so_far():
    now = 0
    status = Status("reading", lambda: now)
    assert str(status) == "reading"
    now = 10
    status.advance(0.1)
    status.enter("compressing")
    now = 30
    status.advance(0.3)
    now = 35
    assert str(status) == "compressing, 1:05 left"


def test_a_terminal_gets_warnings_that_break_between_words(monkeypatch):
    monkeypatch.setenv("COLUMNS", "60")
    np.save("warm.npy", 280 + FIELD)
    _, shown = on_terminal("compress", "warm.npy", "--tol", "0.01", "--json", stream="stderr")
    lines = shown[shown.index("tsvd: ") :].splitlines()
    assert max(map(len, lines)) <= 60 < len("".join(lines))
    assert {"deviation,", "variation", "--psnr,"} <= set(" ".join(lines).split())


def test_no_color_is_respected(monkeypatch):
    monkeypatch.setenv("NO_COLOR", "1")
    _, shown = on_terminal("compress", "a.npy", stream="stderr")
    assert "Tubal rank" in shown
    assert not any(code in shown for code in ("\x1b[3", "\x1b[9", ";38;"))


@pytest.mark.parametrize(
    "command", ["compress", "decompress", "info", "verify", "factors", "spectrum"]
)
def test_help_has_groups_and_examples(tsvd, command):
    text = tsvd(command, "--help").out
    assert text.index("Everyday options") < text.index(f"Examples:\n    tsvd {command}")


def test_help_imports_nothing_heavy():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", *COMMAND[1:], "--help"], capture_output=True, text=True
    )
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "click" in imported
    assert not imported & {"numpy", "rich", "h5py"}


def test_version_and_completion(tsvd):
    assert tsvd("--version").out == f"tsvd {tsvdcli.__version__}\n"
    asking = {
        "_TSVD_COMPLETE": "bash_complete",
        "COMP_WORDS": "tsvd compress --to",
        "COMP_CWORD": "2",
    }
    done = subprocess.run(COMMAND, env=os.environ | asking, capture_output=True, text=True)
    assert done.stdout.split() == ["plain,--tol", "plain,--to"]


def test_a_report_survives_an_ascii_stdout(tsvd):
    tsvd("compress", "a.npy")
    environment = os.environ | {"PYTHONIOENCODING": "ascii"}
    done = subprocess.run([*COMMAND, "info", "a.npy.tsvd"], env=environment, capture_output=True)
    assert (done.returncode, b"Tubal rank" in done.stdout) == (0, True)


GOLDEN = ROOT / "tests/golden/v1"


@pytest.mark.parametrize("words", [["decompress", "-o", "-"], ["info", "--json"], ["info"]])
def test_a_closed_pipe_is_no_traceback(words):
    reading, writing = os.pipe()
    os.close(reading)
    environment = {key: value for key, value in os.environ.items() if key != "PYTHONUNBUFFERED"}
    done = subprocess.run(
        [*COMMAND, *words, GOLDEN / "raw.npy.tsvd"],
        stdout=writing,
        stderr=subprocess.PIPE,
        env=environment,
    )
    os.close(writing)
    assert done.returncode == 1
    assert len(done.stderr.splitlines()) <= 1


def test_on_windows_inputs_are_expanded_and_patterns_are_not(tsvd, monkeypatch):
    seen, click_main = {}, commands.tsvd.main

    def main_on_windows(windows_expand_args=True, **settings):
        words = sys.argv[1:]
        return click_main(_expand_args(words) if windows_expand_args else words, **settings)

    monkeypatch.setattr(commands.tsvd, "main", main_on_windows)
    monkeypatch.setattr(commands, "_SHELL_LEAVES_PATTERNS", True)
    monkeypatch.setattr("tsvdcli.cli.running.run_command", lambda _, given: seen.update(given))
    for name in ("a.npy", "b.npy", "c[1].h5", "c1.h5", "stray.png"):
        Path(name).touch()
    tsvd("compress", "*.npy", "c[1].h5", "--include", "*.png")
    assert (seen["inputs"], seen["include"]) == (["a.npy", "b.npy", "c[1].h5"], ("*.png",))
