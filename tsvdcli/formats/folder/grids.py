"""Stacks whose names nearly fill a grid, laid out on that grid with holes."""

from __future__ import annotations

import math
from dataclasses import replace

from tsvdcli.formats.folder.frames import FrameReader, Opening
from tsvdcli.formats.folder.grouping import stacked
from tsvdcli.formats.folder.names import grid_with_holes
from tsvdcli.formats.protocol import Source


def on_grids(source: Source) -> Source:
    """A step apart from `read`, since plain factors and --reshape have no place for holes."""
    variables, groups = list(source.variables), list(source.structure["images"])
    for number, variable in enumerate(variables):
        reader = variable.read
        assert isinstance(reader, FrameReader)
        if variable.exact or len(reader.stack) != 1:
            continue
        if not (found := grid_with_holes(variable.files)):
            continue
        grid, cells = found
        openings: list[Opening | None] = [None] * math.prod(grid)
        for cell, opening in zip(cells, reader.openings, strict=True):
            openings[cell] = opening
        variables[number] = replace(
            stacked(variable, grid),
            read=replace(reader, openings=openings, stack=grid),
            files=tuple(opening.path if opening else "" for opening in openings),
        )
        holes = [cell for cell, opening in enumerate(openings) if not opening]
        groups[number] = groups[number] | {"holes": holes}
    return replace(source, variables=variables, structure=source.structure | {"images": groups})
