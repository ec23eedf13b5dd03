"""Zarr stores on disk, of format 2 or 3: one array, or a group of them.

Everything but the chunks of the compressed arrays is kept exactly.
"""

from __future__ import annotations

import base64
import json
import warnings
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from tsvdcli.arrays import Array, Region, is_numeric
from tsvdcli.errors import MissingExtraError, require
from tsvdcli.formats.legacy.conventions import fill_marks, names_kept_exactly, valid_range
from tsvdcli.formats.protocol import (
    NO_TENSOR,
    ONLY_CHOSEN,
    Contents,
    Selection,
    Source,
    Variable,
    fill_values,
    is_tensor,
)
from tsvdcli.formats.tree import Tree, restore_files, restore_links

METADATA = ("zarr.json", ".zarray", ".zgroup", ".zattrs", ".zmetadata")
_ROOT_ARRAY = "data"
# Any other codec may be lossy or, like pickle, may run what it is given.
_LOSSLESS_CODECS = {
    "bytes", "transpose", "sharding_indexed", "crc32c", "crc32", "adler32", "fletcher32",
    "blosc", "zstd", "gzip", "zlib", "lz4", "bz2", "lzma", "shuffle",
}  # fmt: skip


def _zarr() -> Any:
    try:
        import zarr
    except ImportError:
        raise MissingExtraError("a Zarr store", "zarr") from None
    return zarr


def _codec_names(codecs: list[Any]) -> set[str]:
    names = set()
    for codec in filter(None, codecs):
        names.add(str(codec.get("name") or codec.get("id")).removeprefix("numcodecs."))
        inner = codec.get("configuration", {})
        names |= _codec_names([*inner.get("codecs", ()), *inner.get("index_codecs", ())])
    return names


def _is_plain_array(folder: Path) -> bool:
    """Whether the folder is an array that gives back what is written to it."""
    found = [json.loads((folder / n).read_bytes()) for n in METADATA[:2] if (folder / n).is_file()]
    return (
        len(found) == 1
        and "shape" in found[0]
        and _codec_names(
            [
                *found[0].get("codecs", ()),
                found[0].get("compressor"),
                *(found[0].get("filters") or ()),
            ]
        )
        <= _LOSSLESS_CODECS
    )


@dataclass(frozen=True)
class _ArrayReader:
    folder: Path

    def __call__(self, region: Region) -> Array:
        return np.asarray(_zarr().open_array(self.folder, mode="r")[region])


def _fills(array: Any) -> tuple[float, ...]:
    marks = fill_marks(array.attrs)
    # xarray writes a float as the Base64 of its eight bytes.
    marks = [
        np.frombuffer(base64.b64decode(m), "<f8")
        if isinstance(m, str) and len(m) == 12 and m[-1] == "="
        else m
        for m in marks
    ]
    if array.fill_value or "_ARRAY_DIMENSIONS" in array.attrs:
        marks.append(array.fill_value)
    return fill_values(array.dtype, marks)


def read(path: Path, selection: Selection) -> Source:
    zarr, tree = _zarr(), Tree.scan(path, Selection())
    paths = [PurePosixPath(name) for name in tree.files]
    folders = [str(file.parent) for file in paths if file.name in METADATA[:2]]
    arrays = {f: zarr.open_array(path / f, mode="r") for f in folders if _is_plain_array(path / f)}
    names = {_ROOT_ARRAY if f == "." else f: f for f, a in arrays.items() if is_numeric(a.dtype)}
    spared = names_kept_exactly({folder: array.attrs for folder, array in arrays.items()})
    source = Source("zarr", [], warnings=tree.warnings(), size=tree.size)
    chosen = []
    for name in selection.pick(list(names)):
        array = arrays[names[name]]
        tensor = is_tensor(array.shape, array.dtype) and names[name] not in spared
        wanted = tensor or bool(selection.dataset) or names[name] == "."
        if wanted or selection.is_partial:
            reader = _ArrayReader(path / names[name])
            source.variables.append(
                Variable(
                    name,
                    array.shape,
                    array.dtype,
                    reader,
                    _fills(array),
                    not wanted,
                    valid=valid_range(array.attrs),
                )
            )
            chosen.append(names[name])

    def is_kept(file: PurePosixPath) -> bool:
        owner = next((str(parent) for parent in file.parents if str(parent) in chosen), None)
        if owner is not None:
            key = str(file.relative_to(owner)).removeprefix("c")
            return bool(key.strip("0123456789./"))
        leads_to_one = any(PurePosixPath(folder).is_relative_to(file.parent) for folder in chosen)
        return not selection.is_partial or (leads_to_one and file.name in METADATA)

    source.structure, kept = tree.keep([str(file) for file in paths if is_kept(file)])
    source.structure |= {"arrays": chosen, "partial": selection.is_partial}
    source.attachments = [kept]
    source.warnings += [ONLY_CHOSEN] * selection.is_partial + [NO_TENSOR] * (not chosen)
    return source


def write(path: Path, contents: Contents) -> None:
    zarr, structure = _zarr(), contents.structure
    path.mkdir()
    if structure is not None:
        restore_files(path, structure, contents.attachments[0], Selection())
    for index, array in enumerate(contents.arrays):
        if structure is not None:
            folder = path / structure["arrays"][index]
            inside = folder.resolve().is_relative_to(path.resolve())
            require(inside and _is_plain_array(folder), "an array's metadata is not valid")
            target = zarr.open_array(folder, mode="r+")
            require(target.shape == array.shape, "an array does not match its metadata")
        else:
            name = array.name if len(contents.arrays) > 1 else None
            dtype = array.dtype.newbyteorder("=")
            target = zarr.create_array(path, name=name, shape=array.shape, dtype=dtype)
            if array.fills:
                target.attrs["missing_value"] = list(array.fills)
        for region, block in array.blocks():
            target[region] = block
    if structure is not None:
        if structure["partial"] and structure["arrays"] != ["."]:
            with warnings.catch_warnings(action="ignore"):  # the old list names absent arrays
                zarr.consolidate_metadata(path)
        restore_links(path, structure, Selection())
