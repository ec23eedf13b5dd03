"""An HDF5, netCDF-4 or MATLAB 7.3 file as h5py shows it. No link to another file is followed."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from h5py import h5a, h5d, h5g, h5l, h5o, h5r, h5s, h5t

from tsvdcli.analysis.attributes import text_of
from tsvdcli.core.arrays import Array, DType, Region
from tsvdcli.core.errors import InputError
from tsvdcli.core.variable import Variable
from tsvdcli.formats.hdf5 import storage
from tsvdcli.formats.hdf5.catalogue import (
    BARE_DIMENSION,
    DIMENSION_ID,
    DIMENSION_IDS,
    HDF5_ERRORS,
    links_of,
    text_name,
)
from tsvdcli.formats.hdf5.storage import region_of, written_chunks
from tsvdcli.formats.protocol import Item, Request, View
from tsvdcli.formats.storage.chunk_grid import is_mostly_unwritten
from tsvdcli.formats.views.items import (
    OTHER_FILES,
    VALUES,
    array_item,
    comparable,
    digest,
    file_digest,
    regions_to_read,
)

# A part of a file numbers its dimensions anew, and its scales have fewer users.
_BOOKKEEPING = (DIMENSION_ID, DIMENSION_IDS, "REFERENCE_LIST")
_UNREAD = "h5py cannot read it"


def _open(path: Path) -> h5py.File:
    return h5py.File(path, "r")


def _read(path: Path, request: Request, name: bytes, region: Region) -> Array:
    """MATLAB reverses the axes, and stores a complex number as a record."""
    dataset = h5py.Dataset(h5d.open(request.files.get(path, _open).id, name), readonly=True)
    storage.load_filters(dataset)
    is_matlab = request.structure.get("matlab")
    values = np.asarray(dataset[region[::-1] if is_matlab else region], dataset.dtype)
    values = values.view(storage.stored_type(dataset))
    return values.T if is_matlab else values


def _described(dtype: DType) -> Any:
    """With what h5py adds to a NumPy type at any depth: enumerations, encodings and the like."""
    notes = {
        key: _described(note) if isinstance(note, np.dtype) else note
        for key, note in (dtype.metadata or {}).items()
    }
    inner = [dtype.base] if dtype.subdtype else [dtype[name] for name in dtype.names or ()]
    return dtype.str, dtype.shape, dtype.names, notes, list(map(_described, inner))


def _type_of(kind: h5t.TypeID) -> Any:
    if isinstance(kind, h5t.TypeOpaqueID):
        return kind.get_size(), kind.get_tag()
    try:
        return _described(kind.dtype)
    except HDF5_ERRORS:
        return kind.encode()


def _where_stored(dataset: h5py.Dataset) -> list[tuple[Any, ...]]:
    """The name of each file that holds some of its values, and which. "." is its own file."""
    if not dataset.is_virtual:
        return dataset.external or []
    settings = dataset.id.get_create_plist()
    return [
        (
            settings.get_virtual_filename(k),
            settings.get_virtual_dsetname(k),
            settings.get_virtual_vspace(k).encode(),
            settings.get_virtual_srcspace(k).encode(),
        )
        for k in range(settings.get_virtual_count())
    ]


def _regions(dataset: h5py.Dataset) -> list[Region]:
    """All of it, unless that is a vast expanse of the fill value."""
    if not dataset.chunks:
        is_blank = storage.is_stored_here(dataset) and not dataset.id.get_storage_size()
        return regions_to_read(dataset.shape, dataset.dtype)[: 1 if is_blank else None]
    if is_mostly_unwritten(dataset.shape, dataset.chunks, dataset.id.get_num_chunks()):
        return [region_of(dataset, index) for index in sorted(written_chunks(dataset))]
    return regions_to_read(dataset.shape, dataset.dtype, dataset.chunks)


def _stored_bytes(dataset: h5py.Dataset) -> Iterator[Any]:
    """For values that h5py cannot convert, or that lie behind a filter which is not installed."""
    if dataset.chunks:
        for index in sorted(written_chunks(dataset)):
            corner = tuple(part.start for part in region_of(dataset, index))
            yield corner, dataset.id.read_direct_chunk(corner)
    elif dataset.id.get_offset() is not None:
        path = Path(dataset.file.filename)
        yield file_digest(path, dataset.id.get_offset(), dataset.id.get_storage_size())
    else:
        kind = dataset.id.get_type()
        values = np.zeros(dataset.shape, f"V{kind.get_size()}")
        dataset.id.read(h5s.ALL, h5s.ALL, values, mtype=kind)
        yield values.tobytes()


class _FileViewer:
    def __init__(self, path: Path, request: Request) -> None:
        self._path, self._request = path, request
        self._file = request.files.get(path, _open)
        self._links = links_of(self._file)
        self._listed = {array.name for array in request.arrays}
        self._first_names = {
            link.address: name for name, link in reversed(self._links.items()) if link.address
        }

    def _plain(self, value: Any) -> Any:
        """A reference becomes the name of what it leads to."""
        if isinstance(value, h5py.Reference):
            target = None
            with suppress(*HDF5_ERRORS):  # what it led to may have been deleted
                target = h5r.dereference(value, self._file.id)
            is_region = target and isinstance(value, h5py.RegionReference)
            region = h5r.get_region(value, self._file.id).encode() if is_region else b""
            return target and (self._first_names.get(h5o.get_info(target).addr, ""), region)
        if isinstance(value, np.ndarray | np.generic) and value.dtype.hasobject:
            return [value.shape, *map(self._plain, np.ravel(value).tolist())]
        if isinstance(value, list | tuple):
            return list(map(self._plain, value))
        return str(value) if isinstance(value, h5py.Empty) else comparable(value)

    def _attribute(self, item: h5py.HLObject, attribute: h5a.AttrID) -> Any:
        with suppress(*HDF5_ERRORS):
            return self._plain(item.attrs[attribute.name])
        kind = attribute.get_type()
        if kind.detect_class(h5t.VLEN):
            raise TypeError(_UNREAD)
        values = np.zeros(attribute.shape, f"V{kind.get_size()}")
        attribute.read(values, mtype=kind)
        return values.tobytes()

    def _attributes(self, item: h5py.HLObject) -> Item:
        content: dict[str, Any] = {}
        packaging: dict[str, Any] = {}
        unread = ""
        for index in range(h5a.get_num_attrs(item.id)):
            try:
                attribute = h5a.open(item.id, index=index)
                key = text_name(attribute.name)
                if key in _BOOKKEEPING and self._request.is_part:
                    continue
                kind = attribute.get_type()
                may_change = key == "MATLAB_fields" or kind.detect_class(h5t.REFERENCE)
                value = _type_of(kind), self._attribute(item, attribute)
                (packaging if may_change else content)[f"the attribute {key}"] = value
            except HDF5_ERRORS:
                unread = "h5py cannot read one of its attributes"
        return Item(content, packaging, unread=unread)

    def _values(self, dataset: h5py.Dataset) -> bytes:
        with suppress(InputError, *HDF5_ERRORS):
            storage.load_filters(dataset)
            return digest((repr(at), self._plain(dataset[at])) for at in _regions(dataset))
        return digest(_stored_bytes(dataset))

    def _dataset(self, name: str, path: bytes, dataset: h5py.Dataset) -> Item:
        item, elsewhere = self._attributes(dataset), _where_stored(dataset)
        content = dict(item.content)
        packaging = {**item.packaging, "the type": _type_of(dataset.id.get_type())}
        if not self._request.is_part:  # which stores all values itself, under common filters
            packaging |= {
                "the chunks": (dataset.chunks, dataset.maxshape, storage.filters_of(dataset)),
                "the place of the values": [place[1:] for place in elsewhere],
                OTHER_FILES: [os.fsdecode(file) for file, *_ in elsewhere if file != "."],
            }
        with suppress(*HDF5_ERRORS):
            if dataset.dtype.kind in "iufcbS":
                packaging["the fill value"] = comparable(storage.own_fill(dataset))
        if name in self._listed:
            shape = dataset.shape[:: -1 if self._request.structure.get("matlab") else 1]
            read = partial(_read, self._path, self._request, path)
            array = Variable(name, shape, storage.stored_type(dataset), read)
            return replace(array_item(array, True, content, packaging), unread=item.unread)
        # A part takes in the values that the original has elsewhere. The shape of a virtual
        # dataset depends on files that do not lie beside the restored one.
        if not elsewhere or (self._request.is_part and self._request.restored is not None):
            content["the shape"] = dataset.shape
            content[VALUES] = None if dataset.shape is None else self._values(dataset)
        return Item(content, packaging, unread=item.unread)

    def _can_be_chosen(self, dataset: h5py.Dataset) -> bool:
        is_bare = text_of(dataset.attrs, "NAME").startswith(BARE_DIMENSION)
        return dataset.dtype.kind in "iufc" and dataset.shape is not None and not is_bare

    def _object(self, name: str, path: bytes) -> Item:
        try:
            found = h5o.open(self._file.id, path)
            if self._request.skips(name):
                is_dataset = isinstance(found, h5d.DatasetID)
                return Item(can_be_chosen=is_dataset and self._can_be_chosen(h5py.Dataset(found)))
            if isinstance(found, h5d.DatasetID):
                return self._dataset(name, path, h5py.Dataset(found, readonly=True))
            if isinstance(found, h5g.GroupID):
                return self._attributes(h5py.Group(found))
            item = self._attributes(h5py.Datatype(found))
            return replace(item, content={**item.content, "the type": _type_of(found)})
        except HDF5_ERRORS:
            return Item(unread=_UNREAD)

    def view(self) -> View:
        root = self._attributes(self._file["/"])
        block = {"the user block": file_digest(self._path, 0, self._file.userblock_size)}
        view = {"": replace(root, content={**root.content, **block})}
        for name, (path, kind, address, _) in self._links.items():
            if address and self._first_names[address] == name:
                view[name] = self._object(name, path)
            elif address or kind in (h5l.TYPE_SOFT, h5l.TYPE_EXTERNAL):
                target = self._first_names.get(address or 0) or self._file.id.links.get_val(path)
                files = [os.fsdecode(target[0])] if kind == h5l.TYPE_EXTERNAL else []
                view[name] = Item({"the link": target}, {OTHER_FILES: files})
        # What was chosen by the name of a link is a dataset of that name in the part.
        for name in (self._request.restored or ()) if self._request.is_part else ():
            if name not in view or "the link" in view[name].content:
                with suppress(*HDF5_ERRORS):
                    if name in self._file:
                        view[name] = self._object(name, name.encode())
        return view


def view(path: Path, request: Request) -> View:
    return _FileViewer(path, request).view()
