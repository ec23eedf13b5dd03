"""HDF5, and what is built on it: netCDF-4 and MATLAB 7.3.

A whole file is kept as a skeleton, so groups, attributes, links, references and dimension scales
need no copying and cannot be copied wrongly. Some of its datasets alone go into an `Extract`.
"""

from __future__ import annotations

import errno
import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from tsvdcli.analysis.attributes import text_of
from tsvdcli.analysis.exactness import (
    NOT_CHOSEN,
    ONLY_CHOSEN,
    RULED,
    reason_for_member,
    reason_warnings,
)
from tsvdcli.core.arrays import DType, is_numeric
from tsvdcli.core.errors import InputError, OutputError, listing, require
from tsvdcli.core.selection import Selection
from tsvdcli.core.variable import Variable
from tsvdcli.formats.hdf5 import storage
from tsvdcli.formats.hdf5.catalogue import DIMENSION_ID, DIMENSION_IDS, Catalogue, Link, links_of
from tsvdcli.formats.hdf5.extract import Extract
from tsvdcli.formats.hdf5.storage import SharedFile, data_extents, written_runs
from tsvdcli.formats.protocol import Contents, Source, all_exact_warnings
from tsvdcli.formats.storage import skeleton
from tsvdcli.formats.storage.chunk_grid import Runs, with_checked_chunks
from tsvdcli.formats.storage.placement import Placement

_WORTH_UNPACKING = 8192


def _open(path: Path) -> h5py.File:
    try:
        return h5py.File(path, "r")
    except OSError as error:
        if error.errno == errno.EAGAIN or "already open for write" in str(error):
            raise InputError(
                "a program has it open for writing; close that, or after a crash run `h5clear -s`"
            ) from error
        raise


def _is_worth_unpacking(dataset: h5py.Dataset) -> bool:
    """Whether it is so large behind a filter that our own coding saves more than a tile costs."""
    is_large = is_numeric(dataset.dtype) and dataset.id.get_storage_size() >= _WORTH_UNPACKING
    return bool(is_large and storage.filters_of(dataset))


class _Reader:
    def __init__(self, path: Path, file: h5py.File, selection: Selection, source: Source) -> None:
        self._path, self._file, self._selection, self._source = path, file, selection, source
        self._catalogue = Catalogue.of(file, source.format == "mat73")
        self._entries = self._catalogue.entries
        for name in selection.named:  # it may be a link
            if name not in self._entries and isinstance(linked := file.get(name), h5py.Dataset):
                self._catalogue.add(name, name.encode(), linked.id)
        self._variables = self._catalogue.variables(SharedFile(partial(_open, path)))
        self._reasons = {
            name: entry.firm_reason
            or reason_for_member(self._variables[name], selection, entry.default_reason)
            for name, entry in self._entries.items()
        }
        for alias, name in self._catalogue.aliases.items():  # exact under any name is exact
            if self._reasons.get(name) == "" and selection.compresses(alias) is False:
                self._reasons[name] = "" if selection.compresses(name) else RULED
        self._runs: dict[str, Runs] = {}

    def _take(self, name: str) -> h5py.Dataset:
        """Make a variable of it."""
        path = self._entries[name].path
        dataset = h5py.Dataset(h5py.h5d.open(self._file.id, path), readonly=True)
        storage.load_filters(dataset)
        variable, matlab = self._variables[name], self._catalogue.matlab
        if runs := written_runs(dataset):
            self._runs[name] = runs
            blank = np.asarray(storage.blank_of(dataset), dataset.dtype).view(variable.dtype)
            variable = with_checked_chunks(variable, dataset.chunks, runs, blank, matlab)
        self._source.variables.append(variable.with_reason(self._reasons[name]))
        return dataset

    def _kept(self, name: str, reason: str) -> Variable:
        stored = self._entries[name].header
        return Variable.in_side_data(name, stored.shape, str(stored.dtype), reason)

    def _stored_arrays(self, dataset: h5py.Dataset) -> list[Placement]:
        """A dataset of numbers, or each of its chunks, if no filter has changed the bytes."""
        shape, dtype = dataset.chunks or dataset.shape, dataset.dtype
        size = math.prod(shape or ()) * dtype.itemsize
        if size < skeleton.LEAST_ARRAY or not is_numeric(dtype) or storage.filters_of(dataset):
            return []
        extents = data_extents(self._path, dataset, self._file.userblock_size)
        return [Placement(at, shape, dtype) for at, length in extents if length == size]

    def whole(self) -> None:
        source, reasons = self._source, self._reasons
        blocked = {
            name: entry.storage_reason
            for name, entry in self._entries.items()
            if entry.storage_reason and not reasons[name]
        }
        # Our own lossless coding beats deflate, which matters where little else is compressed.
        only_matrices = all(reasons.values())
        cutouts: list[tuple[int, int]] = []
        among_metadata: list[Placement] = []
        user_block = self._file.userblock_size
        for name, entry in self._entries.items():
            axes = len(entry.header.shape)
            is_bulk = (only_matrices and axes == 2) or (reasons[name] == RULED and axes >= 3)
            can_cut = not (
                entry.firm_reason
                or entry.storage_reason
                or entry.default_reason
                or entry.needs_plugin
                or self._selection.as_is
            )
            if reasons[name] and can_cut and not is_bulk:
                dataset = h5py.Dataset(h5py.h5d.open(self._file.id, entry.path), readonly=True)
                is_bulk = _is_worth_unpacking(dataset)
                among_metadata += () if is_bulk else self._stored_arrays(dataset)
            if name not in blocked and (not reasons[name] or (is_bulk and can_cut)):
                cutouts += data_extents(self._path, self._take(name), user_block)
            else:
                is_away = entry.storage_reason == storage.ELSEWHERE
                reason = entry.storage_reason if is_away or name in blocked else reasons[name]
                source.kept.append(self._kept(name, reason))
        source.structure["lengths"], kept = skeleton.cut(self._path, cutouts, among_metadata)
        source.attachments = [kept]
        away = [kept.name for kept in source.kept if kept.reason == storage.ELSEWHERE]
        here = {
            name: storage_reason for name, storage_reason in blocked.items() if name not in away
        }
        source.warnings += reason_warnings(here, "--dataset compresses one in a new file")
        if away:
            source.warnings.append(
                f"the values of {listing(away)} are stored elsewhere, and other files are not in "
                "the archive; keep those files, or take the values in with --dataset"
            )
        unreadable, external = self._catalogue.unreadable, self._catalogue.external
        source.warnings += reason_warnings(dict.fromkeys(unreadable, "h5py cannot read it"))
        if external:
            source.warnings.append(
                f"{len(external)} link(s) such as {external[0]} lead to other files; "
                "they are kept, but their targets are not"
            )

    def part(self) -> None:
        source, entries = self._source, self._entries
        chosen = self._selection.pick([name for name in entries if entries[name].is_readable])
        taken = [
            name
            for name in chosen
            if not entries[name].firm_reason
            and not (entries[name].default_reason and self._reasons[name])
        ]
        for name in taken:
            self._take(name)
        extract = Extract(self._file, self._catalogue, [entries[name].path for name in chosen])
        left_empty = {entries[name].path for name in taken}
        outline = extract.to_bytes(self._path, left_empty)
        source.kept = [
            self._kept(name, self._reasons[name] or NOT_CHOSEN)
            for name, entry in entries.items()
            if entry.path in extract.datasets and entry.path not in left_empty
        ]
        source.structure["lengths"] = [len(outline)]
        if self._runs:
            source.structure["chunks"] = self._runs
        source.attachments = [lambda: [outline]]
        source.warnings += [ONLY_CHOSEN] * (not extract.is_everything)


def read(path: Path, selection: Selection) -> Source:
    with path.open("rb") as raw:
        matlab = raw.read(10) == b"MATLAB 7.3"
    source = Source("mat73" if matlab else "hdf5", [], {"matlab": True} if matlab else {})
    with _open(path) as file:
        reader = _Reader(path, file, selection, source)
        if selection.is_partial:
            reader.part()
        else:
            reader.whole()
    source.warnings += all_exact_warnings(source)
    return source


def _own_dataset(file: h5py.File, links: Mapping[str, Link], name: str) -> h5py.Dataset:
    """The dataset, provided that writing to it cannot reach another file."""
    link = links.get(name)
    require(link and link.address is not None, "a dataset is missing, or behind a link")
    dataset = h5py.Dataset(h5py.h5d.open(file.id, links[name].path))
    require(storage.is_stored_here(dataset), "a dataset is stored elsewhere")
    return dataset


def _reduce_to_chosen(
    path: Path, contents: Contents, matlab: bool
) -> tuple[list[Variable], dict[str, Runs | None]]:
    """Replace the skeleton by an extract. Returns the arrays that it lacks, and their chunks."""
    with h5py.File(path, "r") as file:
        catalogue = Catalogue.of(file, matlab)
        links = catalogue.links
        chosen = contents.selection.pick([array.name for array in contents.arrays])
        for name in chosen:
            _own_dataset(file, links, name)
        extract = Extract(file, catalogue, [links[name].path for name in chosen])
        arrays = [
            array
            for array in contents.arrays
            if is_numeric(array.dtype) and links[array.name].path in extract.datasets
        ]
        paths = {array.name: links[array.name].path for array in arrays}
        runs = {name: written_runs(extract.datasets[paths[name]]) for name in paths}
        data = extract.to_bytes(path, set(paths.values()))
    path.write_bytes(data)
    return arrays, runs


def _netcdf_type(file: h5py.File, array: Variable) -> DType | h5py.Datatype:
    """A type that netCDF has and that holds every value. It knows compound types only by name."""
    dtype = array.dtype
    if dtype.kind in "fc" and np.finfo(dtype).dtype.itemsize > 8:
        raise OutputError(f"netCDF has no type for {dtype}; write .h5 or .npy instead")
    if dtype.kind == "c" or dtype.names:
        name = f"{array.name.replace('/', '_')}_type"
        file[name] = dtype
        return file[name]
    return np.dtype({"b1": "i1", "f2": "f4"}.get(dtype.str[1:], dtype))


def _write_new(path: Path, contents: Contents) -> None:
    is_netcdf = contents.suffix in (".nc", ".nc4")
    with storage.open_for_writing(path, "w") as file:
        for array in contents.arrays:
            if array.dtype.kind in "UMm":
                raise OutputError(f"HDF5 has no type for {array.dtype}; write .npy or .npz instead")
            kind = _netcdf_type(file, array) if is_netcdf else array.dtype
            dataset = file.create_dataset(array.name, array.shape, kind)
            if dataset.dtype.kind == "i" and array.dtype.kind == "b":
                dataset.attrs["dtype"] = np.bytes_("bool")  # by which xarray turns it back
            for key, fills in (("_FillValue", array.fills[:1]), ("missing_value", array.fills[1:])):
                if fills:
                    dataset.attrs[key] = np.array(fills, dataset.dtype)
            dataset.attrs.update(array.attributes)
            for region, block in array.blocks():
                dataset[region] = block.astype(dataset.dtype, copy=False)


def write(path: Path, contents: Contents) -> None:
    if contents.structure is None:
        return _write_new(path, contents)
    skeleton.write(path, contents)
    structure, arrays = contents.structure, contents.arrays
    matlab = bool(structure.get("matlab"))
    extracted: dict[str, Runs | None] = {}
    if contents.selection.is_partial:
        arrays, extracted = _reduce_to_chosen(path, contents, matlab)
    known = extracted | structure.get("chunks", {})
    if arrays:
        with storage.open_for_writing(path, "r+") as file:
            links = links_of(file)
            for array in arrays:
                dataset = _own_dataset(file, links, array.name)
                runs = known.get(array.name) or written_runs(dataset)
                storage.write_dataset(dataset, array, matlab, runs)


def _shown_attributes(header: Variable, netcdf: bool) -> dict[str, Any]:
    """With text as str, and in netCDF as its own library shows them."""
    hidden: tuple[str, ...] = (DIMENSION_ID, DIMENSION_IDS)
    if text_of(header.attributes, "CLASS") == "DIMENSION_SCALE":
        hidden += ("CLASS", "NAME")
    shown = {}
    for key, value in header.attributes.items():
        if netcdf and np.size(value) == 1:
            value = np.ravel(value)[0]
        if not (netcdf and key in hidden):
            shown[key] = text_of({key: value}, key) if isinstance(value, bytes) else value
    return shown


def outline(path: Path, contents: Contents) -> list[Variable]:
    skeleton.write(path, contents)
    matlab = bool((contents.structure or {}).get("matlab"))
    with h5py.File(path, "r") as file:
        catalogue = Catalogue.of(file, matlab)
    shared, aliases = SharedFile(partial(h5py.File, path, "r")), catalogue.other_names()
    declared = catalogue.variables(shared)
    return [
        replace(
            stored,
            fills=(),
            attributes=_shown_attributes(stored, catalogue.is_netcdf),
            dims=declared[stored.name].dims,
            aliases=tuple(aliases.get(stored.name, ())),
        )
        for stored in catalogue.stored(shared)
        if catalogue.entries[stored.name].is_at_hand
    ]
