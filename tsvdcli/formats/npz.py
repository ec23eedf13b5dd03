"""NumPy's .npz files.

Each member keeps its place, its ZIP entry and all its bytes but the values of its array.
"""

from __future__ import annotations

import shutil
import struct
import tempfile
import zipfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import IO, Any, BinaryIO, cast

from tsvdcli.analysis.exactness import ONLY_CHOSEN, reason_for_member, reason_warnings
from tsvdcli.core.errors import InputError, require
from tsvdcli.core.selection import Selection
from tsvdcli.core.threads import ignoring_warnings
from tsvdcli.core.variable import Variable
from tsvdcli.formats import npy
from tsvdcli.formats.protocol import Contents, Source, all_exact_warnings, in_side_data
from tsvdcli.formats.storage.deflated import RAW_DEFLATE, Stretch, read_streamed
from tsvdcli.formats.storage.placement import Placement, write_values
from tsvdcli.formats.storage.skeleton import PieceReader, file_pieces, whole_file, write_attachment

_PIECE = 1 << 22
_METHODS = {zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED, zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA}
_ENCRYPTED = 1
_LOCAL_HEADER = struct.Struct("<26xHH")
_PICKLED = "pickled objects"


def _find_values(archive: zipfile.ZipFile, info: zipfile.ZipInfo) -> Placement | None:
    """Where its values lie, if the member is an array. Reading to its end tests its checksum."""
    with archive.open(info) as file:
        try:
            shape, fortran, dtype = npy.read_header(file)
            values = Placement.dense(file.tell(), shape, dtype, fortran)
        except (ValueError, SyntaxError, KeyError):
            values = None
        while file.read(_PIECE):
            pass
    if values and not values.dtype.hasobject and values.end > info.file_size:
        raise InputError(f"its member {info.filename} is cut short; save the file again")
    return values


def _read_by_zipfile(path: Path, info: zipfile.ZipInfo, offset: int, size: int) -> bytes:
    with zipfile.ZipFile(path) as archive, archive.open(info) as file:
        file.seek(offset)
        return file.read(size)


def _data_start(path: Path, info: zipfile.ZipInfo) -> int:
    end = info.header_offset + _LOCAL_HEADER.size
    return end + sum(_LOCAL_HEADER.unpack(b"".join(file_pieces(path, info.header_offset, end))))


def _variable(path: Path, info: zipfile.ZipInfo, name: str, at: Placement) -> Variable:
    if info.compress_type in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        start, is_deflated = _data_start(path, info), info.compress_type == zipfile.ZIP_DEFLATED
        stretch = Stretch(
            path, start, start + info.compress_size, RAW_DEFLATE if is_deflated else 0
        )
        reader = stretch.reader(at)
    else:
        reader = partial(read_streamed, partial(_read_by_zipfile, path, info), at)
    return Variable(name, at.shape, at.dtype, reader)


def _kept_bytes(
    path: Path, members: list[tuple[zipfile.ZipInfo, Placement | None]]
) -> Iterator[bytes]:
    with zipfile.ZipFile(path) as archive:
        for info, values in members:
            with archive.open(info) as file:
                if values:
                    yield file.read(values.offset)
                    if values.end == info.file_size:
                        continue
                    file.seek(values.end)
                yield from iter(partial(file.read, _PIECE), b"")


def _describe(info: zipfile.ZipInfo, values: Placement | None) -> dict[str, Any]:
    entry = [info.filename, info.date_time, info.compress_type, info.external_attr]
    member: dict[str, Any] = {"entry": [*entry, info.create_system, info.comment.hex()]}
    if not values:
        return member | {"lengths": [info.file_size]}
    return member | {
        "lengths": [values.offset, info.file_size - values.end],
        "fortran": bool(values.order),
    }


def _unopened(path: Path, selection: Selection) -> Source:
    storage_reason = "a member is encrypted, or packed by a method that Python lacks"
    if selection.is_partial:
        raise InputError(f"{storage_reason}; unpack it with a ZIP tool")
    notes = reason_warnings({"the file": storage_reason}, "unpack it to compress its arrays")
    return Source("npz", [], {"whole": True}, [whole_file(path)], notes)


def read(path: Path, selection: Selection) -> Source:
    with zipfile.ZipFile(path) as archive:
        infos, comment = archive.infolist(), archive.comment
        if any(info.flag_bits & _ENCRYPTED or info.compress_type not in _METHODS for info in infos):
            return _unopened(path, selection)
        # Of members with one name, NumPy reads the last.
        named = {i.filename.removesuffix(".npy"): i for i in infos if i.filename.endswith(".npy")}
        found = {name: _find_values(archive, named[name]) for name in selection.pick(list(named))}
    source, cut = Source("npz", []), {}
    for name, values in sorted(found.items(), key=lambda item: named[item[0]].header_offset):
        if values and values.dtype.hasobject:
            source.kept.append(Variable.in_side_data(name, values.shape, "object", _PICKLED))
        elif values:
            variable = _variable(path, named[name], name, values)
            source.variables.append(variable.with_reason(reason_for_member(variable, selection)))
            cut[named[name]] = values
    if source.kept and not source.variables:
        raise InputError(
            f"{source.kept[0].name} holds pickled Python objects, which are unsafe to load; "
            "save it as a numeric array"
        )
    if selection.as_is:
        kept = [in_side_data(array) for array in source.variables] + source.kept
        return Source("npz", [], {"whole": True, "arrays": True}, [whole_file(path)], kept=kept)
    chosen = {named[name] for name in found} if selection.is_partial else set(infos)
    members = [(info, cut.get(info)) for info in infos if info in chosen]
    source.structure = {"members": [_describe(*m) for m in members], "comment": comment.hex()}
    source.attachments = [partial(_kept_bytes, path, members)]
    source.warnings += [ONLY_CHOSEN] * (len(members) < len(infos)) + all_exact_warnings(source)
    source.warnings += reason_warnings({array.name: _PICKLED for array in source.kept})
    return source


def outline(path: Path, contents: Contents) -> list[Variable]:
    """The arrays of a file that was kept as it is."""
    if "arrays" not in (contents.structure or {}):
        return []
    write_attachment(path, contents.attachments[0])
    return read(path, Selection()).variables


def _entry(member: dict[str, Any]) -> zipfile.ZipInfo:
    name, time, method, attributes, system, comment = member["entry"]
    info = zipfile.ZipInfo(name)
    info.date_time, info.compress_type, info.create_system = tuple(time), method, system
    info.external_attr, info.comment = attributes, bytes.fromhex(comment)
    return info


def _copy_values(array: Variable, fortran: bool, scratch: IO[bytes], out: IO[bytes]) -> None:
    """Tiles do not arrive in the order of the values, so they go through a file."""
    scratch.truncate(0)
    write_values(cast(BinaryIO, scratch), 0, array, fortran)
    scratch.seek(0)
    shutil.copyfileobj(scratch, out, _PIECE)


def _write_original(archive: zipfile.ZipFile, contents: Contents, scratch: IO[bytes]) -> None:
    structure, kept = contents.structure or {}, PieceReader(contents.attachments[0])
    arrays = {array.name + ".npy": array for array in contents.arrays}
    archive.comment = bytes.fromhex(structure["comment"])
    for member in structure["members"]:
        info, (before, *after) = _entry(member), member["lengths"]
        with archive.open(info, "w", force_zip64=True) as out:
            out.writelines(kept.take(before))
            if after:
                _copy_values(arrays.pop(info.filename), member["fortran"], scratch, out)
                out.writelines(kept.take(*after))
    require(not arrays, "an array has no member")
    kept.finish()


def _write_new(archive: zipfile.ZipFile, contents: Contents, scratch: IO[bytes]) -> None:
    """From arrays alone, or from the little more that format 1 kept."""
    structure = contents.structure or {"fortran": [False] * len(contents.arrays), "others": []}
    archive.compression = zipfile.ZIP_DEFLATED if structure.get("deflated") else zipfile.ZIP_STORED
    for array, fortran in zip(contents.arrays, structure["fortran"], strict=True):
        with archive.open(array.name + ".npy", "w", force_zip64=True) as out:
            npy.write_header(out, array.shape, fortran, array.dtype)
            _copy_values(array, fortran, scratch, out)
    for name, attachment in zip(structure["others"], contents.attachments, strict=True):
        with archive.open(name, "w", force_zip64=True) as out:
            out.writelines(attachment())


def write(path: Path, contents: Contents) -> None:
    structure = contents.structure or {}
    if structure.get("whole"):
        return write_attachment(path, contents.attachments[0])
    with (
        zipfile.ZipFile(path, "w") as archive,
        tempfile.TemporaryFile(dir=path.parent) as scratch,
        ignoring_warnings(UserWarning),  # of a name used twice
    ):
        (_write_original if "members" in structure else _write_new)(archive, contents, scratch)
