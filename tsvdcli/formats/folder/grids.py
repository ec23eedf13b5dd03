"""Stacks whose names nearly fill a grid, laid out on that grid with holes."""

from __future__ import annotations

import math
from dataclasses import replace

from tsvdcli.formats.folder.frames import FrameReader, Origin
from tsvdcli.formats.folder.grouping import stacked
from tsvdcli.formats.folder.names import grid_with_holes
from tsvdcli.formats.protocol import Source


def on_grids(source: Source) -> Source:
    """A step apart from `read`, since plain factors and --reshape have no place for holes."""
    variables, records = list(source.variables), list(source.structure["arrays"])
    for number, variable in enumerate(variables):
        reader = variable.reader
        assert isinstance(reader, FrameReader)
        if variable.exact or len(reader.stack) != 1:
            continue
        if not (found := grid_with_holes(variable.files)):
            continue
        grid, cells = found
        origins: list[Origin | None] = [None] * math.prod(grid)
        for cell, origin in zip(cells, reader.origins, strict=True):
            origins[cell] = origin
        variables[number] = stacked(variable, reader, origins, grid)
        holes = [cell for cell, origin in enumerate(origins) if not origin]
        records[number] = records[number] | {"holes": holes}
    return replace(source, variables=variables, structure=source.structure | {"arrays": records})
