"""Every dataset and group of an HDF5 file, found in one walk."""

from __future__ import annotations

import contextlib
import posixpath
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import h5py
import numpy as np
from h5py import h5a, h5d, h5g, h5l, h5o, h5r, h5t

from tsvdcli.analysis.attributes import coordinate_paths, enclosing_groups, text_of
from tsvdcli.analysis.conventions import interpret
from tsvdcli.analysis.exactness import EMPTY, LABELS, MOSTLY_UNWRITTEN, NOT_NUMBERS
from tsvdcli.core.arrays import is_numeric
from tsvdcli.core.variable import Attributes, Variable
from tsvdcli.formats.hdf5 import storage
from tsvdcli.formats.hdf5.storage import SharedFile
from tsvdcli.formats.storage.chunk_grid import is_mostly_unwritten

HDF5_ERRORS = (OSError, RuntimeError, KeyError, TypeError, ValueError)
"""What h5py raises for an object or a type that it cannot read."""

DIMENSION_ID, DIMENSION_IDS = "_Netcdf4Dimid", "_Netcdf4Coordinates"
BARE_DIMENSION = "This is a netCDF dimension but not a netCDF variable"
_NAMED_LIKE_A_DIMENSION = "_nc4_non_coord_"
_MATLAB_OBJECTS = "#subsystem#"
_MOST_SOFT_LINKS = 16  # in a row, as in HDF5 itself


class Link(NamedTuple):
    """Only a hard link has an `address`. `order` is that of creation, if the file tracks it."""

    path: bytes
    kind: int
    address: int | None
    order: int


def text_name(name: bytes | str) -> str:
    return name.decode(errors="backslashreplace") if isinstance(name, bytes) else name


def links_of(file: h5py.File) -> dict[str, Link]:
    """Every link by name. No path leads through a link that is not hard."""
    links: dict[str, Link] = {}

    def note(path: bytes, info: Any) -> None:
        name = text_name(path)
        while name in links:  # an escaped byte beside its spelling
            name += "~"
        address = info.u if info.type == h5l.TYPE_HARD else None
        links[name] = Link(path, info.type, address, info.corder if info.corder_valid else 0)

    file.id.links.visit(note, info=True)
    return links


def attributes_of(item: h5py.HLObject) -> dict[str, Any]:
    """Those that hold numbers or text."""
    found = {}
    for key in item.attrs if h5a.get_num_attrs(item.id) else ():
        with contextlib.suppress(*HDF5_ERRORS):
            dtype = item.attrs.get_id(key).dtype
            if not dtype.hasobject or h5py.check_string_dtype(dtype):
                value = item.attrs[key]
                is_empty = isinstance(value, h5py.Empty)
                found[text_name(key)] = np.zeros(0, dtype) if is_empty else value
    return found


def scales_of(dataset: h5py.Dataset) -> list[list[h5d.DatasetID]]:
    """The dimension scales of each axis."""
    with contextlib.suppress(*HDF5_ERRORS):
        if h5a.exists(dataset.id, b"DIMENSION_LIST"):
            axes = dataset.attrs["DIMENSION_LIST"]
            found = ([h5r.dereference(scale, dataset.id) for scale in axis] for axis in axes)
            return [[one for one in axis if isinstance(one, h5d.DatasetID)] for axis in found]
    return []


@dataclass(frozen=True)
class DatasetEntry:
    """A dataset, and three kinds of reason for keeping it exactly.

    A `firm_reason` always holds. A `storage_reason` holds unless the dataset moves to a new file.
    A `default_reason` gives way to a rule. `scales` has the hash of each axis's first scale.
    """

    path: bytes
    header: Variable
    firm_reason: str
    storage_reason: str
    default_reason: str
    is_readable: bool
    needs_plugin: bool
    scales: tuple[int | None, ...]

    @property
    def is_at_hand(self) -> bool:
        """Whether its values can be read, and from this file alone."""
        return self.is_readable and self.storage_reason != storage.ELSEWHERE


def _firm_reason(name: str, dataset: h5py.Dataset, header: Variable, has_objects: bool) -> str:
    kind = dataset.id.get_type()
    if not is_numeric(header.dtype) or text_of(header.attributes, "MATLAB_class") in (
        "char",
        "logical",
    ):
        return NOT_NUMBERS
    if isinstance(kind, h5t.TypeEnumID | h5t.TypeBitfieldID):
        return LABELS
    if dataset.shape is None or "MATLAB_empty" in header.attributes:
        return EMPTY
    of_objects = has_objects and name.startswith("#refs#") and len(header.shape) < 3
    if (
        of_objects
        or name.startswith(_MATLAB_OBJECTS)
        or "MATLAB_object_decode" in header.attributes
    ):
        return "part of a MATLAB object"
    return ""


def _default_reason(dataset: h5py.Dataset) -> str:
    if dataset.chunks and is_mostly_unwritten(
        dataset.shape, dataset.chunks, dataset.id.get_num_chunks()
    ):
        return MOSTLY_UNWRITTEN
    return ""


@dataclass
class Catalogue:
    """`aliases` leads from a dataset's other names to its first, and `paths` from its hash."""

    matlab: bool
    links: dict[str, Link]
    entries: dict[str, DatasetEntry] = field(default_factory=dict)
    groups: dict[str, Attributes] = field(default_factory=dict)
    aliases: dict[str, str] = field(default_factory=dict)
    paths: dict[int, bytes] = field(default_factory=dict)
    dimension_ids: dict[int, bytes] = field(default_factory=dict)
    named_types: list[bytes] = field(default_factory=list)
    external: list[str] = field(default_factory=list)
    unreadable: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, file: h5py.File, matlab: bool) -> Catalogue:
        found = cls(matlab, links_of(file))
        found.groups[""] = attributes_of(file["/"])
        first: dict[int, str] = {}
        for name, (path, kind, address, _) in found.links.items():
            if kind == h5l.TYPE_SOFT:
                target = text_name(file.id.links.get_val(path))
                whole = posixpath.join("/", posixpath.dirname(name), target)
                found.aliases[name] = posixpath.normpath(whole).lstrip("/")
            elif address is None:
                found.external.append(name)
            elif first.setdefault(address, name) != name:
                found.aliases[name] = first[address]
            else:
                try:
                    found.add(name, path, h5o.open(file.id, path))
                except HDF5_ERRORS:
                    found.unreadable.append(name)
        return found

    def add(self, name: str, path: bytes, item: Any) -> None:
        if isinstance(item, h5g.GroupID):
            self.groups[name] = attributes_of(h5py.Group(item))
        elif isinstance(item, h5t.TypeID):
            self.named_types.append(path)
        else:
            dataset = h5py.Dataset(item, readonly=True)
            attributes = attributes_of(dataset)
            self.paths.setdefault(hash(item), path)
            for number in np.ravel(attributes.get(DIMENSION_ID, ())).tolist():
                if "CLASS" in attributes:
                    self.dimension_ids[number] = path
            if _NAMED_LIKE_A_DIMENSION in name:
                self.aliases[name.replace(_NAMED_LIKE_A_DIMENSION, "")] = name
            if not text_of(attributes, "NAME").startswith(BARE_DIMENSION):
                self.entries[name] = self._entry(name, path, dataset, attributes)

    def _entry(
        self, name: str, path: bytes, dataset: h5py.Dataset, attributes: Attributes
    ) -> DatasetEntry:
        dtype, shape = storage.stored_type(dataset), dataset.shape
        fills = storage.container_fills(dataset) if dtype.kind in "iuf" and shape else []
        shape = (0,) if shape is None else shape[:: -1 if self.matlab else 1]
        header = Variable(name, shape, dtype, fills=tuple(fills), attributes=attributes)
        firm_reason = _firm_reason(name, dataset, header, _MATLAB_OBJECTS in self.links)
        if "MATLAB_sparse" in self.groups.get(posixpath.dirname(name), ()):
            firm_reason = "part of a sparse matrix"
        storage_reason = storage.storage_reason(dataset)
        if not (firm_reason or storage_reason or dataset.id.get_storage_size() or 0 in shape):
            firm_reason = "never written"
        is_plain = not dtype.hasobject or bool(h5py.check_string_dtype(dtype))
        is_readable = is_plain and not dtype.subdtype and dataset.shape is not None
        scales = tuple(hash(axis[0]) if axis else None for axis in scales_of(dataset))
        plugin = not storage.filters_of(dataset).keys() <= storage.PORTABLE_FILTERS
        return DatasetEntry(
            path,
            header,
            firm_reason,
            storage_reason,
            _default_reason(dataset),
            is_readable,
            plugin,
            scales,
        )

    def _first_name(self, name: str) -> str:
        """Found by names alone, since opening a link might open another file."""
        for _ in range(_MOST_SOFT_LINKS):
            linked = [part for part in (name, *enclosing_groups(name)) if part in self.aliases]
            if not linked:
                break
            name = (self.aliases[linked[-1]] + name.removeprefix(linked[-1])).lstrip("/")
        return name

    def other_names(self) -> dict[str, list[str]]:
        """Of each dataset that has any: by a link to it, or to a group around it."""
        links_to: dict[str, list[str]] = defaultdict(list)
        found: dict[str, list[str]] = defaultdict(list)
        for alias in filter(self.links.__contains__, self.aliases):
            links_to[self._first_name(alias)].append(alias)
        for name in self.entries if links_to else ():
            for part in filter(None, (name, *enclosing_groups(name))):
                found[name] += [alias + name.removeprefix(part) for alias in links_to[part]]
        return found

    @property
    def is_netcdf(self) -> bool:
        return bool(self.dimension_ids) or "_NCProperties" in self.groups[""]

    def dimension_paths(self, attributes: Attributes) -> list[bytes]:
        """The scales of a netCDF variable, which has no other record of them if it is one."""
        numbers = np.ravel(attributes.get(DIMENSION_IDS, ())).tolist()
        return [self.dimension_ids[number] for number in numbers if number in self.dimension_ids]

    def with_coordinates(self, paths: Iterable[bytes]) -> list[bytes]:
        """These datasets, their scales, and all that any of them names as its coordinates."""
        by_path = {entry.path: entry for entry in self.entries.values()}
        found = dict.fromkeys(paths)
        pending = [by_path[path] for path in found if path in by_path]
        while pending:
            entry = pending.pop()
            more = [self.paths.get(scale or 0, b"") for scale in entry.scales]
            for names in coordinate_paths(entry.header.name, entry.header.attributes):
                more += [self.entries[name].path for name in names if name in self.entries][:1]
            for path in more:
                if path not in found and path in by_path and by_path[path].is_at_hand:
                    found[path] = None
                    pending.append(by_path[path])
        return list(found)

    def _dims(self, entry: DatasetEntry) -> tuple[str, ...]:
        header = entry.header
        scales = [self.paths.get(scale or 0, b"") for scale in entry.scales]
        labels = np.ravel(header.attributes.get("DIMENSION_LABELS", ())).tolist()
        own = [entry.path] * (text_of(header.attributes, "CLASS") == "DIMENSION_SCALE")
        for names in (scales, self.dimension_paths(header.attributes), labels, own):
            if len(names) == len(header.shape) and all(names):
                return tuple(posixpath.basename(str(text_name(name))) for name in names)
        return ()

    def stored(self, file: SharedFile) -> list[Variable]:
        """Each dataset as it is stored, with the names of its axes and a reader."""
        return [
            replace(
                entry.header,
                reader=storage.DatasetReader(file, entry.path, self.matlab),
                dims=self._dims(entry),
            )
            for entry in self.entries.values()
        ]

    def variables(self, file: SharedFile) -> dict[str, Variable]:
        """Each dataset by name, as its attributes declare it."""
        return interpret(self.stored(file), self.groups, self.aliases, self.is_netcdf)
