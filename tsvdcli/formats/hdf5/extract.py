"""A new HDF5 file with room for some datasets of another.

It tracks the order of creation, without which netCDF cannot append and no attribute passes 64 kB.
"""

from __future__ import annotations

import contextlib
import io
import posixpath
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from h5py import h5a, h5d, h5ds, h5f, h5g, h5i, h5o, h5p, h5s, h5t, h5z

from tsvdcli.analysis.attributes import enclosing_groups
from tsvdcli.core.arrays import pieces
from tsvdcli.formats.hdf5 import storage
from tsvdcli.formats.hdf5.catalogue import (
    DIMENSION_ID,
    DIMENSION_IDS,
    HDF5_ERRORS,
    Catalogue,
    attributes_of,
    scales_of,
    text_name,
)
from tsvdcli.formats.hdf5.storage import region_of, written_chunks
from tsvdcli.formats.storage.skeleton import file_pieces

_ORDERED = h5p.CRT_ORDER_TRACKED | h5p.CRT_ORDER_INDEXED


def _ordered(settings: Any, has_links: bool) -> Any:
    settings.set_obj_track_times(False)
    settings.set_attr_creation_order(_ORDERED)
    if has_links:
        settings.set_link_creation_order(_ORDERED)
    return settings


def _copy_attributes(original: h5py.HLObject, copy: Any) -> None:
    """All but references, which lead to what is left behind, as does a struct's list of fields."""
    for key in original.attrs:
        with contextlib.suppress(*HDF5_ERRORS):
            attribute = original.attrs.get_id(key)
            kind, dtype = attribute.get_type().copy(), attribute.dtype
            if kind.detect_class(h5t.REFERENCE) or key == "MATLAB_fields":
                continue
            made = h5a.create(copy, attribute.name, kind, attribute.get_space())
            if attribute.shape is not None:
                in_memory = h5t.py_create(dtype) if dtype.hasobject else kind
                held = dtype if dtype.hasobject else f"V{kind.get_size()}"
                values = np.zeros(attribute.shape, held)
                attribute.read(values, mtype=in_memory)
                made.write(values, mtype=in_memory)


def _dataset_settings(dataset: h5py.Dataset) -> Any:
    """Its own, but for what would lose values, reach another file or need a plugin."""
    settings = dataset.id.get_create_plist()
    if not storage.is_stored_here(dataset) or settings.get_layout() == h5d.COMPACT:
        settings = h5p.create(h5p.DATASET_CREATE)
        if dataset.dtype.kind in "iufc" and (fill := storage.own_fill(dataset)) is not None:
            settings.set_fill_value(np.array(fill, dataset.dtype))
    elif not storage.filters_of(dataset).keys() <= storage.PORTABLE_FILTERS:
        settings.remove_filter(h5z.FILTER_ALL)
        settings.set_deflate(4)
    settings.set_alloc_time(h5d.ALLOC_TIME_DEFAULT)
    return _ordered(settings, has_links=False)


def _empty_copy(dataset: h5py.Dataset, path: bytes, file: h5py.File) -> h5py.Dataset:
    kind, space = dataset.id.get_type().copy(), dataset.id.get_space()
    if not dataset.dtype.hasobject and not storage.has_usual_type(dataset):
        kind = h5t.py_create(dataset.dtype, logical=True)
    if dataset.shape and not dataset.chunks:  # a virtual one may grow without them
        space = h5s.create_simple(dataset.shape)
    copy = h5d.create(file.id, path, kind, space, dcpl=_dataset_settings(dataset))
    _copy_attributes(dataset, copy)
    return h5py.Dataset(copy)


def _copy_values(dataset: h5py.Dataset, copy: h5py.Dataset) -> None:
    """What was never written stays so."""
    if dataset.chunks:
        regions = [region_of(dataset, index) for index in written_chunks(dataset)]
    else:
        is_empty = storage.is_stored_here(dataset) and not dataset.id.get_storage_size()
        regions = [] if is_empty else pieces(dataset.shape)
    if regions:
        storage.load_filters(dataset)
    for region in regions:
        copy[region] = dataset[region]


def _renumber_dimensions(copies: Collection[h5py.Dataset]) -> None:
    """netCDF's classic model counts dimensions from 0, and allows no gap."""
    scales = [copy for copy in copies if copy.is_scale and DIMENSION_ID in copy.attrs]
    old = sorted(int(np.ravel(scale.attrs[DIMENSION_ID])[0]) for scale in scales)
    for copy in copies if old else ():
        for key in filter(copy.attrs.__contains__, (DIMENSION_ID, DIMENSION_IDS)):
            copy.attrs.modify(key, np.searchsorted(old, copy.attrs[key]))


class Extract:
    """Some datasets of a file, by path, and the dimension scales and coordinates that they need."""

    def __init__(self, file: h5py.File, catalogue: Catalogue, paths: Iterable[bytes]) -> None:
        self._file, self._catalogue = file, catalogue
        self.datasets = {path: file[path] for path in catalogue.with_coordinates(paths)}
        self._attached: list[tuple[bytes, int, bytes]] = []
        for path, dataset in list(self.datasets.items()):
            for axis, scales in enumerate(scales_of(dataset)):
                for scale in map(h5py.Dataset, scales):
                    place = catalogue.paths.get(hash(scale.id)) or h5i.get_name(scale.id)[1:]
                    if storage.is_stored_here(scale):
                        self.datasets.setdefault(place, scale)
                        self._attached.append((path, axis, place))
        for dataset in list(self.datasets.values()):
            for place in catalogue.dimension_paths(attributes_of(dataset)):
                if storage.is_stored_here(file[place]):
                    self.datasets.setdefault(place, file[place])

    @property
    def is_everything(self) -> bool:
        catalogue = self._catalogue
        groups = {group for path in self.datasets for group in enclosing_groups(text_name(path))}
        return all(
            link.path in self.datasets or name in groups for name, link in catalogue.links.items()
        )

    def to_bytes(self, path: Path, left_empty: Collection[bytes]) -> bytes:
        """`path` is the file's, and gives the user block."""
        buffer, user_block = io.BytesIO(), self._file.userblock_size
        settings, access = _ordered(h5p.create(h5p.FILE_CREATE), True), h5p.create(h5p.FILE_ACCESS)
        settings.set_userblock(user_block)
        access.set_fileobj_driver(h5py.h5fd.fileobj_driver, buffer)
        order = {link.path: link.order for link in self._catalogue.links.values()}
        name = repr(buffer).encode()
        with h5py.File(h5f.create(name, h5f.ACC_TRUNC, fcpl=settings, fapl=access)) as new:
            _copy_attributes(self._file["/"], new["/"].id)
            made, copies = {b""}, {}
            if self._uses_named_types():
                for place in self._catalogue.named_types:  # netCDF knows its types by these
                    self._make_groups(posixpath.dirname(place), new, made)
                    h5o.copy(self._file.id, place, new.id, place)
            for place in sorted(self.datasets, key=lambda place: order.get(place, 0)):
                self._make_groups(posixpath.dirname(place), new, made)
                copies[place] = _empty_copy(self.datasets[place], place, new)
                if place not in left_empty:
                    _copy_values(self.datasets[place], copies[place])
            for place, axis, scale in self._attached:
                h5ds.attach_scale(copies[place].id, copies[scale].id, axis)
            _renumber_dimensions(copies.values())
        buffer.seek(0)
        buffer.writelines(file_pieces(path, 0, user_block))
        return buffer.getvalue()

    def _uses_named_types(self) -> bool:
        """For the values or an attribute of a dataset, or an attribute of a group around it."""
        named = [self._file[place].id for place in self._catalogue.named_types]
        groups = {group for path in self.datasets for group in enclosing_groups(text_name(path))}
        holders = [*self.datasets.values(), *map(self._file.get, {"/", *filter(None, groups)})]
        used = [dataset.id.get_type() for dataset in self.datasets.values()]
        for holder in filter(None, holders if named else ()):
            with contextlib.suppress(*HDF5_ERRORS):
                used += [holder.attrs.get_id(key).get_type() for key in holder.attrs]
        return any(kind == other for kind in used for other in named)

    def _make_groups(self, path: bytes, new: h5py.File, made: set[bytes]) -> None:
        if path not in made:
            self._make_groups(posixpath.dirname(path), new, made)
            group = h5g.create(new.id, path, gcpl=_ordered(h5p.create(h5p.GROUP_CREATE), True))
            _copy_attributes(self._file[path], group)
            made.add(path)
