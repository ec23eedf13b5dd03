"""What ENVI and NIfTI share: one raw array in a skeleton, with its header there or beside it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

from tsvdcli.analysis.exactness import Situation, reason_to_keep
from tsvdcli.core.arrays import Array, Region
from tsvdcli.core.errors import require
from tsvdcli.core.selection import Selection
from tsvdcli.core.variable import Variable
from tsvdcli.formats.protocol import UNNAMED, Contents, Source
from tsvdcli.formats.sidecars import Pair
from tsvdcli.formats.storage import deflated, skeleton
from tsvdcli.formats.storage.placement import Placement, check_length


@dataclass(frozen=True)
class Declared:
    """What a header says: where the values lie, and the `variable`, which has no reader yet.

    The variable's reason holds unless the user asks for the array to be compressed.
    """

    placement: Placement
    variable: Variable
    warnings: list[str] = field(default_factory=list)


def _read_region(data: deflated.Unwrapped, placement: Placement, region: Region) -> Array:
    return placement.read(data.path, region)


def take_apart(
    name: str, files: Path | Pair, is_gzip: bool, declared: Declared | str, selection: Selection
) -> Source:
    """In place of what is `declared`, a text says why all is kept byte for byte."""
    path = files.data if isinstance(files, Pair) else files
    data = deflated.Unwrapped(path, is_gzip)
    source, cutouts = Source(name, [], size=path.stat().st_size), []
    selection.pick([] if isinstance(declared, str) else [UNNAMED])
    if isinstance(declared, str):
        source.warnings.append(f"all is kept exactly, since {declared}")
    else:
        place, subject = declared.placement, path.name if isinstance(files, Pair) else "it"
        check_length(data.path.stat().st_size, place.end, subject)
        cutouts.append((place.offset, place.nbytes))
        variable = replace(declared.variable, reader=partial(_read_region, data, place))
        if variable.reason:
            variable = variable.with_reason(
                reason_to_keep(variable, Situation.of(UNNAMED, selection))
            )
        source.variables.append(variable)
        source.structure["order"] = list(place.order)
        source.warnings += declared.warnings
        if surplus := data.path.stat().st_size - place.end:
            source.warnings.append(f"{surplus:,} bytes follow the array; they are kept exactly")

    def kept() -> Iterator[bytes]:  # refers to `data`, so that its temporary file stays
        yield from skeleton.cut(data.path, cutouts)[1]()

    source.structure["lengths"] = skeleton.cut(data.path, cutouts)[0]
    source.attachments.append(kept)
    if is_gzip:
        source.structure["gzip"] = deflated.stamp_of(path)
    if isinstance(files, Pair):
        size = files.header.stat().st_size
        source.attachments.append(skeleton.whole_file(files.header))
        source.pair = files.header, files.data
        source.structure["pair"] = files.naming()
        source.suffix, source.size = path.suffix, path.stat().st_size + size
    return source


def write(path: Path, contents: Contents) -> None:
    """Write the file that holds the values. A header beside it is the last attachment, as it is."""
    structure = contents.structure or {}
    plain = path.with_name("plain") if "gzip" in structure else path
    lengths, order = structure["lengths"], tuple(structure.get("order", ()))
    places = [Placement(lengths[0], array.shape, array.dtype, order) for array in contents.arrays]
    fits = all(sorted(order) == list(range(len(place.shape))) for place in places)
    cutouts = [place.nbytes for place in places]
    require(
        fits and len(cutouts) <= 1 and cutouts == lengths[1::2], "its array does not fit its place"
    )
    with plain.open("wb") as file:
        skeleton.rebuild(file, lengths, contents.attachments[0])
        for place, array in zip(places, contents.arrays, strict=True):
            place.write(file, array.blocks())
    if "gzip" in structure:
        deflated.wrap(plain, path, structure["gzip"])
        plain.unlink()


def members(declared: Declared | str, contents: Contents) -> list[Variable]:
    if isinstance(declared, str):
        return []
    return [replace(declared.variable, reader=contents.only_array().reader)]
