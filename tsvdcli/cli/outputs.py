"""Which output each input of a command goes to."""

from __future__ import annotations

import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import click

from tsvdcli.archive.location import is_url, name_in_url, path_in_url
from tsvdcli.core.errors import OptionError, OutputError, TsvdError
from tsvdcli.formats.registry import BY_SUFFIX, FORMATS
from tsvdcli.pipeline.files.inputs import STREAM, descriptor, is_special, peek_archive

if TYPE_CHECKING:
    from tsvdcli.archive.manifest import Manifest

_PLAIN_SUFFIXES = (".npz", ".h5", ".hdf5")
_FILE_SUFFIXES = (".tsvd", *_PLAIN_SUFFIXES, ".npy", ".mat")
_NOT_ARCHIVES = (".npy", ".nc", ".mat", ".tif", ".tiff", ".zarr")


def _names_folder(output: str, inputs: Sequence[str]) -> bool:
    is_folder = output.endswith(("/", os.sep)) or (output != STREAM and os.path.isdir(output))
    if len(inputs) > 1 and not is_folder:
        if output == STREAM or output.lower().endswith(_FILE_SUFFIXES) or os.path.exists(output):
            raise OptionError(f"{len(inputs)} inputs cannot all go to {output}; give --output-dir")
        return True
    return is_folder


def _checked_suffix(command: str, to: str) -> str:
    suffix = "." + to.lower().lstrip(".")
    known = {"compress": [".tsvd", *_PLAIN_SUFFIXES], "factors": [*_PLAIN_SUFFIXES, ".mat"]}.get(
        command
    )
    known = known or [*BY_SUFFIX, *(end for one in FORMATS.values() for end in one.own_endings)]
    if suffix not in known:
        choices = ", ".join(name[1:] for name in dict.fromkeys(known))
        raise OptionError(f"{command} cannot write --to {to}; choose from: {choices}")
    return suffix


@dataclass(frozen=True)
class OutputPlace:
    """Where outputs go: into one `file`, into a `folder`, or else each beside its input.

    `to` is the suffix from --to. `may_be_output` says that -o named the folder for a single input.
    If that input is a folder too, the named folder is the output, and does not merely hold it.
    If the folder `mirrors` the inputs, each output lies under its input's folders in it.
    """

    file: str | None = None
    folder: str | None = None
    to: str = ""
    may_be_output: bool = False
    mirrors: bool = False

    @classmethod
    def of(
        cls,
        command: str,
        inputs: Sequence[str],
        output: str | None,
        folder: str | None,
        to: str | None,
        mirror: str | None = None,
    ) -> OutputPlace:
        """From -o, --output-dir, --to and --output-dir-mirror."""
        if mirror is not None:
            if output is not None or folder is not None:
                raise OptionError("--output-dir-mirror says where the outputs go; give it alone")
            return replace(cls.of(command, inputs, None, mirror, to), mirrors=True)
        if output is not None and folder is not None:
            raise OptionError("-o and --output-dir both say where the output goes; give one")
        if "" in (output, folder):
            raise OptionError("the name of the output is empty; give one")
        if command == "factors" and not (output or folder or to):
            raise OptionError("say where the factors go: give -o FILE.npz, --output-dir or --to")
        if command == "complete" and not (output or folder):
            raise OptionError("say where the completed data goes: give -o or --output-dir")
        suffix = "" if to is None else _checked_suffix(command, to)
        if output is None or _names_folder(output, inputs):
            return cls(None, output or folder, suffix, output is not None and len(inputs) == 1)
        if not (is_special(output) or output.lower().endswith(suffix)):
            raise OptionError(f"-o {output} does not end in {suffix}; rename it, or drop --to")
        is_bare = command == "factors" and is_special(output) and not Path(output).suffix
        return cls(output, None, suffix or ".npz" * is_bare)

    def _place(self, name: str, source: str) -> str:
        """`name` is the output's own, without a folder."""
        if self.folder is not None:
            return os.path.join(self.folder, *(_folders_of(source) if self.mirrors else ()), name)
        if is_url(source):
            return name
        if source == STREAM or descriptor(source) == 0:
            return STREAM
        if descriptor(source) is not None:
            raise OptionError(f"no output can lie beside {source}; give -o or --output-dir")
        return os.path.join(os.path.dirname(source), name)

    def archive_of(self, source: str) -> str:
        """`a.npy` becomes `a.npy.tsvd`, or `a.npy.npz` under --to npz."""
        if self.file and (suffix := Path(self.file).suffix.lower()) in _NOT_ARCHIVES:
            raise OptionError(
                f"compress writes .tsvd, or plain factors as .npz or .h5, not {suffix}"
            )
        path = os.path.abspath(source) if Path(source).name in ("", "..") else str(Path(source))
        name = _own_name(path) + (self.to or ".tsvd")
        return self.file or self._place(name, source if self.mirrors or is_url(source) else path)

    def stack_of(self, folder: str) -> str:
        """Files that were named one by one go beside their folder, or into the current one."""
        whole = Path(os.path.abspath(folder))
        is_here = Path.cwd().is_relative_to(whole)
        return self.archive_of(whole.name or "stack" if is_here else folder)

    def factors_of(self, archive: str) -> str:
        """`a.npy.tsvd` becomes `a.npy.npz`."""
        return self.file or self._place(
            Path(_own_name(archive)).stem + (self.to or ".npz"), archive
        )

    def completed_of(self, source: str) -> str:
        """The output of `complete` has its input's name, unless -o gives one."""
        if self.folder and self.may_be_output and os.path.isdir(source):
            return self.folder
        name = Path(_own_name(os.path.abspath(source) if source != STREAM else source))
        return self.file or self._place(name.stem + (self.to or name.suffix), source)

    def restored_of(self, archive: str, is_part: bool) -> str:
        """Empty if the archive cannot be read, which its own job will report."""
        from tsvdcli.pipeline.commands.destination import default_name

        if self.file or self._place("", archive) == STREAM:
            return self.file or STREAM
        if not (manifest := manifest_of(archive)):
            return ""
        if self.folder and self.may_be_output and not (is_part or self.to):
            is_store = self.folder.rstrip("/").endswith(".zarr")
            is_here = Path(self.folder).resolve() == Path.cwd() and archive != STREAM
            if (FORMATS[manifest.format].is_folder or is_store) and not is_here:
                return self.folder
        own = _own_name(archive) + ".tsvd" * (descriptor(archive) is not None)
        name = default_name(own, manifest, is_part)
        if self.to:
            name = name.removesuffix(".npy" if is_part else manifest.suffix)
            name += ".restored" * (name + self.to == own and not self.folder) + self.to
        return self._place(name, archive)


def _own_name(source: str) -> str:
    if is_url(source):
        return name_in_url(source) or "archive"
    return "stdin" if source == STREAM else os.path.basename(source)


def _folders_of(source: str) -> list[str]:
    """Those that lead to an input, as --output-dir-mirror keeps them. A root is left off."""
    if is_url(source):
        parts = path_in_url(source).split("/")[1:-1]
    elif source == STREAM or descriptor(source) is not None:
        parts = []
    else:
        parent = Path(os.path.normpath(source)).parent
        parts = list(parent.parts[bool(parent.anchor) :])
    if ".." in parts:
        raise OptionError(
            f"--output-dir-mirror cannot keep the .. in {source}; "
            "run it from a folder above, or give whole paths"
        )
    return parts


def manifest_of(name: str) -> Manifest | None:
    """None for anything but a readable archive. A pipe is kept for the job that reads it."""
    from tsvdcli.archive.opening import open_archive

    try:
        with open_archive(peek_archive(name)) as archive:
            return archive.manifest
    except TsvdError:
        return None


def original_in(folder: str, archive: str) -> str:
    """For --against: the original in that folder, or under the archive's own folders there.

    So it finds what --output-dir-mirror has mirrored. The most folders in common decide.
    """
    manifest, above = manifest_of(archive), Path(os.path.abspath(archive)).parent.parts[1:]
    folders = path_in_url(archive).split("/")[1:-1] if is_url(archive) else above
    places = [os.path.join(folder, *folders[k:]) for k in range(len(folders) + 1)]
    originals = [_original_at(place, archive, manifest) for place in places]
    return next(filter(os.path.lexists, originals), originals[-1])


def _original_at(folder: str, archive: str, manifest: Manifest | None) -> str:
    """The archive's name without .tsvd, or else the name that it restores to."""
    from tsvdcli.pipeline.commands.destination import default_name

    named = os.path.join(folder, Path(_own_name(archive)).stem)
    if not manifest or (os.path.lexists(named) and named.endswith(manifest.suffix)):
        return named
    restored = os.path.join(folder, default_name(Path(named).name + ".tsvd", manifest, False))
    return named if os.path.lexists(named) and not os.path.lexists(restored) else restored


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
                "rename one, run them apart, or keep their folders with --output-dir-mirror"
            )
        if sources.get(place, source) != source:
            raise OptionError(f"{source} would go to {output}, which is an input; choose another")
        claimed[place] = source


def _remove_if_empty(folders: Sequence[Path]) -> None:
    for folder in folders:
        with suppress(OSError):
            folder.rmdir()


def make_folder(name: str) -> None:
    """What is new and still empty when the command ends goes, or Make would take it for done."""
    new = [path for path in (Path(name), *Path(name).parents) if not os.path.lexists(path)]
    click.get_current_context().call_on_close(partial(_remove_if_empty, new))
    try:
        os.makedirs(name, exist_ok=True)
    except OSError as error:
        raise OutputError(
            f"cannot create {name}: {error.strerror}; choose another folder"
        ) from error
