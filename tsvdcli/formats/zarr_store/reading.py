"""A Zarr store taken apart into the arrays to compress and the files to keep."""

from __future__ import annotations

import math
import posixpath
from collections import defaultdict
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from tsvdcli.analysis.attributes import enclosing_groups
from tsvdcli.analysis.conventions import interpret
from tsvdcli.analysis.exactness import FEW_AXES, ONLY_CHOSEN, RULED, reason_to_keep, reason_warnings
from tsvdcli.core.arrays import Array, Region, Shape
from tsvdcli.core.selection import Selection
from tsvdcli.core.variable import Variable
from tsvdcli.formats.protocol import Source, all_exact_warnings
from tsvdcli.formats.storage.chunk_grid import (
    MOSTLY_UNWRITTEN,
    Runs,
    chunk_counts,
    is_mostly_unwritten,
    runs_of,
    with_checked_chunks,
)
from tsvdcli.formats.storage.tree import Tree
from tsvdcli.formats.zarr_store.metadata import METADATA, Node

ROOT_ARRAY = "data"


def read_values(array: Any, region: Region) -> Array:
    return np.asarray(array[region])


def _is_node(folder: Path) -> bool:
    return any((folder / name).is_file() for name in METADATA[:3])


def is_part_of_store(root: Path, name: str) -> bool:
    """Whether a link leads to data that zarr would read, other than by a second name."""
    link, home = root / name, root.resolve()
    if not link.is_dir():
        return link.is_file()
    parents, target = [root / folder for folder in enclosing_groups(name)], link.resolve()
    if any(parent.resolve().is_relative_to(target) for parent in parents):  # a loop
        return False
    if _is_node(link):
        return not target.is_relative_to(home)
    owner = next(filter(_is_node, parents), root)
    return Node.load(owner).is_array


def _scan(root: Path) -> tuple[Tree, list[str]]:
    """The store with its links followed, as git-annex and DVC leave them; and those links."""
    tree, followed = Tree.scan(root, Selection()), []
    pending = list(tree.links)
    while pending:
        if not is_part_of_store(root, name := pending.pop()):
            continue
        followed.append(name)
        del tree.links[name]
        if (root / name).is_file():
            tree.files.append(name)
            continue
        inner = Tree.scan(root / name, Selection())
        tree.files += [f"{name}/{file}" for file in inner.files]
        tree.empty_folders += [f"{name}/{folder}" for folder in inner.empty_folders]
        tree.links |= {f"{name}/{link}": target for link, target in inner.links.items()}
        pending += [f"{name}/{link}" for link in inner.links]
    tree.files.sort()
    return tree, sorted(followed)


def load_nodes(root: Path, files: Iterable[str]) -> dict[str, Node]:
    """By folder, with '' for the root."""
    folders = (posixpath.dirname(f) for f in files if posixpath.basename(f) in METADATA[:3])
    return {folder: Node.load(root / folder) for folder in dict.fromkeys(folders)}


class _Store:
    def __init__(self, root: Path, tree: Tree) -> None:
        self._root, self.nodes = root, load_nodes(root, tree.files)
        self.arrays = {f or ROOT_ARRAY: f for f, node in self.nodes.items() if node.is_array}
        self.owners: dict[str, str] = {}
        self.chunks: dict[str, dict[str, Shape]] = defaultdict(dict)
        for file in [*tree.files, *tree.links]:
            owner = next((f for f in enclosing_groups(file) if f in self.nodes), "")
            self.owners[file], node = owner, self.nodes.get(owner)
            if node and node.array is not None and file not in tree.links:
                index = node.chunk_index(file[len(owner) :].lstrip("/"))
                if index is not None:
                    self.chunks[owner][file] = index

    def _lacks_chunks(self, folder: str) -> bool:
        node, files = self.nodes[folder], self.chunks[folder]
        held = (
            node.count_in_shard(self._root / file) if node.array.shards else 1 for file in files
        )
        return sum(held) < math.prod(chunk_counts(node.array.shape, node.array.chunks))

    def _stored(self, name: str, folder: str) -> Variable:
        node = self.nodes[folder]
        described = partial(Variable, name, dims=node.dims, attributes=node.attributes)
        if node.array is None:
            return described(tuple(node.fields["shape"]), np.dtype(float))
        fill = node.array.fill_value if node.array.dtype.kind in "iuf" else None
        if not fill:  # zero is missing only where it stands for absent chunks, or xarray hides it
            is_hidden = fill is not None and "_ARRAY_DIMENSIONS" in node.attributes
            fill = 0 if is_hidden or self._lacks_chunks(folder) else None
        read, fills = partial(read_values, node.array), () if fill is None else (fill,)
        return described(node.array.shape, node.array.dtype, read, fills)

    def variables(self) -> dict[str, Variable]:
        groups = {f: node.attributes for f, node in self.nodes.items() if not node.is_array}
        return interpret([self._stored(*array) for array in self.arrays.items()], groups)

    def runs(self, folder: str) -> Runs | None:
        return runs_of(self.chunks[folder].values(), self.nodes[folder].chunk_counts)

    def checked(self, variable: Variable) -> Variable:
        """The variable, with a reader that makes sure that absent chunks hold no values."""
        folder = self.arrays[variable.name]
        node, runs = self.nodes[folder], self.runs(folder)
        if runs is None:
            return variable
        blank = np.asarray(node.array.fill_value or 0, node.array.dtype).view(variable.dtype)
        return with_checked_chunks(variable, node.chunk_shape, runs, blank)

    def files_beside(self, names: list[str]) -> set[str]:
        """Those that belong neither to these arrays nor to the metadata of their groups."""
        wanted = {self.arrays[name] for name in names}
        around = {group for folder in wanted for group in enclosing_groups(folder)}
        return {
            file
            for file, owner in self.owners.items()
            if owner not in wanted
            and not (owner in around and posixpath.basename(file) in METADATA)
        }

    def default_reason(self, folder: str) -> str:
        node = self.nodes[folder]
        if node.array is not None and is_mostly_unwritten(
            node.array.shape, node.chunk_shape, len(self.chunks[folder])
        ):
            return MOSTLY_UNWRITTEN
        return "" if node.storage_reason else node.default_reason


def _reason(store: _Store, variable: Variable, selection: Selection) -> str:
    folder = store.arrays[variable.name]
    reason = reason_to_keep(variable, selection, default_reason := store.default_reason(folder))
    is_whole_input = not folder
    if is_whole_input and reason and reason in (variable.reason, FEW_AXES):
        return default_reason
    return reason


def read(path: Path, selection: Selection) -> Source:
    tree, followed = _scan(path)
    store = _Store(path, tree)
    variables, chosen = store.variables(), selection.pick(list(store.arrays))
    source, blocked, cut = Source("zarr", [], size=tree.size), {}, []
    for name in chosen:
        folder, variable = store.arrays[name], variables[name]
        node, reason = store.nodes[folder], _reason(store, variable, selection)
        if not reason and node.storage_reason:
            reason = blocked[name] = node.storage_reason
        is_bulk = reason == RULED and not (node.storage_reason or store.default_reason(folder))
        if not reason or is_bulk:
            source.variables.append(store.checked(variable).with_reason(reason))
            cut.append(folder)
        else:
            dtype = node.fields.get("data_type") or node.fields.get("dtype")
            dtype = dtype if node.array is None else node.array.dtype
            source.kept.append(Variable.in_side_data(name, variable.shape, str(dtype), reason))

    left_out = {file for folder in cut for file in store.chunks[folder]}
    if selection.is_partial and (unwanted := store.files_beside(chosen)):
        left_out |= unwanted
        tree.links = {link: target for link, target in tree.links.items() if link not in unwanted}
        tree.empty_folders = []
        source.warnings.append(ONLY_CHOSEN)
    source.structure, kept = tree.keep([file for file in tree.files if file not in left_out])
    source.structure |= {
        "arrays": [folder or "." for folder in cut],
        "chunks": [store.runs(folder) for folder in cut],
        "partial": selection.is_partial,
    }
    source.attachments = [kept]
    source.warnings += _link_warnings(tree, followed) + reason_warnings(blocked)
    source.warnings += all_exact_warnings(source)
    return source


def _link_warnings(tree: Tree, followed: list[str]) -> list[str]:
    broken = [link for link in tree.links if not (tree.root / link).exists()]
    notes = [
        (followed, "will come back as the files that they lead to"),
        (broken, "lead nowhere, so their data is not in the archive; fetch it first"),
    ]
    told = [f"{len(links)} link(s) such as {links[0]} {fate}" for links, fate in notes if links]
    return told if broken else told + tree.warnings()
