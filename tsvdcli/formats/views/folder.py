"""A folder, file by file. A file that was taken apart is seen through the view of its format."""

from __future__ import annotations

import os
import stat
from collections import defaultdict
from collections.abc import Collection
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from tsvdcli.core.arrays import Array, DType, Region, Shape, region_shape
from tsvdcli.core.errors import InputError, TsvdError
from tsvdcli.core.selection import Selection
from tsvdcli.core.threads import thread_map
from tsvdcli.core.variable import Reader, Variable
from tsvdcli.formats.folder.files import chosen_tree
from tsvdcli.formats.folder.record import Input, Record, Use
from tsvdcli.formats.protocol import Item, Request, Source, View, reading_input
from tsvdcli.formats.registry import FORMATS
from tsvdcli.formats.storage.holding import Holder
from tsvdcli.formats.storage.tree import Tree
from tsvdcli.formats.views.items import BYTES, VALUES, array_item, as_listed, file_digest

_INSIDE = "\0"
"""Parts the path of a file from the name of an item in it. No path holds one."""

_LEAST_MEMORY = 64 << 20
"""The program itself takes more than this."""


def _read_stack(frames: dict[Shape, Reader], dtype: DType, region: Region) -> Array:
    """A hole reads as zeros."""
    front, values = len(next(iter(frames))), np.zeros(region_shape(region), dtype)

    def load(place: Shape) -> None:
        cell = tuple(part.start + index for part, index in zip(region, place, strict=False))
        if cell in frames:
            values[place] = frames[cell](region[front:])

    thread_map(load, np.ndindex(values.shape[:front]))
    return values


def _plain_item(path: Path, follows_links: bool) -> Item:
    if path.is_symlink() and not follows_links:
        return Item({"the link": os.readlink(path)})
    if path.is_dir():
        return Item()
    mode = {"the executable bit": bool(path.stat().st_mode & stat.S_IXUSR)}
    return Item({BYTES: file_digest(path)}, mode)


def _values(array: Variable) -> object:
    return array_item(array, False).content[VALUES]


def _label(path: str, name: str) -> str:
    return f"{path}{_INSIDE}{name}"


class _FolderViewer:
    def __init__(self, root: Path, request: Request) -> None:
        self._root, self._request, self._record = root, request, Record(request.structure)
        self._cells = [self._record.cells(k, array.shape) for k, array in enumerate(request.arrays)]
        self._holder = Holder(max(request.selection.memory, _LEAST_MEMORY))
        self._restored: dict[str, set[str]] = defaultdict(set)
        for label in request.restored or ():
            path, _, name = label.partition(_INSIDE)
            self._restored[path].add(name)

    def _path(self, file: Input) -> str:
        return file.path if self._request.restored is None else file.former_path

    def _frame(self, use: Use) -> Variable:
        array, front = self._request.arrays[use.array], len(self._cells[use.array][0])
        return Variable(use.name, array.shape[front:], array.dtype.newbyteorder(use.byte_order))

    def _inside(self, file: Input) -> View:
        path, request = self._root / self._path(file), self._request
        if not path.is_file():
            return {}
        inner = replace(
            request,
            structure=file.structure or {},
            hold=partial(self._holder.hold, is_slow=True),
            arrays=[self._frame(use) for use in file.uses],
            restored=None if request.restored is None else self._restored[file.former_path],
        )
        try:
            with reading_input():
                view = FORMATS[file.format].view(path, inner)
        except InputError as error:
            raise InputError(f"{self._path(file)}: {error}") from error
        own = view.get("", Item())
        mode = {"the executable bit": bool(path.stat().st_mode & stat.S_IXUSR)}
        return view | {"": replace(own, packaging={**own.packaging, **mode})}

    def _other_paths(self) -> Collection[str]:
        """In the original: those that were restored, and those that the selection takes in."""
        root, request = self._root, self._request
        if request.restored is None:
            paths = set(Tree.scan(root, Selection()).paths)
        else:
            restored = (path for path in self._restored if _label(path, "") in request.restored)
            paths = {path for path in restored if os.path.lexists(root / path)}
            if not request.is_part:
                paths |= set(chosen_tree(root, request.selection).paths)
        return sorted(paths - set(map(self._path, self._record.inputs)))

    def view(self) -> View:
        request = self._request
        view: View = {}
        frames: list[dict[Shape, Reader]] = [{} for _ in request.arrays]
        inputs = self._record.inputs
        for file, inner in zip(inputs, thread_map(self._inside, inputs), strict=True):
            for use in file.uses:
                item, cell = inner.get(use.name, Item()), self._cells[use.array][use.frame]
                if not (frame := item.array and as_listed(item.array, self._frame(use))):
                    continue
                if cell in frames[use.array]:  # an array that is the same in all its files
                    is_same = _values(frame) == _values(
                        replace(frame, reader=frames[use.array][cell])
                    )
                    inner[use.name] = replace(item, content={**item.content, VALUES: is_same})
                else:
                    frames[use.array][cell] = frame.read
            view |= {
                _label(file.former_path, name): replace(item, array=None, can_be_chosen=False)
                for name, item in inner.items()
            }
        for path in self._other_paths():
            # A link that was named to be stacked stands for its file.
            is_named = bool(request.selection.listed) and request.selection.stack
            follows = is_named and path not in request.structure["links"]
            view[_label(path, "")] = _plain_item(self._root / path, follows)
        for array, cells, found in zip(request.arrays, self._cells, frames, strict=True):
            if len(found) == len(set(cells)):
                read = partial(_read_stack, found, array.dtype)
                view[array.name] = Item(array=Variable(array.name, array.shape, array.dtype, read))
        return view


def view(path: Path, request: Request) -> View:
    return _FolderViewer(path, request).view()


def _declared_in(root: Path, file: Input, use: Use) -> Variable | None:
    with suppress(TsvdError), reading_input():
        source = FORMATS[file.format].read(root / file.former_path, Selection(matrices=True))
        return next((found for found in source.variables if found.name == use.name), None)
    return None


def _read_mask(root: Path, file: Input, use: Use, region: Region) -> Array:
    found = _declared_in(root, file, use)
    return found.mask(region) if found and found.mask else np.zeros(region_shape(region), bool)


def reopen(root: Path, request: Request, view: View) -> Source:
    """The stacks of an original folder, with what the first file of each one declares."""
    record, variables = Record(request.structure), []
    for number, array in enumerate(request.arrays):
        if not (viewed := view.get(array.name, Item()).array):
            continue
        users = dict(zip(record.cells(number, array.shape), record.users[number], strict=True))
        front = len(next(iter(users)))
        paths = [
            users[cell][0].former_path if cell in users else ""
            for cell in np.ndindex(array.shape[:front])
        ]
        masks: dict[Shape, Reader] = {
            cell: partial(_read_mask, root, *user) for cell, user in users.items()
        }
        variable = Variable(
            array.name, array.shape, array.dtype, viewed.read, files=tuple(paths),
            frame_axes=len(array.shape) - front, mask=partial(_read_stack, masks, np.dtype(bool)),
        )  # fmt: skip
        if first := _declared_in(root, *next(iter(users.values()))):
            channels = first.channel_axis
            names = ["frame"] if front == 1 else [f"frame{axis}" for axis in range(front)]
            variable = replace(
                variable,
                dims=(*names, *first.dims) if first.dims else (),
                channel_axis=None if channels is None else channels + front,
                watched_axes=tuple(axis + front for axis in first.watched_axes),
                units=first.units,
            )
        variables.append(variable)
    taken = {label.partition(_INSIDE)[0] for label in view if _INSIDE in label}
    files = [
        root / path
        for path in taken
        if not (path in request.structure["links"] or (root / path).is_dir())
    ]
    return Source(
        "folder", variables, size=sum(file.stat().st_size for file in files if file.exists())
    )
