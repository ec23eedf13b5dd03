"""Which files of a folder are taken, and what each holds once its own format has opened it.

Each array of such a file is a frame. A file that cannot be taken apart is a `Misfit`, and stays
as it is.
"""

from __future__ import annotations

import os
import pickle
import stat
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from tsvdcli.analysis.exactness import BESIDE_IMAGES, FEW_AXES, MIXED_SCALES, are_whole_numbers
from tsvdcli.analysis.labels import central_region, looks_like_labels
from tsvdcli.core.arrays import Array, DType, Region, Shape, is_numeric, region_shape, whole
from tsvdcli.core.errors import InputError, MissingExtraError, TsvdError
from tsvdcli.core.selection import Selection, matches
from tsvdcli.core.threads import thread_map
from tsvdcli.core.variable import Reader, Variable
from tsvdcli.formats.folder.names import in_numeric_order
from tsvdcli.formats.listing import listed_paths
from tsvdcli.formats.protocol import UNNAMED, Attachment, Source, all_exact_warnings, reading_input
from tsvdcli.formats.registry import FORMATS, FactorsError, data_file_of, open_source
from tsvdcli.formats.sidecars import (
    HEADER_SUFFIX,
    Pair,
    header_beside,
    is_header,
    is_referred_to,
    orientation_of,
)
from tsvdcli.formats.storage.holding import Holder
from tsvdcli.formats.storage.tree import Tree, is_hidden, natural_key

_JPEG_SUFFIXES = (".jpg", ".jpeg", ".jpe")
_LIKELY_FORMATS = {
    **dict.fromkeys((".png", ".pgm", ".ppm", ".pnm", ".bmp", *_JPEG_SUFFIXES), "image"),
    **dict.fromkeys((".tif", ".tiff"), "tiff"),
    ".npy": "npy",
}
"""These are tried first, which spares opening the file to find its format."""
IMAGE_SUFFIXES = tuple(suffix for suffix, name in _LIKELY_FORMATS.items() if name != "npy")
_MOST_INSPECTED = 1 << 24
_MOST_READER_BYTES = 1 << 14
_MOST_SIDE_DATA_HELD = 1 << 12

_QUICK_SUFFIXES = tuple(_LIKELY_FORMATS)
_RAW_SUFFIXES = (".raw", ".bin", ".dat")
_CONTAINER_SUFFIXES = (
    ".npz", ".h5", ".hdf5", ".hdf", ".nc", ".nc4", ".mat", ".nii", ".nii.gz", ".btf", ".tf8",
    ".lsm", ".stk", ".cdf", ".nc3", ".netcdf", ".he5",
)  # fmt: skip


@dataclass(frozen=True)
class Opening:
    """How to open one file. Once its `format` is known, that is not looked for again."""

    path: str
    selection: Selection = Selection()
    format: str = ""

    def source(self, root: Path) -> Source:
        return open_source(root / self.path, self.selection, self.format)

    def with_rules(self, rules: Sequence[tuple[str, bool]]) -> Opening:
        rules = (*self.selection.rules, *rules)
        return replace(self, selection=replace(self.selection, rules=rules))


@dataclass(frozen=True)
class FrameOrigin:
    """Where the values of a frame are read from.

    Thousands of files cannot stay open, and to survey a file of many arrays again for each of them
    would be slow. So `readers` has the frame's own readers as a pickle, where that is small.
    `held` reads the copy that was kept when the file was inspected, which no other process gets.
    """

    opening: Opening
    name: str
    readers: bytes = b""
    held: Reader | None = field(default=None, compare=False)

    def __reduce__(self) -> tuple[Any, ...]:
        return FrameOrigin, (self.opening, self.name, self.readers)

    def opened(self, root: Path, shape: Shape) -> tuple[Reader, Reader | None]:
        """The readers of its values and of its mask."""
        if self.readers:
            read, mask = pickle.loads(self.readers)  # made by this run, and never stored
            return read, mask
        for variable in self.opening.source(root).variables:
            if (variable.name, variable.shape) == (self.name, shape):
                return variable.reader, variable.mask
        raise InputError(f"{self.opening.path} changed while it was being read; try again")


@dataclass(frozen=True)
class FolderFrame:
    """One array of one file. `declared` is its variable, without a name and without the values.

    It `is_main` if it is the file's one array, and `is_named` if the user gave it its name. A
    picture is an ordinary single image, which a folder compresses without being asked. Any
    array of an image file `is_imagery`.
    """

    origin: FrameOrigin
    declared: Variable
    byte_order: str
    has_mask: bool
    is_named: bool
    is_imagery: bool = False
    is_main: bool = False
    is_picture: bool = False
    maximum: int | None = None
    is_labels: bool = False
    is_blank: bool = False
    is_list_of_whole_numbers: bool = False

    @property
    def path(self) -> str:
        return self.origin.opening.path

    @property
    def name(self) -> str:
        return self.origin.name

    @property
    def names(self) -> tuple[str, ...]:
        """Those by which a rule reaches it, apart from the path of its file."""
        is_known = self.is_named or not self.is_main
        return (self.name, f"{self.path}/{self.name}") if is_known else ()


@dataclass(frozen=True)
class DataFile:
    """A file that could be taken apart. `style` is JSON for writing it again around its frames.

    It `is_named_by_rule` if a rule or --dataset names an array in it. The `header` of a pair of
    files is among the `attachments`. It `keeps_its_name` if other files refer to it by that, and
    it would come back under another.
    """

    opening: Opening
    frames: list[FolderFrame]
    kept: list[Variable]
    style: dict[str, Any]
    attachments: list[Attachment]
    warnings: list[str]
    has_one_array: bool
    is_picture: bool
    is_named_by_rule: bool
    was: str | None
    header: str | None
    keeps_its_name: bool = False

    @property
    def path(self) -> str:
        return self.opening.path

    @property
    def names(self) -> tuple[str, ...]:
        """Those of its arrays."""
        return (*(frame.name for frame in self.frames), *(kept.name for kept in self.kept))


@dataclass(frozen=True)
class Misfit:
    """A file that stays as it is. `reason` follows "kept exactly:", and `names` are its arrays'."""

    path: str
    reason: str
    is_picture: bool = False
    has_one_array: bool = False
    names: tuple[str, ...] = ()


def _passed_over(source: Source, has_rule: bool) -> str:
    """The name of the file's one array, if it is exact only for being a matrix, or has a rule.

    Vectors beside it, such as its coordinates, do not count.
    """
    exact = [*source.kept, *(array for array in source.variables if array.exact)]
    arrays = [array for array in exact if len(array.shape) > 1 or len(exact) == 1]
    is_alone = len(arrays) == 1 and len(exact) == source.array_count
    return arrays[0].name if is_alone and (has_rule or arrays[0].reason == FEW_AXES) else ""


def _own_arrays(source: Source) -> Sequence[Variable]:
    """Those that count in telling a file of one array from a file of several."""
    lossy = [variable for variable in source.variables if not variable.exact]
    if FORMATS[source.format].has_array_metadata:
        return lossy or source.arrays
    return source.variables or source.kept


def _why_not(array: Variable, source: Source, path: str) -> str:
    """Why the one array of a file is not taken out of it, or ''."""
    if array.exact or not (is_numeric(array.dtype) and min(array.shape, default=0)):
        return array.reason or "no array to compress"
    if array.gain_axis is not None:
        return MIXED_SCALES
    is_named_so = path.lower().endswith((".png", *_JPEG_SUFFIXES))
    is_jpeg = source.structure.get("was") == "jpeg"
    return "JPEG under another suffix" if is_jpeg and not is_named_so else ""


def _inner_rules(source: Source, path: str, selection: Selection) -> list[tuple[str, bool]]:
    """The folder's rules that name arrays in this file, spelled as for the file alone."""
    if source.array_count == 1 and not FORMATS[source.format].has_names:
        return []
    names = [array.name for array in source.arrays]
    rules = []
    for pattern, is_lossy in [*((name, True) for name in selection.dataset), *selection.rules]:
        if not matches(pattern, path):
            reached = [name for name in names if matches(pattern, f"{path}/{name}")]
            is_direct = any(matches(pattern, name) for name in names)
            rules += [(name, is_lossy) for name in ([pattern] if is_direct else reached)]
    return rules


def _frame(opening: Opening, source: Source, variable: Variable) -> FolderFrame:
    readers = pickle.dumps((variable.reader, variable.mask)) if len(source.variables) > 1 else b""
    is_swapped = is_numeric(variable.dtype) and not variable.dtype.isnative
    dtype = variable.dtype.newbyteorder("=") if is_swapped else variable.dtype
    return FolderFrame(
        FrameOrigin(opening, variable.name, readers if len(readers) <= _MOST_READER_BYTES else b""),
        replace(
            variable, name="", dtype=dtype, reader=np.asarray, mask=None, attributes={},
            frame_axes=len(variable.shape),
        ),
        variable.dtype.str[0] if is_swapped else "|",
        bool(variable.mask),
        FORMATS[source.format].has_names,
        variable.name in source.imagery,
    )  # fmt: skip


def _as_main(
    frame: FolderFrame, source: Source, variable: Variable, is_picture: bool, holder: Holder
) -> FolderFrame:
    region = central_region(variable.shape, _MOST_INSPECTED)
    with reading_input():  # this also proves that a frame of ordinary size decodes
        values = variable.read(region)
    held, is_whole = None, region == whole(variable.shape)
    if is_whole or source.format == "image":  # which is decoded whole in any case
        is_slow = not FORMATS[source.format].is_uncompressed
        held = holder.hold(values if is_whole else variable.read(), is_slow)
    if variable.alpha and values.shape[variable.alpha[0]] == variable.shape[variable.alpha[0]]:
        values = np.delete(values, variable.alpha[1], variable.alpha[0])
    return replace(
        frame,
        origin=replace(frame.origin, held=held),
        is_named=frame.is_named and (variable.name != UNNAMED or bool(variable.units)),
        is_main=True,
        is_picture=is_picture,
        maximum=source.structure.get("maximum") if source.format == "image" else None,
        is_labels=looks_like_labels(values, variable.fills),
        is_list_of_whole_numbers=values.ndim < 2 and are_whole_numbers(values),
        is_blank=all((part == values.flat[0]).all() for part in (values.flat[::61], values)),
    )


def _measured(attachment: Attachment) -> tuple[Attachment, int]:
    """With its size. A small one, such as the tags of a TIFF file, is not read again."""
    pieces, size = [], 0
    for piece in attachment():
        size += len(piece)
        pieces += [piece] * (size <= _MOST_SIDE_DATA_HELD)
    return partial(iter, pieces) if size <= _MOST_SIDE_DATA_HELD else attachment, size


def _style(source: Source, sizes: list[int]) -> dict[str, Any]:
    optional = {
        "structure": source.structure,
        "sizes": sizes,
        "executable": bool(source.path.stat().st_mode & stat.S_IXUSR),
    }
    return {"format": source.format} | {key: value for key, value in optional.items() if value}


def _data_file(
    opening: Opening, source: Source, main: str, is_picture: bool, holder: Holder
) -> DataFile:
    """`main` is the name of the file's one array, and '' in a file of several."""
    frames = [_frame(opening, source, variable) for variable in source.variables]
    frames = [
        _as_main(frame, source, variable, is_picture, holder) if frame.name == main else frame
        for frame, variable in zip(frames, source.variables, strict=True)
    ]
    idle = all_exact_warnings(source)  # the folder says that, if it is true of the whole
    with reading_input():
        measured = list(map(_measured, source.attachments))
        style = _style(source, [size for _, size in measured])
    return DataFile(
        opening, frames, source.kept, style, [attachment for attachment, _ in measured],
        [] if main else [warning for warning in source.warnings if warning not in idle],
        bool(main), is_picture, False, source.structure.get("was"),
        str(PurePosixPath(opening.path).with_name(source.pair[0].name)) if source.pair else None,
    )  # fmt: skip


def _inspect(
    root: Path, opening: Opening, selection: Selection, holder: Holder
) -> DataFile | Misfit:
    path, source = opening.path, opening.source(root)
    opening, rules = replace(opening, format=source.format), _inner_rules(source, path, selection)
    has_rule = bool(selection.compresses(path)) or any(is_lossy for _, is_lossy in rules)
    # Whether it holds one array is settled first, so that no rule for an array can change that.
    if name := _passed_over(source, has_rule and (not rules or source.array_count == 1)):
        opening = opening.with_rules([(name, True)])
        source = opening.source(root)
    is_picture = source.is_picture and path.lower().endswith(IMAGE_SUFFIXES)
    arrays, main = _own_arrays(source), ""
    if not arrays:
        return Misfit(path, "no array to compress", is_picture)
    if len(arrays) == 1:
        main = arrays[0].name
        if reason := _why_not(arrays[0], source, path):
            return Misfit(path, reason, is_picture, source.array_count == 1, (main,))
    if rules or (selection.matrices and source.array_count > 1):
        opening = replace(
            opening, selection=replace(opening.selection, matrices=selection.matrices)
        )
        opening = opening.with_rules(rules)
        source = opening.source(root)
    file = _data_file(opening, source, main, is_picture, holder)
    return replace(file, is_named_by_rule=True) if rules else file


def inspect(
    root: Path, opening: Opening, selection: Selection, holder: Holder
) -> DataFile | Misfit:
    """`selection` is the folder's. The format in the `opening` is only a guess."""
    if opening.format:
        with suppress(TsvdError):
            return _inspect(root, opening, selection, holder)
    (root / opening.path).open("rb").close()  # an unreadable file is an error; a broken one is not
    try:
        return _inspect(root, replace(opening, format=""), selection, holder)
    except MissingExtraError:
        return Misfit(opening.path, "a reader that is not installed")
    except FactorsError:
        return Misfit(opening.path, "factors that tsvd wrote")
    except TsvdError:
        return Misfit(opening.path, "damage, or an unknown format")


def reopened(root: Path, file: DataFile, **choices: Any) -> DataFile:
    """The file as it would be taken with these fields of its selection, such as `dataset`."""
    opening = replace(file.opening, selection=replace(file.opening.selection, **choices))
    return _data_file(opening, opening.source(root), "", False, Holder())


@dataclass(frozen=True)
class FrameReader:
    """Reads the values of a stack, or else its mask. A cell that has no origin is a hole."""

    root: Path
    origins: Sequence[FrameOrigin | None]
    stack: Shape
    frame: Shape
    dtype: DType
    is_of_mask: bool = False

    def __call__(self, region: Region) -> Array:
        front, back = region[: len(self.stack)], region[len(self.stack) :]
        wanted = np.arange(len(self.origins)).reshape(self.stack)[front]
        values = np.zeros(region_shape(region), bool if self.is_of_mask else self.dtype)

        def load(found: tuple[Shape, Any]) -> None:
            origin = self.origins[found[1]]
            if origin and origin.held and not self.is_of_mask:
                values[found[0]] = origin.held(back)
            elif origin and (read := origin.opened(self.root, self.frame)[self.is_of_mask]):
                values[found[0]] = np.reshape(read(back), region_shape(back))

        thread_map(load, np.ndenumerate(wanted) if values.nbytes else ())
        return values


def _is_inside(root: Path, name: str) -> bool:
    is_plain = all(part not in ("", ".", "..") for part in name.split("/"))
    return is_plain and not os.path.isabs(name) and os.path.exists(root / name)


def _data_files(root: Path, names: Iterable[str]) -> list[str]:
    """Those of the headers among the names."""
    found = (
        (name, data_file_of(root / name)) for name in names if name.lower().endswith(HEADER_SUFFIX)
    )
    return [str(PurePosixPath(name).with_name(data.name)) for name, data in found if data]


def _complete_pairs(tree: Tree, selection: Selection) -> None:
    """Either file of a pair brings the other, though a data file can still be excluded."""
    partners = list(
        filter(Selection(exclude=selection.exclude).admits, _data_files(tree.root, tree.files))
    )
    for name in tree.files:
        if name.lower().endswith((*_QUICK_SUFFIXES, HEADER_SUFFIX)):
            continue
        if header := header_beside(tree.root / name):
            partners.append(str(PurePosixPath(name).with_name(header.name)))
    added = set(partners) - set(tree.paths)
    tree.files = sorted({*tree.files, *added}, key=natural_key)
    tree.left_out = max(tree.left_out - len(added), 0)


def chosen_tree(root: Path, selection: Selection, only: Sequence[str] = ()) -> Tree:
    """Files that are named to be stacked may lie in a huge folder, which is then not walked."""
    listed = selection.listed
    if selection.stack and listed and all(_is_inside(root, name) for name in listed):
        tree = Tree.scan(root, selection, only=listed)
    else:
        tree = Tree.scan(root, selection, only)
        if listed:
            everything = Tree.scan(root, Selection()) if tree.left_out else tree
            tree.narrow(listed_paths(listed, everything.paths, root))
    if listed or only or tree.left_out:
        _complete_pairs(tree, selection)
    return tree


def _sparing_link_targets(files: list[DataFile | Misfit], tree: Tree) -> list[DataFile | Misfit]:
    """A JPEG would come back under another name, and leave a link to it dangling."""
    targets = {os.path.realpath(tree.root / name) for name in tree.links}
    return [
        Misfit(file.path, "JPEG that a link leads to", True)
        if isinstance(file, DataFile)
        and file.was == "jpeg"
        and os.path.realpath(tree.root / file.path) in targets
        else file
        for file in files
    ]


def _with_own_headers(files: list[DataFile | Misfit], tree: Tree) -> Iterator[DataFile | Misfit]:
    """A data file writes its header, so no other file or link may have that name."""
    taken = set(tree.links)
    for file in files:
        if isinstance(file, DataFile) and file.header:
            header = file.header
            file = Misfit(file.path, "a shared header", False, True) if header in taken else file
            taken.add(header)
        yield file


def inspect_files(tree: Tree, selection: Selection) -> list[DataFile | Misfit]:
    """Files that may be slow to open are opened only if they may be compressed."""
    named = set(selection.listed) if selection.stack else set()
    orientations = set(map(orientation_of, tree.files))
    visible = in_numeric_order([n for n in tree.files if n in named or not is_hidden(n)])
    is_raw, holder = bool(selection.shape and selection.dtype), Holder(selection.memory)
    has_headers = any(name.lower().endswith(HEADER_SUFFIX) for name in tree.files)

    def look(name: str) -> DataFile | Misfit:
        raw = Selection()
        if is_raw and not name.lower().endswith(_QUICK_SUFFIXES + _CONTAINER_SUFFIXES):
            raw = Selection(shape=selection.shape, dtype=selection.dtype)
        likely = "" if has_headers else _LIKELY_FORMATS.get(os.path.splitext(name)[1].lower(), "")
        return inspect(tree.root, Opening(name, raw, likely), selection, holder)

    def look_beside_images(name: str) -> DataFile | Misfit:
        """Such a file counts only if the user has named an array in it."""
        file = look(name) if selection.rules or selection.dataset else None
        is_wanted = isinstance(file, DataFile) and file.is_named_by_rule
        return file if file and is_wanted else Misfit(name, BESIDE_IMAGES)

    quick = [name for name in visible if name.lower().endswith(_QUICK_SUFFIXES)]
    found = dict(zip(quick, thread_map(look, quick), strict=True))
    takes_all = selection.stack or selection.each
    takes_all = takes_all or not any(file.is_picture for file in found.values())
    for name in visible:
        if name in found or is_header(Path(name)):
            continue
        if name in orientations and not selection.compresses(name):
            continue
        is_known = name.lower().endswith(_CONTAINER_SUFFIXES + _RAW_SUFFIXES * is_raw)
        header = header_beside(tree.root / name) if has_headers else None
        if header and not is_known:
            pair = Pair(header, tree.root / name)
            is_known = pair.is_usual or data_file_of(header) == pair.data
        is_asked = name in named or selection.compresses(name) or (is_raw and selection.stack)
        if not (is_known or is_asked):
            continue
        file = look(name) if takes_all or is_asked else look_beside_images(name)
        if is_known or name in named or isinstance(file, DataFile):
            found[name] = file
    files = _sparing_link_targets([found[name] for name in visible if name in found], tree)
    folded = {name.casefold() for name in tree.paths}
    return [
        replace(file, keeps_its_name=True)
        if isinstance(file, DataFile) and file.was == "jpeg" and is_referred_to(file.path, folded)
        else file
        for file in _with_own_headers(files, tree)
    ]
