"""An archive as xarray's undecoded variables.

xarray's own reader opens the outline of a netCDF file or a Zarr store, so dimensions and attributes
are those of the restored file. Only the values of the tiled arrays come from here.
"""

from __future__ import annotations

import importlib.util
import os
import posixpath
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from xarray import Dataset, Variable, backends
from xarray.core import indexing

from tsvdcli.api.handle import Handle
from tsvdcli.archive.reader import ArchiveReader
from tsvdcli.core import variable as core
from tsvdcli.core.arrays import Array, DType, Shape
from tsvdcli.core.errors import InputError, TsvdWarning
from tsvdcli.core.threads import ProcessLock

# netCDF-4 puts this before the name of a variable that is named like a dimension not its own.
_NOT_A_COORDINATE = "_nc4_non_coord_"
_NO_READER = "the file's own attributes are left out; pip install netCDF4 (the 'xarray' extra)"


def _open_outline(reader: str | None, path: Path, group: str) -> Any:
    """The store that xarray would choose for the restored file."""
    stores: Any = backends
    if reader == "zarr":
        return stores.ZarrStore.open_group(str(path), mode="r", group=group or None)
    if importlib.util.find_spec("netCDF4"):
        return stores.NetCDF4DataStore.open(str(path), group=group or None)
    if reader == "hdf5":
        return stores.H5NetCDFStore.open(str(path), group=group or None, phony_dims="access")
    if group:
        raise ValueError("classic netCDF has no groups")
    return stores.ScipyDataStore(str(path))


@dataclass(frozen=True)
class _Outline:
    store: Any
    variables: dict[str, Variable]
    attrs: dict[str, Any]
    process: int


@dataclass(eq=False)
class _Values(backends.BackendArray):
    """`name` is the array's in the archive, or else `label` is the variable's in the outline.

    A netCDF-4 variable may be shorter than its unlimited dimension, and reads as `beyond` there.
    """

    store: ArchiveStore
    shape: Shape
    dtype: DType  # type: ignore[assignment]
    name: str = ""
    label: str = ""
    beyond: Any = None

    def __getitem__(self, key: Any) -> Any:
        support = indexing.IndexingSupport.OUTER
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _stored(self, key: tuple[Any, ...]) -> Array:
        values = self.store.read(self.name, key)
        # The archive has the sign that `_Unsigned` gives, which xarray applies by itself.
        native = values.astype(values.dtype.newbyteorder("="), copy=False)
        return native.view(self.dtype.newbyteorder("=")).astype(self.dtype, copy=False)

    def _read(self, key: tuple[Any, ...]) -> Array:
        if self.label:
            return np.array(self.store.variable_in_outline(self.label)[key].values)
        if self.beyond is None:
            return self._stored(key)
        picks = [np.arange(size)[part] for size, part in zip(self.shape, key, strict=True)]
        sizes = self.store.array(self.name).shape
        inside = [np.ravel(pick)[np.ravel(pick) < n] for pick, n in zip(picks, sizes, strict=True)]
        values = np.full([pick.size for pick in picks], self.beyond, self.dtype)
        values[tuple(slice(len(part)) for part in inside)] = self._stored(tuple(inside))
        return values.reshape([pick.size for pick in picks if pick.ndim])


class ArchiveStore(backends.AbstractDataStore):
    """One group of an archive, or of one `file` in a folder's archive.

    In a tree of groups, the dimensions that are made up must differ from group to group, which
    `is_in_tree` asks for. With `names`, it has just these arrays, by their labels in xarray.
    """

    def __init__(
        self,
        handle: Handle,
        group: str,
        file: str = "",
        is_in_tree: bool = False,
        names: dict[str, str] | None = None,
    ) -> None:
        self._handle, self._group, self._file = handle, group, file
        self._is_in_tree, self._given_names = is_in_tree, names
        self._lock = ProcessLock()
        self._opened: _Outline | None = None

    def __reduce__(self) -> tuple[type[ArchiveStore], tuple[Any, ...]]:
        fields = self._handle, self._group, self._file, self._is_in_tree, self._given_names
        return ArchiveStore, fields

    @property
    def _reader(self) -> ArchiveReader:
        return self._handle.reader(self._file)

    def array(self, name: str) -> core.Variable:
        return self._reader.array(name)

    def read(self, name: str, key: Any) -> Array:
        return self._handle.read(name, key, self._file)

    def _outline(self, path: Path) -> _Outline:
        with self._lock:
            if self._opened is None or self._opened.process != os.getpid():
                store = _open_outline(self._reader.format.xarray_reader, path, self._group)
                try:
                    variables, attrs = store.load()
                except BaseException:
                    store.close()
                    raise
                self._opened = _Outline(store, dict(variables), dict(attrs), os.getpid())
            return self._opened

    def variable_in_outline(self, label: str) -> Variable:
        return self._outline(self._reader.outline() or Path()).variables[label]

    def children(self) -> list[str]:
        """The paths of the groups in this one. Ask after `load`, to get the empty ones too."""
        reader, start = self._reader, posixpath.join(self._group, "")
        inside = [name.removeprefix(start) for name in reader.names() if name.startswith(start)]
        names = [name.partition("/")[0] for name in inside if "/" in name]
        store: Any = self._opened.store if self._opened else None
        if hasattr(store, "zarr_group"):
            names = [*store.zarr_group.group_keys(), *names]
        elif hasattr(store, "ds"):
            names = [*getattr(store.ds, "groups", ()), *names]
        return [start + name for name in dict.fromkeys(names)]

    def names(self) -> dict[str, str]:
        """The arrays of this group: the name of each in the archive, by its label in xarray."""
        if self._given_names is not None:
            return self._given_names
        reader = self._reader
        aliases = reader.aliases()
        return {
            posixpath.basename(name).removeprefix(_NOT_A_COORDINATE): aliases.get(name, name)
            for name in sorted([*reader.names(), *aliases], key=lambda n: _NOT_A_COORDINATE in n)
            if posixpath.dirname(name) == self._group
        }

    def _lazy(self, values: _Values, dims: Any, attrs: Any, encoding: Any) -> Variable:
        encoding = dict(encoding) | {"source": str(self._handle.path)}
        if values.name:
            array = self.array(values.name)
            chunks: list[Any] = list(array.tile_shape)
            if isinstance(array.reader, core.TiledReader) and array.reader.edges:
                chunks[0] = tuple(np.diff(array.reader.edges).tolist())
            encoding["preferred_chunks"] = dict(zip(dims, chunks, strict=True))
            for key in ("chunks", "shards"):  # to_zarr would refuse chunks that cut across these
                encoding.pop(key, None)
        return Variable(dims, indexing.LazilyIndexedArray(values), dict(attrs), encoding)

    def _like(self, label: str, name: str, model: Variable) -> Variable:
        values = _Values(self, model.shape, model.dtype, label=label)
        if array := self._reader.tiled.get(name):
            last = (-1,) * model.ndim
            beyond = None if array.shape == model.shape else model[last].values
            values = _Values(self, model.shape, model.dtype, name, beyond=beyond)
        return self._lazy(values, model.dims, model.attrs, model.encoding)

    def _described_by_outline(self, names: dict[str, str]) -> _Outline | None:
        """None where xarray could not show the arrays of the restored file."""
        reader = self._reader
        path, kind = reader.outline(), reader.format.xarray_reader
        if not path or not kind:
            return None
        has_halves = any(
            declared.dtype.char == "e" for declared in reader.outline_arrays().values()
        )
        if has_halves and kind == "hdf5":  # netCDF takes them for text
            return None
        try:
            outline = self._outline(path)
        except Exception:  # each reader has its own way to refuse a file that is not of its kind
            if kind != "zarr" and not importlib.util.find_spec("netCDF4"):
                warnings.warn(_NO_READER, TsvdWarning, stacklevel=2)
            return None
        tiled = {label for label, name in names.items() if name in reader.tiled}
        return outline if tiled <= set(outline.variables) else None

    def _plain_variables(self, names: dict[str, str]) -> dict[str, Variable]:
        declarations, variables = self._reader.outline_arrays(), {}
        sizes: dict[str, int] = {}
        inside = (name.startswith(self._group + "/") for name in self._reader.names())
        if self._group and not (names or any(inside) or self._is_in_tree):
            raise InputError(f"{self._handle.path} has no group {self._group!r}; leave it out")
        for label, name in names.items():
            try:
                array, declared = self.array(name), declarations.get(name)
            except InputError as error:
                warnings.warn(str(error), TsvdWarning, stacklevel=2)
                continue
            dims, shape = declared.dims if declared else (), array.shape
            fits = len(set(filter(None, dims))) == len(shape) and all(
                sizes.setdefault(dim, size) == size for dim, size in zip(dims, shape, strict=True)
            )
            if not fits:
                prefix = f"{label}_" * (len(names) > 1)
                if self._is_in_tree and self._group:
                    prefix = f"{self._group.replace('/', '_')}_{prefix}"
                dims = tuple(f"{prefix}dim_{axis}" for axis in range(len(shape)))
            is_recast = declared and "_Unsigned" in declared.attributes and array.dtype.kind in "iu"
            values = _Values(
                self, shape, declared.dtype if declared and is_recast else array.dtype, name
            )
            variables[label] = self._lazy(values, dims, self._reader.attributes(name), {})
        return variables

    def load(self) -> Any:
        names = self.names()
        outline = self._described_by_outline(names)
        if outline is None:
            return self._plain_variables(names), {}
        if unlisted := [label for label in outline.variables if label not in names]:
            warnings.warn(
                f"{', '.join(unlisted)} left out, being ragged or stored elsewhere; "
                "restore the file to read them",
                TsvdWarning,
                stacklevel=2,
            )
        variables = {
            label: self._like(label, names[label], model)
            for label, model in outline.variables.items()
            if label in names
        }
        return variables, outline.attrs

    def get_encoding(self) -> Any:
        return dict(self._opened.store.get_encoding()) if self._opened else {}

    def let_go(self) -> None:
        """Close the outline. It is opened again if it is needed."""
        with self._lock:
            opened, self._opened = self._opened, None
        if opened and opened.process == os.getpid():
            opened.variables.clear()  # SciPy cannot close a file while arrays are mapped from it
            opened.store.close()

    def close(self) -> None:
        self.let_go()
        self._handle.close()


def open_groups(
    handle: Handle, group: str, file: str, is_tree: bool, decoding: dict[str, Any]
) -> dict[str, tuple[Dataset, ArchiveStore]]:
    """A group as a dataset with the store behind it, and if `is_tree` all groups in it, by path."""
    opened: dict[str, tuple[Dataset, ArchiveStore]] = {}
    pending, stores = [group], []
    try:
        for path in pending:
            stores.append(ArchiveStore(handle, path, file, is_tree))
            opened[path] = decoded(stores[-1], decoding), stores[-1]
            pending += stores[-1].children() if is_tree else []
    except BaseException:
        for store in stores:
            store.let_go()
        raise
    return opened


def decoded(store: ArchiveStore, decoding: dict[str, Any]) -> Dataset:
    return backends.StoreBackendEntrypoint().open_dataset(store, **decoding)
