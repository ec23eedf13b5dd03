"""A Zarr store as zarr shows it. All but the chunks of its arrays is compared byte for byte."""

from __future__ import annotations

import os
import posixpath
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from tsvdcli.analysis.attributes import enclosing_groups
from tsvdcli.core.arrays import Array, Region
from tsvdcli.core.variable import Variable
from tsvdcli.formats.protocol import UNNAMED, Item, Request, View
from tsvdcli.formats.storage.chunk_grid import is_mostly_unwritten
from tsvdcli.formats.views.items import (
    BYTES,
    array_item,
    file_digest,
    named_attributes,
    regions_to_read,
)
from tsvdcli.formats.zarr_store import METADATA, Node, is_part_of_store


def _paths(root: Path, folder: str = "") -> Iterator[tuple[str, str | None]]:
    """Each file, and each link with its target. Links to data are followed, as zarr does."""
    for entry in os.scandir(root / folder):
        name = posixpath.join(folder, entry.name)
        if entry.is_symlink() and not is_part_of_store(root, name):
            yield name, os.readlink(entry.path)
        elif entry.is_dir():
            yield from _paths(root, name)
        else:
            yield name, None


def _read(array: Any, region: Region) -> Array:
    values = np.asarray(array[region])
    return values.astype(object) if values.dtype.kind == "T" else values


def _array_item(node: Node, is_listed: bool, chunks: int) -> Item | None:
    """None if its files are better compared as they are."""
    array = node.array
    if not is_listed and (
        node.storage_reason or is_mostly_unwritten(array.shape, node.chunk_shape, chunks)
    ):
        return None
    viewed = Variable(array.name, array.shape, array.dtype, partial(_read, array))
    regions = None if is_listed else regions_to_read(array.shape, array.dtype, node.chunk_shape)
    with suppress(RuntimeError, ValueError):  # a broken chunk comes back as it was
        return array_item(viewed, is_listed, named_attributes(array.attrs), regions=regions)
    return None


def view(path: Path, request: Request) -> View:
    paths = dict(_paths(path))
    marked = (posixpath.dirname(n) for n in paths if posixpath.basename(n) in METADATA[:3])
    nodes = {folder: Node.load(path / folder) for folder in dict.fromkeys(marked)}
    chunks = defaultdict(list)
    for name in (name for name, link in paths.items() if link is None):
        owner = next((folder for folder in enclosing_groups(name) if folder in nodes), "")
        node = nodes.get(owner)
        key = name[len(owner) :].lstrip("/")
        if node and node.array is not None and node.chunk_index(key) is not None:
            chunks[owner].append(name)
    found, listed = {}, {array.name for array in request.arrays}
    for folder, node in nodes.items():
        name = folder or UNNAMED * node.is_array
        if request.skips(name):
            found[name] = Item(can_be_chosen=node.is_array)
        elif node.array is not None and (
            item := _array_item(node, name in listed, len(chunks[folder]))
        ):
            found[name] = item
            for chunk in chunks[folder]:
                del paths[chunk]
        else:
            found[name] = Item(named_attributes(node.attributes))
    for name, link in paths.items():
        if request.skips(label := f"the file {name}"):
            owner = next((folder for folder in enclosing_groups(name) if folder in nodes), "")
            if not (owner and request.skips(owner)):  # or else it is named with its owner
                found[label] = Item()
            continue
        about = {BYTES: file_digest(path / name)} if link is None else {"the link": link}
        # In a part of a store, the consolidated metadata lists only that part.
        is_listing = posixpath.basename(name) in (".zmetadata", "zarr.json")
        node = nodes.get(posixpath.dirname(name))
        may_change = is_listing and request.is_part and not (node and node.is_array)
        found[label] = Item() if may_change else Item(about)
    return found
