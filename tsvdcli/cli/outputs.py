"""Which output each input of a command goes to."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path

from tsvdcli.errors import OptionError, OutputError, TsvdError
from tsvdcli.pipeline.files import STREAM

_FILE_SUFFIXES = (".tsvd", ".npz", ".h5", ".hdf5", ".npy")


def _names_folder(output: str | None, inputs: Sequence[str]) -> bool:
    if output is None:
        return False
    is_folder = output.endswith(("/", os.sep)) or (output != STREAM and os.path.isdir(output))
    if len(inputs) > 1 and not is_folder:
        if output == STREAM or output.lower().endswith(_FILE_SUFFIXES) or os.path.exists(output):
            raise OptionError(f"{len(inputs)} inputs cannot all go to {output}; give -o FOLDER/")
        return True
    return is_folder


def _placed(name: str, source: str, folder: str | None) -> str:
    return os.path.join(os.path.dirname(source) if folder is None else folder, name)


def archive_names(inputs: Sequence[str], output: str | None) -> tuple[list[str], str | None]:
    """The archive of each input, and the folder that is to hold them, if any."""
    if output is not None and not _names_folder(output, inputs):
        if (suffix := Path(output).suffix.lower()) in (
            ".npy",
            ".nc",
            ".mat",
            ".tif",
            ".tiff",
            ".zarr",
        ):
            raise OptionError(
                f"compress writes .tsvd, or plain factors as .npz or .h5, not {suffix}"
            )
        return [output], None
    names = []
    for name in inputs:
        if name == STREAM:
            names.append(STREAM if output is None else os.path.join(output, "stdin.tsvd"))
            continue
        source = os.path.abspath(name) if Path(name).name in ("", "..") else str(Path(name))
        names.append(_placed(os.path.basename(source) + ".tsvd", source, output))
    return names, output


def stack_name(folder: str) -> str:
    """Files that were named one by one go beside their folder, unless that is the current one."""
    whole = Path(os.path.abspath(folder))
    return f"{whole.name or 'stack'}.tsvd" if Path.cwd().is_relative_to(whole) else f"{folder}.tsvd"


def restored_names(
    inputs: Sequence[str], output: str | None, is_part: bool
) -> tuple[list[str], str | None]:
    """What each archive is restored as, and the folder that is to hold them, if any."""
    from tsvdcli.archive.opening import open_archive
    from tsvdcli.formats.table import FORMATS
    from tsvdcli.pipeline.commands.destination import default_name

    if (output is not None and not _names_folder(output, inputs)) or list(inputs) == [STREAM]:
        return [output or STREAM], None
    names = []
    for name in inputs:
        try:
            with open_archive(Path(name)) as archive:
                manifest = archive.manifest
        except TsvdError:  # its own job will say what is wrong
            names.append("")
            continue
        own_folder = FORMATS[manifest.format].is_folder or (output or "").rstrip("/").endswith(
            ".zarr"
        )
        if (
            output
            and len(inputs) == 1
            and own_folder
            and not is_part
            and Path(output).resolve() != Path.cwd()
        ):
            return [output], None
        names.append(_placed(default_name(name, manifest, is_part), name, output))
    return names, output


def check_distinct(inputs: Sequence[str], outputs: Sequence[str], report: str | None) -> None:
    """No output may be claimed twice, or be another job's input."""
    sources = {os.path.realpath(name): name for name in inputs}
    claimed: dict[str, str] = {}
    for source, output in [*zip(inputs, outputs, strict=True), ("--report", report)]:
        if not output or output == STREAM:
            continue
        place = os.path.realpath(output)
        if place in claimed:
            raise OptionError(
                f"{claimed[place]} and {source} would both go to {output}; "
                "rename one, or run them apart"
            )
        if sources.get(place, source) != source:
            raise OptionError(f"{source} would go to {output}, which is an input; choose another")
        claimed[place] = source


def make_folder(name: str) -> None:
    try:
        os.makedirs(name, exist_ok=True)
    except OSError as error:
        raise OutputError(
            f"cannot create {name}: {error.strerror}; choose another with -o"
        ) from error
