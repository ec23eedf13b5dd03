"""A classic netCDF file as the netCDF4 package shows it, with no masking or scaling.

Without that package, and for the files that it misreads, the header is read by tsvd itself.
"""

from __future__ import annotations

import threading
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from tsvdcli.core.arrays import Array, Region
from tsvdcli.core.variable import Variable
from tsvdcli.formats.netcdf import read_header
from tsvdcli.formats.protocol import Item, Request, View
from tsvdcli.formats.views.items import array_item, named_attributes, skeleton_digest

_ONE_AT_A_TIME = threading.RLock()  # the netCDF library is not safe in threads

_Variables = dict[str, tuple[Variable, tuple[str, ...], dict[str, Any]]]
"""The values, the dimensions and the attributes of each."""


class _File:
    def __init__(self, path: Path) -> None:
        import netCDF4

        self.dataset = netCDF4.Dataset(path, keepweakref=True)
        self.dataset.set_auto_maskandscale(False)
        self.dataset.set_auto_chartostring(False)

    def close(self) -> None:
        with _ONE_AT_A_TIME:
            self.dataset.close()


def _read(path: Path, request: Request, name: str, region: Region) -> Array:
    with _ONE_AT_A_TIME:
        return np.asarray(request.files.get(path, _File).dataset.variables[name][region or ...])


def _by_library(path: Path, request: Request) -> tuple[dict[str, Any], _Variables]:
    with _ONE_AT_A_TIME:
        file = request.files.get(path, _File).dataset
        return vars(file), {
            name: (
                Variable(name, found.shape, found.dtype, partial(_read, path, request, name)),
                found.dimensions,
                vars(found),
            )
            for name, found in file.variables.items()
        }


def _contents(path: Path, request: Request) -> tuple[dict[str, Any], _Variables]:
    header = read_header(path)
    with path.open("rb") as file:  # the library misreads a count of records that is left open
        is_counted = file.read(len(header.opening())) == header.opening()
    if is_counted:
        with suppress(ImportError, OSError, RuntimeError, UnicodeError):
            return _by_library(path, request)
    return header.attrs, {
        name: (
            Variable(
                e.name,
                e.place.shape,
                e.place.dtype.newbyteorder("="),
                partial(_native, e.place, path),
            ),
            e.dims,
            e.attrs,
        )
        for name, e in header.entries.items()
    }


def _native(place: Any, path: Path, region: Region) -> Array:
    return np.asarray(place.read(path, region), place.dtype.newbyteorder("="))


def view(path: Path, request: Request) -> View:
    attributes, variables = _contents(path, request)
    listed = {array.name for array in request.arrays}
    if request.is_part:
        around = read_header(path).text  # its dimensions and its own attributes
    else:
        around = skeleton_digest(path, request.structure["lengths"])
    found = {}
    for name, (array, dims, own) in variables.items():
        if request.skips(name):
            found[name] = Item(can_be_chosen=True)
        else:
            content = {"the dimensions": dims} | named_attributes(own)
            found[name] = array_item(array, name in listed, content)
    return found | {"": Item(named_attributes(attributes), {"the bytes around the values": around})}
