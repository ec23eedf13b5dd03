"""A MATLAB 5 to 7 file: the archive's arrays as SciPy loads them, and all other bytes.

SciPy loads a variable whole, so one that is too large for that is read by tsvd itself.
"""

from __future__ import annotations

import io
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from tsvdcli.core.arrays import Array, Region
from tsvdcli.core.threads import ignoring_warnings
from tsvdcli.core.variable import Variable
from tsvdcli.formats.mat.elements import HEADER, SUBSYSTEM, Element, MatlabValue, byte_order, survey
from tsvdcli.formats.protocol import Item, Request, View
from tsvdcli.formats.storage.skeleton import file_pieces
from tsvdcli.formats.views.items import PIECE, array_item, digest

_MOST_LOADED = 2 * PIECE
_LOADS_OF_A_VARIABLE = 8
"""It is loaded anew for each array in it, so a struct of more arrays is not."""


def _inside(value: Any, steps: list[str]) -> Any:
    """The array at a path into structs and cells, whose places count from 1."""
    while steps:
        is_placed = value.dtype.names is None or value.size > 1
        value = value.ravel("F")[int(steps.pop(0)) - 1 if is_placed else 0]
        value = value[steps.pop(0)] if isinstance(value, np.void) else value
    return value


def _load(header: bytes, element: Element, matrix: MatlabValue, region: Region) -> Array:
    import scipy.io

    name, *steps = matrix.name.split("/")
    data = b"".join([header, *file_pieces(element.body.path, element.start, element.stop)])
    with suppress(Exception), ignoring_warnings():  # it refuses some objects
        values = _inside(scipy.io.loadmat(io.BytesIO(data))[name], steps)
        return np.asarray(values[region], element.value_type(matrix))
    return element.read(matrix, region)


def _around(element: Element, size: int, cut: list[MatlabValue]) -> Iterator[bytes]:
    """Its bytes but for these arrays' values, and the lengths that follow from their type."""
    cutouts = {(part.tag, part.next) for matrix in cut for part in matrix.parts}
    cutouts |= {(outer.tag + 4, outer.start) for matrix in cut for outer in matrix.around}
    at = 0
    for start, stop in [*sorted(cutouts), (size, size)]:
        yield from element.body.pieces(at, max(start - at, 0))
        at = stop


def view(path: Path, request: Request) -> View:
    header = b"".join(file_pieces(path, 0, HEADER))
    text = header[: SUBSYSTEM.start] + header[SUBSYSTEM.stop :]  # that is an offset, and may move
    listed = {array.name for array in request.arrays}
    found: View = {}
    unnamed: list[bytes] = []
    for element, size, matrices in survey(path, byte_order(header)):
        if matrices and request.skips(matrices[0].name):
            found |= {matrix.name: Item(can_be_chosen=True) for matrix in matrices}
            continue
        cut = [matrix for matrix in matrices if matrix.name in listed and matrix.class_type]
        around = {"the bytes": digest(_around(element, size, cut))}
        if not matrices:
            unnamed += [around["the bytes"]] * (size >= 8)
            continue
        found |= {matrix.name: Item() for matrix in matrices}
        found[matrices[0].name] = Item(around)
        is_loaded = size <= _MOST_LOADED and len(cut) <= _LOADS_OF_A_VARIABLE
        for matrix in cut:
            read = partial(_load, header, element) if is_loaded else element.read
            array = Variable(
                matrix.name,
                matrix.shape,
                np.dtype(element.value_type(matrix)),
                partial(read, matrix),
            )
            # Format 1 wrote such a variable anew, from its name and values.
            found[matrix.name] = array_item(
                array, True, {}, around if matrix is matrices[0] else {}
            )
    return found | {"": Item({"the header": text}, {"the elements without a name": unnamed})}
