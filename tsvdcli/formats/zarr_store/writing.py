"""A Zarr store from an archive: the original, or a new one."""

from __future__ import annotations

import asyncio
import json
import posixpath
import shutil
import tempfile
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from tsvdcli.core.arrays import Array, Region
from tsvdcli.core.errors import require
from tsvdcli.core.selection import Selection
from tsvdcli.core.variable import Variable
from tsvdcli.formats.protocol import Contents
from tsvdcli.formats.storage.chunk_grid import Runs, written_parts
from tsvdcli.formats.storage.tree import restore_files, restore_links
from tsvdcli.formats.zarr_store.metadata import Node, import_zarr, load_json
from tsvdcli.formats.zarr_store.reading import ROOT_ARRAY, load_nodes, read_values


def _store(target: Any, blocks: Iterable[tuple[Region, Array]], **settings: bool) -> None:
    """On a loop of our own, whose end waits for every writer.

    On zarr's shared loop, the other chunks would go on being written after an error or a signal.
    """
    array = import_zarr().AsyncArray(target.metadata, target.store_path, settings or None)
    with asyncio.Runner() as runner:
        for region, block in blocks:
            runner.run(array.setitem(region, block))


def _write_chunks(
    root: Path, folder: str, array: Variable, runs: Runs | None, keeps_blanks: bool
) -> None:
    inside = (root / folder).resolve().is_relative_to(root.resolve())
    require(inside, "a path leads outside the store")
    node = Node.load(root / folder, "r+")
    require(not node.storage_reason, "an array's metadata is not valid")
    target = node.array
    same_type = target.dtype.str[1:].replace("u", "i") == array.dtype.str[1:].replace("u", "i")
    require(same_type and target.shape == array.shape, "an array does not match its metadata")
    # By default zarr drops a chunk that holds only the fill value, as it still may inside a shard.
    writes_blanks = not target.shards and (keeps_blanks or target.fill_value is None)
    parts = written_parts(array.blocks(), array.shape, node.chunk_shape, runs)
    blocks = ((at, b.view(target.dtype.newbyteorder(b.dtype.byteorder))) for at, b in parts)
    _store(target, blocks, write_empty_chunks=writes_blanks)


def _forget_absent_nodes(file: Path) -> None:
    """Consolidated metadata lists what was not chosen as well."""
    fields = load_json(file)
    is_newer = file.name == "zarr.json"
    holder = fields.get("consolidated_metadata") if is_newer else fields
    if holder and holder.get("metadata"):
        holder["metadata"] = {
            key: node for key, node in holder["metadata"].items() if (file.parent / key).exists()
        }
        file.write_text(json.dumps(fields, indent=2))


def _restore_kept(path: Path, contents: Contents) -> tuple[dict[str, Node], list[str]]:
    """Returns the chosen arrays by folder, and the folders of those that are not chosen."""
    structure, selection = contents.structure or {}, contents.selection
    path.mkdir()
    restore_files(path, structure, contents.attachments[0], Selection())
    files = [name for name, *_ in structure["files"]]
    arrays = {folder: node for folder, node in load_nodes(path, files).items() if node.is_array}
    names = selection.pick([folder or ROOT_ARRAY for folder in arrays])
    unwanted = [folder for folder in arrays if folder and folder not in names]
    for folder in unwanted:
        shutil.rmtree(path / folder, ignore_errors=True)
        del arrays[folder]
    for file in files if structure["partial"] or unwanted else ():
        if posixpath.basename(file) in (".zmetadata", "zarr.json"):
            _forget_absent_nodes(path / file)
    return arrays, unwanted


def _make_root(path: Path, folder: str) -> None:
    """Replace the store by one of its arrays."""
    with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
        (path.rename(Path(scratch, "store")) / folder).rename(path)


def _restore_chosen_links(path: Path, contents: Contents, chosen: Iterable[str]) -> bool:
    """Those inside the chosen arrays, and the chosen ones beside them that lead somewhere.

    Returns whether there are any of the second kind.
    """
    links, selection = (contents.structure or {})["links"], contents.selection
    inside = [name for name in links if name.startswith(tuple(f"{array}/" for array in chosen))]
    beside = [
        name
        for name in links
        if name not in inside and selection.admits(name) and not selection.dataset
        if (path / name).parent.is_dir()
    ]
    restore_links(path, {"links": {name: links[name] for name in inside + beside}}, Selection())
    for name in beside:
        if not (path / name).exists():
            (path / name).unlink()
    return any((path / name).exists() for name in beside)


def _write_new(path: Path, contents: Contents) -> None:
    zarr = import_zarr()
    path.mkdir()
    for array in contents.arrays:
        name = array.name if len(contents.arrays) > 1 else None
        dtype = array.dtype.newbyteorder("=")
        target = zarr.create_array(path, name=name, shape=array.shape, dtype=dtype)
        if array.fills:
            target.attrs["missing_value"] = list(array.fills)
        for key, number in array.attributes.items():
            target.attrs[key] = float(np.ravel(number)[0])
        _store(target, array.blocks())


def write(path: Path, contents: Contents) -> None:
    structure = contents.structure
    if structure is None:
        return _write_new(path, contents)
    chosen, unwanted = _restore_kept(path, contents)
    runs = structure.get("chunks", [None] * len(contents.arrays))
    for folder, array, written in zip(structure["arrays"], contents.arrays, runs, strict=True):
        if folder not in unwanted:
            _write_chunks(path, folder, array, written, "chunks" in structure)  # format 1 lacks it
    if not contents.selection.is_partial:
        restore_links(path, structure, Selection())
    elif not _restore_chosen_links(path, contents, chosen) and len(chosen) == 1:
        _make_root(path, *chosen)


def _read_member(array: Any, region: Region) -> Array:
    values = read_values(array, region)
    return values.astype(object) if values.dtype.kind == "T" else values


def outline(path: Path, contents: Contents) -> list[Variable]:
    return [
        Variable(
            folder or ROOT_ARRAY,
            node.array.shape,
            np.dtype(object) if node.array.dtype.kind == "T" else node.array.dtype,
            partial(_read_member, node.array),
            attributes={k: v for k, v in node.attributes.items() if k != "_ARRAY_DIMENSIONS"},
            dims=node.dims if all(node.dims) else (),
        )
        for folder, node in _restore_kept(path, contents)[0].items()
        if node.array is not None
    ]
