"""Zarr stores on disk, of format 2 or 3: one array, or a group of them.

Everything but the chunks of the compressed arrays is kept byte for byte. A `Node` has what the
store's JSON files say of one array or group.
"""

from __future__ import annotations

import asyncio
import base64
import contextlib
import json
import math
import posixpath
import re
import shutil
import tempfile
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from tsvdcli.analysis.attributes import enclosing_groups
from tsvdcli.analysis.conventions import interpret
from tsvdcli.analysis.exactness import (
    MOSTLY_UNWRITTEN,
    ONLY_CHOSEN,
    RULED,
    Situation,
    reason_for_member,
    reason_to_keep,
    reason_warnings,
)
from tsvdcli.core.arrays import Array, Region, Shape
from tsvdcli.core.errors import MissingExtraError, require
from tsvdcli.core.selection import Selection
from tsvdcli.core.threads import ignoring_warnings
from tsvdcli.core.variable import Variable
from tsvdcli.formats.protocol import UNNAMED, Contents, Source, all_exact_warnings
from tsvdcli.formats.storage.chunk_grid import (
    Runs,
    chunk_counts,
    is_mostly_unwritten,
    runs_of,
    with_checked_chunks,
    written_parts,
)
from tsvdcli.formats.storage.tree import Tree, restore_files, restore_links

METADATA = ("zarr.json", ".zarray", ".zgroup", ".zattrs", ".zmetadata")
_USUAL_CODECS = {
    "bytes", "transpose", "sharding_indexed", "crc32c", "crc32", "adler32", "fletcher32",
    "blosc", "zstd", "gzip", "zlib", "lz4", "bz2", "lzma", "shuffle",
}  # fmt: skip
_LOSSLESS_CODECS = _USUAL_CODECS | {"delta", "jenkins_lookup3", "base64"}
# Any other may, like pickle, run what it is given.
_HARMLESS_CODECS = _LOSSLESS_CODECS | {
    "astype", "bitround", "categorize", "fixedscaleoffset", "packbits", "quantize", "vlen-utf8",
    "vlen-bytes", "pcodec", "zfpy", "tsvd",
}  # fmt: skip


def import_zarr() -> Any:
    try:
        import zarr
    except ImportError:
        raise MissingExtraError("a Zarr store", "zarr") from None
    return zarr


def load_json(path: Path) -> dict[str, Any]:
    with contextlib.suppress(FileNotFoundError, ValueError):
        if isinstance(found := json.loads(path.read_bytes()), dict):
            return found
    return {}


def _codecs(listed: Any) -> Iterator[tuple[str, dict[str, Any]]]:
    """The name and settings of each codec, also of those inside a shard."""
    for codec in filter(None, listed or ()):
        codec = codec if isinstance(codec, dict) else {"name": codec}
        settings = codec.get("configuration", codec)
        name = codec["id"] if "id" in codec else codec.get("name")
        if "id" in codec and "name" in codec:  # the two formats would each take another
            name = f"{codec['id']} or {codec['name']}"
        yield str(name).removeprefix("numcodecs."), settings
        yield from _codecs([*settings.get("codecs", ()), *settings.get("index_codecs", ())])


def _decoded_fill(mark: Any) -> Any:
    """xarray writes a float as the Base64 of its eight bytes."""
    if isinstance(mark, str) and re.fullmatch(r"[\w+/]{11}=", mark, re.ASCII):
        with contextlib.suppress(ValueError):
            return np.frombuffer(base64.b64decode(mark), "<f8")[0]
    return mark


@dataclass(frozen=True)
class Node:
    """`array` is zarr's own, and None for a group or where it is unsafe or impossible to open."""

    fields: dict[str, Any]
    attributes: dict[str, Any]
    codecs: list[tuple[str, dict[str, Any]]]
    array: Any = None

    @classmethod
    def load(cls, folder: Path, mode: str = "r") -> Node:
        zarr, newer, older = (
            import_zarr(),
            load_json(folder / "zarr.json"),
            load_json(folder / ".zarray"),
        )
        fields = newer or older
        attributes = newer.get("attributes") if newer else load_json(folder / ".zattrs")
        attributes = dict(attributes) if isinstance(attributes, dict) else {}
        for key in attributes.keys() & {"_FillValue", "missing_value"}:
            attributes[key] = _decoded_fill(attributes[key])
        listed = [
            *fields.get("codecs", ()),
            *(fields.get("filters") or ()),
            fields.get("compressor"),
        ]
        codecs, array = list(_codecs(listed)), None
        is_harmless = {name for name, _ in codecs} <= _HARMLESS_CODECS and not (newer and older)
        if "shape" in fields and is_harmless and not fields.get("storage_transformers"):
            with contextlib.suppress(Exception), ignoring_warnings():
                array = zarr.open_array(folder, mode=mode, zarr_format=3 if newer else 2)
        return cls(fields, attributes, codecs, array)

    @property
    def is_array(self) -> bool:
        return isinstance(self.fields.get("shape"), list)

    @property
    def dims(self) -> tuple[str, ...]:
        names = self.fields.get("dimension_names") or self.attributes.get("_ARRAY_DIMENSIONS")
        return tuple(str(name or "") for name in names) if isinstance(names, list) else ()

    @property
    def chunk_shape(self) -> Shape:
        """Of the values in one file."""
        return tuple(self.array.shards or self.array.chunks)

    @property
    def chunk_counts(self) -> Shape:
        return chunk_counts(self.array.shape, self.chunk_shape)

    def chunk_index(self, key: str) -> Shape | None:
        """The chunk that a file in the array's folder holds, if any."""
        counts = self.chunk_counts
        index = tuple(map(int, re.findall(r"[0-9]+", key)))[: len(counts)]
        inside = len(index) == len(counts) and all(map(int.__lt__, index, counts))
        return index if inside and self.array.metadata.encode_chunk_key(index) == key else None

    def count_in_shard(self, file: Path) -> int:
        """How many chunks a shard holds. Its index marks an absent one with 16 bytes of ones."""
        settings = dict(self.codecs)["sharding_indexed"]
        size = 16 * math.prod(chunk_counts(self.array.shards, self.array.chunks))
        checksum = 4 * ("crc32c" in dict(_codecs(settings.get("index_codecs"))))
        at_start = settings.get("index_location") == "start"
        start = 0 if at_start else max(file.stat().st_size - size - checksum, 0)
        offsets = np.fromfile(file, np.int64, size // 8, offset=start)[::2]
        return int(np.count_nonzero(offsets != -1))

    def _is_lossless(self, name: str, settings: dict[str, Any]) -> bool:
        if name != "delta":
            return name in _LOSSLESS_CODECS
        # Differences of floats round, and those in a narrower type overflow.
        own = self.array.dtype
        types = {np.dtype(settings.get(key) or settings["dtype"]) for key in ("dtype", "astype")}
        return own.kind in "iu" and types == {own}

    @property
    def storage_reason(self) -> str:
        """Why it may not give back what is written to it, or ''."""
        for name, settings in self.codecs:
            if name not in _LOSSLESS_CODECS or (
                self.array is not None and not self._is_lossless(name, settings)
            ):
                return f"behind the filter {name}, which may be lossy"
        return "zarr cannot open it" if self.array is None else ""

    @property
    def default_reason(self) -> str:
        unusual = [name for name, _ in self.codecs if name not in _USUAL_CODECS]
        return f"behind the filter {unusual[0]}" if unusual else ""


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
        self.arrays = {f or UNNAMED: f for f, node in self.nodes.items() if node.is_array}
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
    if folder:
        return reason_for_member(variable, selection, store.default_reason(folder))
    alone = variable.with_reason(store.default_reason(folder))  # the store is that one array
    return reason_to_keep(alone, Situation.of(variable.name, selection))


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


def _write_blocks(target: Any, blocks: Iterable[tuple[Region, Array]], **settings: bool) -> None:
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
    _write_blocks(target, blocks, write_empty_chunks=writes_blanks)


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
    names = selection.pick([folder or UNNAMED for folder in arrays])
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
        _write_blocks(target, array.blocks())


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
            folder or UNNAMED,
            node.array.shape,
            np.dtype(object) if node.array.dtype.kind == "T" else node.array.dtype,
            partial(_read_member, node.array),
            attributes={k: v for k, v in node.attributes.items() if k != "_ARRAY_DIMENSIONS"},
            dims=node.dims if all(node.dims) else (),
        )
        for folder, node in _restore_kept(path, contents)[0].items()
        if node.array is not None
    ]
