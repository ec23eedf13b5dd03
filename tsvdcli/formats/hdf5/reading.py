"""An HDF5 file taken apart: whole, as a skeleton with cutouts, or in part, as an extract."""

from __future__ import annotations

import errno
import math
from functools import partial
from pathlib import Path

import h5py
import numpy as np

from tsvdcli.analysis.exactness import (
    NOT_CHOSEN,
    ONLY_CHOSEN,
    RULED,
    reason_to_keep,
    reason_warnings,
)
from tsvdcli.core.arrays import is_numeric
from tsvdcli.core.errors import InputError, listing
from tsvdcli.core.selection import Selection
from tsvdcli.core.variable import Variable
from tsvdcli.formats.hdf5 import storage
from tsvdcli.formats.hdf5.catalogue import Catalogue
from tsvdcli.formats.hdf5.chunks import data_extents, written_runs
from tsvdcli.formats.hdf5.extract import Extract
from tsvdcli.formats.protocol import Source, all_exact_warnings
from tsvdcli.formats.storage import skeleton
from tsvdcli.formats.storage.chunk_grid import Runs, with_checked_chunks
from tsvdcli.formats.storage.shared_file import SharedFile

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
        for name in (name.strip("/") for name in selection.dataset):  # it may be a link
            if name not in self._entries and isinstance(linked := file.get(name), h5py.Dataset):
                self._catalogue.add(name, name.encode(), linked.id)
        self._variables = self._catalogue.variables(SharedFile(partial(_open, path)))
        self._reasons = {
            name: entry.firm_reason
            or reason_to_keep(self._variables[name], selection, entry.default_reason)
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

    def _stored_arrays(self, dataset: h5py.Dataset) -> list[skeleton.Stored]:
        """A dataset of numbers, or each of its chunks, if no filter has changed the bytes."""
        shape, dtype = dataset.chunks or dataset.shape, dataset.dtype
        size = math.prod(shape or ()) * dtype.itemsize
        if size < skeleton.LEAST_ARRAY or not is_numeric(dtype) or storage.filters_of(dataset):
            return []
        extents = data_extents(self._path, dataset, self._file.userblock_size)
        return [skeleton.Stored(at, dtype, shape) for at, length in extents if length == size]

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
        among_metadata: list[skeleton.Stored] = []
        user_block = self._file.userblock_size
        for name, entry in self._entries.items():
            axes = len(entry.header.shape)
            is_bulk = (only_matrices and axes == 2) or (reasons[name] == RULED and axes >= 3)
            can_cut = not (
                entry.firm_reason
                or entry.storage_reason
                or entry.default_reason
                or entry.needs_plugin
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
