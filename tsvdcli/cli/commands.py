"""The commands and their help. Nothing heavy is imported until one of them runs."""

from __future__ import annotations

import atexit
import gc
import os
import sys
from typing import Any

import click

from tsvdcli import __version__
from tsvdcli.cli import parameters as p
from tsvdcli.core.errors import OptionError, TsvdError
from tsvdcli.core.streams import prepare_streams
from tsvdcli.reports.wording import printable

_SHELL_LEAVES_PATTERNS = os.name == "nt"


def _examples(*lines: str) -> str:
    return "\b\nExamples:\n" + "\n".join(f"  {line}" for line in lines)


def _as_a_shell_would(name: str) -> list[str]:
    import glob

    name = os.path.expanduser(name)
    return [name] if os.path.lexists(name) else sorted(glob.glob(name, recursive=True)) or [name]


def _expand_paths(arguments: dict[str, Any]) -> None:
    """Windows leaves `*` and `~` to the program. Click would expand patterns like --include too."""
    arguments["inputs"] = [path for name in arguments["inputs"] for path in _as_a_shell_would(name)]
    for key in ("output", "output_dir", "output_dir_mirror", "against", "report"):
        if arguments.get(key):
            arguments[key] = os.path.expanduser(arguments[key])


def _run(command: str, arguments: dict[str, Any]) -> None:
    from tsvdcli.cli.running import run_command
    from tsvdcli.pipeline.files.inputs import STREAM, descriptor

    if _SHELL_LEAVES_PATTERNS:
        _expand_paths(arguments)
    if descriptor(arguments.get("output") or "") == 1:
        arguments["output"] = STREAM
    sys.exit(run_command(command, arguments))


@click.group(
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    epilog=_examples(
        "tsvd compress cube.npy --tol 0.02      writes cube.npy.tsvd",
        "tsvd verify cube.npy.tsvd cube.npy     measures the error anew",
        "tsvd decompress cube.npy.tsvd -o back.npy",
        'eval "$(_TSVD_COMPLETE=bash_source tsvd)"   turns on the Tab key',
    ),
)
@click.version_option(__version__, prog_name="tsvd", message="%(prog)s %(version)s")
def tsvd() -> None:
    """Compress tensors by t-SVD, to an error bound that is measured before the file appears."""


@tsvd.command(
    cls=p.GroupedCommand,
    epilog=_examples(
        "tsvd compress cube.npy --tol 5%",
        "tsvd compress photos/ --psnr 40 --report photos.html",
        "tsvd compress weather.nc --rmse 0.05 --max-error 0.5",
        "tsvd compress weather.nc --rule 'q:per=level' --rule 'rain:keep=0'",
        "tsvd compress faces.npy --layout 2,0+1,3 -o faces.npz",
        "tsvd compress runs/*.npy --output-dir out --jobs 2 --json",
    ),
)
@click.argument("inputs", metavar="INPUT...", nargs=-1, required=True, type=p.PATH)
@p.output("A .tsvd file, plain factors in .npz or .h5, or a folder.  [default: INPUT.tsvd]")
@p.together(p.targets, p.effort, p.report, p.as_json, p.force, p.verbose, p.quiet, p.strict)
@p.batch_outputs("tsvd, or plain factors as npz or h5.  [default: tsvd]")
@p.together(p.choices, p.raw, p.jobs, p.scheduler, p.threads, p.memory, p.layout, p.method)
def compress(**arguments: Any) -> None:
    """Compress arrays, files of arrays, or folders of images.

    INPUT is .npy, .npz, HDF5, netCDF, .mat, TIFF, Zarr, ENVI, NIfTI, raw binary, an image, a
    folder, or - for stdin. FILE:/NAME is one array of a file. No input is changed or removed.
    """
    _run("compress", arguments)


@tsvd.command(
    cls=p.GroupedCommand,
    epilog=_examples(
        "tsvd decompress cube.npy.tsvd",
        "tsvd decompress photos.tsvd -o restored/ --include 'day3/*'",
        "tsvd decompress cube.npy.tsvd --slice '0:10,:,5' -o part.npy",
        "tsvd decompress out/*.tsvd --output-dir back --to npy --jobs 2",
    ),
)
@click.argument("inputs", metavar="FILE...", nargs=-1, required=True, type=p.PATH)
@p.output("A file, whose suffix picks its format, or a folder.  [default: FILE without .tsvd]")
@p.together(p.region, p.keep_going, p.report, p.as_json, p.force, p.quiet, p.strict, p.choices)
@p.batch_outputs("npy, npz, h5, mat, tif, png, raw, zarr or nc.  [default: the original's]")
@p.together(p.jobs, p.scheduler, p.threads, p.memory)
def decompress(**arguments: Any) -> None:
    """Restore what was compressed, or a part of it.

    The output has the original's format unless it ends in .npy, .npz, .h5, .mat, .tif, .png,
    .raw, .zarr or .nc.
    """
    _run("decompress", arguments)


@tsvd.command(
    cls=p.GroupedCommand, epilog=_examples("tsvd info cube.npy.tsvd", "tsvd info *.tsvd --json")
)
@click.argument("inputs", metavar="FILE...", nargs=-1, required=True, type=p.PATH)
@p.together(p.report, p.as_json, p.force, p.quiet, p.strict)
def info(**arguments: Any) -> None:
    """Show what an archive holds, and how it was made."""
    _run("info", arguments)


@tsvd.command(
    "list",
    cls=p.GroupedCommand,
    epilog=_examples("tsvd list photos.tsvd", "tsvd list https://example.org/photos.tsvd --json"),
)
@click.argument("inputs", metavar="FILE...", nargs=-1, required=True, type=p.PATH)
@p.together(p.rows_as_json, p.patterns)
def list_contents(**arguments: Any) -> None:
    """List the files in an archive, or else its arrays."""
    _run("list", arguments | {"force": False, "quiet": False})


@tsvd.command(
    cls=p.GroupedCommand,
    epilog=_examples("tsvd append run.npy.tsvd today.npy", "tsvd append photos.tsvd photos/"),
)
@click.argument("inputs", metavar="ARCHIVE INPUT...", nargs=-1, required=True, type=p.PATH)
@p.together(p.report, p.as_json, p.force, p.quiet, p.strict, p.choices, p.raw, p.threads, p.memory)
def append(**arguments: Any) -> None:
    """Add frames, or a folder's new files, to an archive.

    An archive of one array grows along its first axis. What is new meets the archive's target by
    itself, and what is stored is not coded again. Files that it has already are checked, and
    passed over.
    """
    if len(arguments["inputs"]) < 2:
        raise click.UsageError("give the archive, and then what to add to it")
    _run("append", arguments)


@tsvd.command(
    cls=p.GroupedCommand,
    epilog=_examples(
        "tsvd verify cube.npy.tsvd",
        "tsvd verify photos.tsvd photos/ --report check.html",
        "tsvd verify cube.npy.tsvd cube.npy && rm cube.npy",
        "tsvd verify out/*.tsvd --against runs --jobs 2",
    ),
)
@click.argument("inputs", metavar="FILE... [ORIGINAL]", nargs=-1, required=True, type=p.PATH)
@p.together(p.report, p.as_json, p.force, p.quiet, p.strict, p.choices, p.raw)
@p.together(p.against, p.jobs, p.threads, p.memory)
def verify(**arguments: Any) -> None:
    """Check archives, by themselves or against their originals.

    Name one archive and its original, or several archives and --against. Several originals after
    one archive are the files of a --stack. The status is 1 if an archive is damaged or its bound
    is broken.
    """
    _run("verify", arguments)


@tsvd.command(
    cls=p.GroupedCommand,
    epilog=_examples(
        "tsvd factors cube.npy.tsvd --reported -o factors.mat",
        "tsvd factors cube.npy.tsvd --stored -o factors.npz",
        "tsvd factors cube.npy.tsvd --rank 10 -o factors.h5",
        "tsvd factors out/*.tsvd --tol 0.05 --output-dir factors",
    ),
)
@click.argument("inputs", metavar="FILE...", nargs=-1, required=True, type=p.PATH)
@p.output("A .npz, .h5 or .mat file.")
@p.together(p.export, p.report, p.as_json, p.force, p.quiet, p.strict, p.dataset)
@p.batch_outputs("npz, h5 or mat.  [default: npz]")
@p.together(p.jobs, p.threads, p.memory, p.tensor)
def factors(**arguments: Any) -> None:
    """Write an archive's t-SVD factors for NumPy or MATLAB."""
    _run("factors", arguments)


@tsvd.command(
    cls=p.GroupedCommand,
    epilog=_examples("tsvd spectrum cube.npy", "tsvd spectrum photos/ --tol 0.1 --tol 0.05 --json"),
)
@click.argument("file", metavar="INPUT", type=p.PATH)
@p.together(
    p.tolerances, p.effort, p.report, p.as_json, p.force, p.quiet, p.strict, p.choices, p.raw
)
@p.together(p.threads, p.memory, p.layout)
def spectrum(file: str, **arguments: Any) -> None:
    """Show the rank and estimated size at a range of tolerances."""
    _run("spectrum", arguments | {"inputs": [file]})


@tsvd.command(
    cls=p.GroupedCommand,
    epilog=_examples(
        "tsvd complete cloudy.nc -o clear.nc --report clear.html",
        "tsvd complete sensors.npy --missing -999 -o filled.npy",
    ),
)
@click.argument("inputs", metavar="INPUT...", nargs=-1, required=True, type=p.PATH)
@p.output("A file or folder in the input's format, unless its suffix names another.")
@p.together(p.filling, p.report, p.as_json, p.force, p.quiet, p.strict, p.choices, p.raw)
@p.batch_outputs("npy, npz, h5, mat, tif, png, raw, zarr or nc.  [default: the input's]")
@p.together(p.jobs, p.threads, p.memory)
def complete(**arguments: Any) -> None:
    """Fill the gaps of an array, and estimate the error.

    INPUT is anything that `compress` takes. Known values stay as they are, bit for bit. A place
    that has no value in any frame, such as land in a map of the sea, stays a gap.
    """
    _run("complete", arguments)


def _fail(message: str, status: int) -> None:
    click.echo(f"tsvd: {printable(message)}", err=True)
    sys.exit(status)


def main() -> None:
    # Our own threads drive BLAS, so its pool would only cost time to start.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    atexit.register(gc.freeze)  # spares the exit a search for garbage
    prepare_streams()
    try:
        sys.exit(tsvd.main(prog_name="tsvd", standalone_mode=False, windows_expand_args=False))
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        sys.exit(2)
    except click.UsageError as error:
        command = error.ctx.command_path if error.ctx else "tsvd"
        _fail(f"{' '.join(error.format_message().split())} (see `{command} --help`)", 2)
    except TsvdError as error:
        _fail(str(error), 2 if isinstance(error, OptionError) else 1)
    except OSError as error:  # such as --help into a full disk
        _fail(f"{error.strerror}; check the paths, and where the output goes", 1)
    except click.Abort:
        _fail("interrupted; no partial output is left", 130)
