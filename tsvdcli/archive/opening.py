"""The one place where an archive's bytes are opened. Its content tells which kind it is."""

from __future__ import annotations

import struct
import zipfile
from contextlib import ExitStack
from typing import IO

from tsvdcli.archive.container import Archive, reading_container
from tsvdcli.archive.factor_file import PlainArchive
from tsvdcli.archive.location import Location, Remote, for_library, open_file
from tsvdcli.archive.packed import MANIFEST, PackedArchive
from tsvdcli.core.errors import ArchiveError, DamageError, damaged

_END_RECORD = struct.Struct("<4s16xH")
"""The last record of a ZIP file: its signature, and the length of the comment that follows."""


def _zip_span(file: IO[bytes], archive: zipfile.ZipFile) -> tuple[int, int]:
    """Where the archive that the library found begins and ends. It skips other bytes silently."""
    file.seek(archive.start_dir)
    tail = file.read()
    last = tail.rindex(b"PK\x05\x06")
    end = archive.start_dir + last + _END_RECORD.size + _END_RECORD.unpack_from(tail, last)[1]
    return min((info.header_offset for info in archive.infolist()), default=0), end


def _hdf5_end(head: bytes) -> int:
    """The length that the superblock gives its file."""
    start = {0: 40, 1: 44}.get(head[8], 28)
    return int.from_bytes(head[start : start + 8], "little")


def _check_alone(start: int, end: int, size: int) -> None:
    if start > 0 or end < size:
        sides = {"before": start, "after": size - end}
        found = " and ".join(f"{n:,} bytes {side}" for side, n in sides.items() if n > 0)
        raise ArchiveError(
            f"it has {found} an archive, as `>>` or `cat` leave them; write each archive to a "
            "file of its own, or cut this one out with "
            f"`tail -c +{start + 1} | head -c {end - start}`"
        )


def _opened(location: Location, file: IO[bytes], size: int, stack: ExitStack) -> Archive:
    source = for_library(location)
    file.seek(0)
    head = file.read(64)
    archive: Archive
    if head.startswith(b"\x89HDF"):
        archive = stack.enter_context(PlainArchive(source, size))
        _check_alone(0, _hdf5_end(head), size)
        return archive
    if head.startswith(b"version https://git-lfs"):
        raise ArchiveError("it is a Git LFS pointer; fetch the archive with `git lfs pull`")
    try:
        container = stack.enter_context(zipfile.ZipFile(source))
    except zipfile.BadZipFile as error:
        if head.startswith(b"PK"):
            raise damaged("it is cut short, or has other bytes after its end") from error
        raise ArchiveError("it is not a tsvd archive; `tsvd compress` makes one") from error
    is_packed = MANIFEST in container.namelist()
    archive = PackedArchive(container, location) if is_packed else PlainArchive(container, size)
    stack.enter_context(archive)
    _check_alone(*_zip_span(file, container), size)
    return archive


def open_archive(location: Location) -> Archive:
    with ExitStack() as briefly, ExitStack() as stack:
        try:
            file = briefly.enter_context(open_file(location))
        except OSError as error:
            raise ArchiveError(f"cannot read it: {error.strerror}; check the path") from error
        try:
            with reading_container():
                size = file.seek(0, 2)
                archive = _opened(location, file, size, stack)
        except DamageError:
            if isinstance(location, Remote):
                location.check_unchanged()
            raise
        archive.size, archive.location = size, location
        stack.pop_all()
        return archive
