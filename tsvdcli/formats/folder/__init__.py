"""A folder. Its files are inputs of their own, whose arrays are stacked where they are alike."""

from __future__ import annotations

from pathlib import Path

from tsvdcli.core.selection import Selection
from tsvdcli.core.variable import Variable
from tsvdcli.formats.folder.frames import DataFile, Opening, inspect
from tsvdcli.formats.folder.grids import on_grids
from tsvdcli.formats.folder.grouping import Group
from tsvdcli.formats.folder.reading import read
from tsvdcli.formats.folder.record import Record
from tsvdcli.formats.folder.writing import write
from tsvdcli.formats.protocol import Contents, Structure
from tsvdcli.formats.registry import detect
from tsvdcli.formats.storage.tree import restore_files

__all__ = ["counts", "on_grids", "outline", "paths", "read", "write"]


def counts(structure: Structure) -> dict[str, int]:
    return Record(structure).counts


def paths(structure: Structure) -> list[str]:
    return Record(structure).former_paths


def outline(path: Path, contents: Contents) -> list[Variable]:
    """The arrays that the images and .npy files among the kept files would have made.

    Other files stay shut, as they come from an archive and might refer to files outside it.
    """
    structure, members = contents.structure or {}, []
    if "kept" not in structure:
        return []
    path.mkdir()
    restore_files(path, structure, contents.attachments[0], Selection())
    for name, numbers in structure["kept"].items():
        files = [structure["files"][number][0] for number in numbers]
        if not all(detect(path / file) in ("npy", "image", "tiff") for file in files):
            continue
        found = [inspect(path, Opening(file), Selection()) for file in files]
        frames = [frame for file in found if isinstance(file, DataFile) for frame in file.frames]
        if len(frames) == len(files):
            array = Group(frames).variable(path)
            members.append(Variable(name, array.shape, array.dtype, array.reader, dims=array.dims))
    return members
