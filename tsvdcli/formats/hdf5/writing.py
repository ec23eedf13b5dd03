"""An HDF5 file from an archive: the original, an extract of it, or a new one."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from tsvdcli.analysis.attributes import text_of
from tsvdcli.core.arrays import DType, is_numeric
from tsvdcli.core.errors import OutputError, require
from tsvdcli.core.variable import Variable
from tsvdcli.formats.hdf5 import storage
from tsvdcli.formats.hdf5.catalogue import DIMENSION_ID, DIMENSION_IDS, Catalogue, Link, links_of
from tsvdcli.formats.hdf5.chunks import written_runs
from tsvdcli.formats.hdf5.extract import Extract
from tsvdcli.formats.protocol import Contents
from tsvdcli.formats.storage import skeleton
from tsvdcli.formats.storage.chunk_grid import Runs
from tsvdcli.formats.storage.shared_file import SharedFile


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
