"""TIFF files. Every directory and tag stays where it is, and only the pixels are taken out."""

from __future__ import annotations

import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from tsvdcli.analysis.exactness import OVERVIEW, Situation, reason_to_keep
from tsvdcli.core.arrays import Array, Region, Shape
from tsvdcli.core.errors import InputError, OutputError
from tsvdcli.core.selection import Selection
from tsvdcli.core.variable import Variable
from tsvdcli.formats.protocol import UNNAMED, Contents, Source
from tsvdcli.formats.storage import skeleton
from tsvdcli.formats.storage.placement import write_values
from tsvdcli.formats.tiff.pages import CUT_SHORT, PLAIN_TAGS, Extent, page_at, read_pages
from tsvdcli.formats.tiff.rewriting import cloud_mark, fill_skeleton
from tsvdcli.formats.tiff.stacks import Stack, find_stacks, hidden_pixels, with_exact_label_pages

_SIGNS_OF_DAMAGE = ("page offset", "offset to page", "corrupted tag list", "missing data offset")
_LINKING_TAGS = (330, 34665, 34853)
"""Sub-images, Exif and GPS."""

_CLASSIC_LIMIT = 1 << 32
_MOST_GROWTH, _MOST_OVERHEAD = 1.5, 128
"""LZW may turn 8 bits into 12, and a segment has a header and an entry in two tables."""

_complaints: ContextVar[list[str] | None] = ContextVar("complaints", default=None)


class _Listener(logging.Handler):
    """tifffile logs damage, and carries on with the pages that it has."""

    def emit(self, record: logging.LogRecord) -> None:
        if (heard := _complaints.get()) is not None:
            heard.append(record.getMessage())


logging.getLogger("tifffile").addHandler(_Listener())


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    heard: list[str] = []
    token = _complaints.set(heard)
    try:
        with tifffile.TiffFile(path, _multifile=False) as file:
            yield file
    except tifffile.TiffFileError as error:
        raise InputError(CUT_SHORT) from error
    finally:
        _complaints.reset(token)
    if any(sign in message for message in heard for sign in _SIGNS_OF_DAMAGE):
        raise InputError(CUT_SHORT)


def _is_one_picture(file: Any) -> bool:
    """Whether it is a single page with nothing hanging off it."""
    if len(file.pages) != 1:
        return False
    page = file.pages.first
    is_linked = any(code in page.tags for code in _LINKING_TAGS)
    return file.series[0].size == page.size and not is_linked


def _dialect(file: Any) -> str:
    """Names a kind of file whose tags do not tell where its pixels are, or what they mean."""
    is_huge = not file.is_bigtiff and file.filehandle.size >= _CLASSIC_LIMIT
    is_compressed = len(file.pages) and file.pages.first.compression != 1
    kinds = {
        "a compressed LSM file": file.is_lsm and is_compressed,
        "a compressed MetaMorph stack": file.is_stk and is_compressed,
        "an NDPI file": file.is_ndpi,
        "a gel image": file.is_mdgel,
        "a classic TIFF file of over 4 GiB": is_huge and len(file.pages) > 1,
    }
    return next((kind for kind, holds in kinds.items() if holds), "")


def _within_limit(stacks: list[Stack], file: Any) -> list[Stack]:
    """Compressed pages are kept if their new segments might lie beyond what an offset can say."""
    packed = [s for stack in stacks for s in stack.segments if s.is_compressed]
    most = sum(_MOST_GROWTH * sum(s.sizes()) + _MOST_OVERHEAD * s.number for s in packed)
    if file.is_bigtiff or file.filehandle.size + most < _CLASSIC_LIMIT:
        return stacks
    reason = "too large to write again unless saved as BigTIFF"
    return [
        Stack([page.kept(reason) for page in stack.pages], stack.shape, stack.axes)
        if any(segments.is_compressed for segments in stack.segments)
        else stack
        for stack in stacks
    ]


def _cut(path: Path, source: Source, stacks: list[Stack], is_cloud: bool) -> None:
    """Give the source its skeleton, which lacks the pixels of these stacks."""
    frame = 4 if is_cloud else 0
    cutouts: list[Extent] = []
    for page in (page for stack in stacks for page in stack.pages):
        if page.segments and page.segments.is_compressed:
            cutouts += [(offset - frame, length + 2 * frame) for offset, length in page.pixels]
            cutouts += page.tables if all(page.segments.counts) else []
        else:
            cutouts += page.pixels
    lengths, kept = skeleton.cut(path, cutouts)
    places = [
        stack.offset or np.diff([page.directory for page in stack.pages], prepend=0).tolist()
        for stack in stacks
    ]
    source.structure |= {"lengths": lengths, "arrays": places}
    source.attachments = [kept]


def _survey(file: Any) -> tuple[list[Stack], bool, str]:
    """The stacks, and whether the first is the one plain series; or what the file is instead."""
    try:
        if dialect := _dialect(file):
            return [], False, dialect
        stacks = _within_limit(find_stacks(file, read_pages(file)), file)
        return stacks, len(file.series) == 1 and file.series[0].dataoffset is not None, ""
    except (InputError, MemoryError, OSError, tifffile.TiffFileError):
        raise
    except Exception:  # a tag can have any type and any count
        return [], False, "a TIFF file with tags that tsvd does not understand"


def read(path: Path, selection: Selection) -> Source:
    source, taken = Source("tiff", []), []
    with _opened(path) as file:
        stacks, is_plain, dialect = _survey(file)
        source.is_picture = not dialect and _is_one_picture(file)
        is_cloud = bool(cloud_mark(file.filehandle))
    if dialect:
        source.warnings.append(f"it is {dialect}, so it is kept byte for byte")
    is_one_image = is_plain or all(page.is_sub_image for s in stacks[1:] for page in s.pages)
    for number, stack in enumerate(stacks):
        is_main = is_one_image and not number
        name = UNNAMED if is_main else f"pages{number}"
        subject = "its image" if len(stacks) == 1 else name
        if not stack.segments or name in selection.as_is:
            source.kept.append(stack.kept(name, selection.as_is.get(name, "")))
            source.structure.setdefault("kept", {})[name] = [p.directory for p in stack.pages]
            if stack.segments:
                source.structure.setdefault("shapes", {})[name] = stack.shape
            else:
                source.warnings.append(f"{subject} has {stack.kind.reason}, so it is kept as it is")
            continue
        variable = stack.variable(
            name, path, stack.kind.reason or OVERVIEW * (is_plain and not is_main)
        )
        if variable.reason:
            situation = Situation.of(name, selection, is_imagery=True)
            variable = variable.with_reason(reason_to_keep(variable, situation))
        if variable.exact and variable.reason == stack.kind.reason:
            source.warnings.append(
                f"{subject} has {variable.reason}, so it is kept exactly; "
                f"a --rule for {name} compresses it"
            )
        variable = replace(variable, mask=hidden_pixels(path, stack, stacks))
        is_named = selection.compresses(name) is not None
        source.variables.append(variable if is_named else with_exact_label_pages(variable, stack))
        taken.append(stack)
    _cut(path, source, taken, is_cloud)
    source.imagery = [variable.name for variable in source.variables]
    return source


def _read_kept(path: Path, directories: list[int], shape: Shape, region: Region) -> Array:
    with tifffile.TiffFile(path, **PLAIN_TAGS) as file:
        frames = [page_at(file, at).asarray(maxworkers=1) for at in directories]
    return np.reshape(frames, shape)[region]


def outline(path: Path, contents: Contents) -> list[Variable]:
    """The pages that stayed in the skeleton."""
    structure, members = contents.structure or {}, []
    if "kept" not in structure:
        return []
    skeleton.write(path, contents)
    with tifffile.TiffFile(path, **PLAIN_TAGS) as tiff:
        for name, directories in structure["kept"].items():
            page = page_at(tiff, directories[0])
            shape = (len(directories),) * (len(directories) > 1) + page.shape
            shape = tuple(structure.get("shapes", {}).get(name, shape))
            if page.dtype:
                read = partial(_read_kept, path, directories, shape)
                members.append(Variable(name, shape, page.dtype, read))
    return members


def _write_new(path: Path, array: Variable) -> None:
    if len(array.shape) < 2 or array.dtype.kind not in "iufc" or not math.prod(array.shape):
        raise OutputError("TIFF takes numbers in two axes or more; write .npy instead")
    colour = len(array.shape) > 2 and array.shape[-1] in (3, 4)
    place: Any = tifffile.imwrite(
        path,
        shape=array.shape,
        dtype=array.dtype,
        byteorder=">" if array.dtype.str[0] == ">" else "<",
        photometric="rgb" if colour else "minisblack",
        returnoffset=True,
    )
    with path.open("r+b") as file:
        write_values(file, place[0], array)


def write(path: Path, contents: Contents) -> None:
    structure = contents.structure
    if not structure:
        _write_new(path, contents.only_array())
    elif "arrays" not in structure:
        from tsvdcli.formats.version1 import write_tiff

        write_tiff(path, contents)
    else:
        skeleton.write(path, contents)
        if contents.arrays:
            fill_skeleton(path, structure, contents.arrays)
