"""Which files of a folder are taken, and which of those are opened."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator
from pathlib import Path, PurePosixPath

from tsvdcli.core.selection import Selection
from tsvdcli.core.threads import thread_map
from tsvdcli.formats.folder.frames import IMAGE_SUFFIXES, DataFile, Misfit, Opening, inspect
from tsvdcli.formats.folder.names import in_numeric_order
from tsvdcli.formats.listing import listed_paths
from tsvdcli.formats.pairs import HEADER_SUFFIX, Pair, header_beside, is_header
from tsvdcli.formats.registry import data_file_of
from tsvdcli.formats.sidecars import orientation_of
from tsvdcli.formats.storage.tree import Tree, is_hidden, natural_key

BESIDE_IMAGES = "beside images"
_QUICK_SUFFIXES = (*IMAGE_SUFFIXES, ".npy")
_RAW_SUFFIXES = (".raw", ".bin", ".dat")
_CONTAINER_SUFFIXES = (
    ".npz", ".h5", ".hdf5", ".hdf", ".nc", ".nc4", ".mat", ".nii", ".nii.gz", ".btf", ".tf8",
    ".lsm", ".stk",
)  # fmt: skip


def _is_inside(root: Path, name: str) -> bool:
    is_plain = all(part not in ("", ".", "..") for part in name.split("/"))
    return is_plain and not os.path.isabs(name) and os.path.exists(root / name)


def _data_files(root: Path, names: Iterable[str]) -> list[str]:
    """Those of the headers among the names."""
    found = (
        (name, data_file_of(root / name)) for name in names if name.lower().endswith(HEADER_SUFFIX)
    )
    return [str(PurePosixPath(name).with_name(data.name)) for name, data in found if data]


def _complete_pairs(tree: Tree, selection: Selection) -> None:
    """Either file of a pair brings the other, though a data file can still be excluded."""
    partners = list(
        filter(Selection(exclude=selection.exclude).admits, _data_files(tree.root, tree.files))
    )
    for name in tree.files:
        if name.lower().endswith((*_QUICK_SUFFIXES, HEADER_SUFFIX)):
            continue
        if header := header_beside(tree.root / name):
            partners.append(str(PurePosixPath(name).with_name(header.name)))
    added = set(partners) - set(tree.paths)
    tree.files = sorted({*tree.files, *added}, key=natural_key)
    tree.left_out = max(tree.left_out - len(added), 0)


def chosen_tree(root: Path, selection: Selection) -> Tree:
    """Files that are named to be stacked may lie in a huge folder, which is then not walked."""
    listed = selection.listed
    if selection.stack and listed and all(_is_inside(root, name) for name in listed):
        tree = Tree.scan(root, selection, only=listed)
    else:
        tree = Tree.scan(root, selection)
        if listed:
            everything = Tree.scan(root, Selection()) if tree.left_out else tree
            tree.narrow(listed_paths(listed, everything.paths, root))
    if listed or tree.left_out:
        _complete_pairs(tree, selection)
    return tree


def _sparing_link_targets(files: list[DataFile | Misfit], tree: Tree) -> list[DataFile | Misfit]:
    """A JPEG would come back under another name, and leave a link to it dangling."""
    targets = {os.path.realpath(tree.root / name) for name in tree.links}
    return [
        Misfit(file.path, "JPEG that a link leads to", True)
        if isinstance(file, DataFile)
        and file.was == "jpeg"
        and os.path.realpath(tree.root / file.path) in targets
        else file
        for file in files
    ]


def _with_own_headers(files: list[DataFile | Misfit], tree: Tree) -> Iterator[DataFile | Misfit]:
    """A data file writes its header, so no other file or link may have that name."""
    taken = set(tree.links)
    for file in files:
        if isinstance(file, DataFile) and file.header:
            header = file.header
            file = Misfit(file.path, "a shared header", False, True) if header in taken else file
            taken.add(header)
        yield file


def inspect_files(tree: Tree, selection: Selection) -> list[DataFile | Misfit]:
    """Files that may be slow to open are opened only if they may be compressed."""
    named = set(selection.listed) if selection.stack else set()
    orientations = set(map(orientation_of, tree.files))
    visible = in_numeric_order([n for n in tree.files if n in named or not is_hidden(n)])
    is_raw = bool(selection.shape and selection.dtype)

    def look(name: str) -> DataFile | Misfit:
        raw = Selection()
        if is_raw and not name.lower().endswith(_QUICK_SUFFIXES + _CONTAINER_SUFFIXES):
            raw = Selection(shape=selection.shape, dtype=selection.dtype)
        return inspect(tree.root, Opening(name, raw), selection)

    def look_beside_images(name: str) -> DataFile | Misfit:
        """Such a file counts only if the user has named an array in it."""
        file = look(name) if selection.rules or selection.dataset else None
        is_wanted = isinstance(file, DataFile) and file.is_named_by_rule
        return file if file and is_wanted else Misfit(name, BESIDE_IMAGES)

    quick = [name for name in visible if name.lower().endswith(_QUICK_SUFFIXES)]
    found = dict(zip(quick, thread_map(look, quick), strict=True))
    takes_all = selection.stack or not any(file.is_picture for file in found.values())
    for name in visible:
        if name in found or is_header(Path(name)):
            continue
        if name in orientations and not selection.compresses(name):
            continue
        is_known = name.lower().endswith(_CONTAINER_SUFFIXES + _RAW_SUFFIXES * is_raw)
        header = header_beside(tree.root / name)
        if header and not is_known:
            pair = Pair(header, tree.root / name)
            is_known = pair.is_usual or data_file_of(header) == pair.data
        is_asked = name in named or selection.compresses(name) or (is_raw and selection.stack)
        if not (is_known or is_asked):
            continue
        file = look(name) if takes_all or is_asked else look_beside_images(name)
        if is_known or name in named or isinstance(file, DataFile):
            found[name] = file
    files = _sparing_link_targets([found[name] for name in visible if name in found], tree)
    return list(_with_own_headers(files, tree))
