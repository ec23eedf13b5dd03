"""A folder's archive in xarray: its netCDF and HDF5 files joined, and its other arrays beside."""

from __future__ import annotations

import posixpath
from collections.abc import Container
from functools import partial
from typing import Any

from xarray import Coordinates, Dataset

from tsvdcli.api.handle import Handle
from tsvdcli.api.xarray_joining import FileVariable, Holding, Key, StackPlace, combine
from tsvdcli.api.xarray_store import ArchiveStore, decoded, open_groups
from tsvdcli.archive.reader import FolderReader
from tsvdcli.core.errors import InputError
from tsvdcli.formats.folder.record import Input
from tsvdcli.formats.registry import FORMATS


def _is_shown_as_file(file: Input, names: list[str]) -> bool:
    """Frames without names, and those of several names that --stack has mixed, stay a stack."""
    are_named = all(f"/{names[use.array]}".endswith(f"/{use.name}") for use in file.uses)
    return are_named and FORMATS[file.format].xarray_reader is not None


def _file(
    handle: Handle,
    folder: FolderReader,
    path: str,
    decoding: dict[str, Any],
    stores: list[ArchiveStore],
) -> Holding:
    """In a file of one array, all the other variables are shown as coordinates."""
    entries, uses = folder.manifest.arrays, folder.files[path].uses
    places = {use.name: StackPlace(entries[use.array], folder.cell_of(use)) for use in uses}
    only = folder.only_array(path)
    holding = Holding(path, {}, {}, places[only] if only else None)
    for group, (dataset, store) in open_groups(handle, "", path, True, decoding).items():
        stores.append(store)
        names, holding.attrs[group] = store.names(), dataset.attrs
        for label, variable in dataset.variables.items():
            place = places.get(names.get(str(label), ""))
            is_costly = bool(place and not place.entry.exact)
            is_metadata = bool(only) and not is_costly and place is not holding.place
            is_coordinate = is_metadata or label in dataset.coords
            holding.fields[group, label] = FileVariable(variable, is_coordinate, place, is_costly)
    return holding


def _dataset(whole: Holding, group: str) -> Dataset:
    fields = {label: found for (path, label), found in whole.fields.items() if path == group}
    coords = {label: found.variable for label, found in fields.items() if found.is_coordinate}
    data = {label: found.variable for label, found in fields.items() if label not in coords}
    return Dataset(data, Coordinates(coords, indexes={}), whole.attrs.get(group))


def _other_arrays(
    handle: Handle, folder: FolderReader, shown: Container[str], decoding: dict[str, Any]
) -> dict[Key, FileVariable]:
    """The arrays that are not all in the `shown` files, each over dimensions of its own."""
    names, inputs = list(folder.tiled), folder.files
    stacks = {names[use.array] for path, f in inputs.items() if path not in shown for use in f.uses}
    others = [name for name in folder.names() if name in stacks or name not in folder.tiled]
    store = ArchiveStore(handle, "", names={name.replace("/", "_"): name for name in others})
    variables = decoded(store, decoding).variables.items()
    return {
        ("", label): FileVariable(variable, False, is_costly=True) for label, variable in variables
    }


def _close(handle: Handle, stores: list[ArchiveStore]) -> None:
    for store in stores:
        store.let_go()
    handle.close()


def open_folder(
    handle: Handle, folder: FolderReader, group: str, is_tree: bool, decoding: dict[str, Any]
) -> dict[str, Dataset]:
    """The dataset of a group that the files have, and if `is_tree` those in it, by their paths."""
    stores = list[ArchiveStore]()
    names, inputs = list(folder.tiled), folder.files
    try:
        files = {
            path: _file(handle, folder, path, decoding, stores)
            for path, file in inputs.items()
            if _is_shown_as_file(file, names)
        }
        others = Holding("", _other_arrays(handle, folder, files, decoding))
        whole = combine([*files.values()], others)
        if group and group not in whole.attrs:
            raise InputError(
                f"{handle.path} has no group {group!r}; leave it out, or give the path of a file"
            )
    except BaseException:
        _close(handle, stores)
        raise
    inside = [
        path for path in whole.attrs if is_tree and path.startswith(posixpath.join(group, ""))
    ]
    datasets = {path: _dataset(whole, path) for path in [group, *inside]}
    for dataset in datasets.values():
        dataset.set_close(partial(_close, handle, stores))
    return datasets
