"""Opens an archive of either kind, going by its content."""

from __future__ import annotations

import io
import zipfile
from pathlib import Path

from tsvdcli.archive.container import Archive, reading_archive
from tsvdcli.archive.factor_file import PlainArchive
from tsvdcli.archive.packed import MANIFEST, PackedArchive
from tsvdcli.errors import ArchiveError, damaged


def open_archive(source: Path | bytes) -> Archive:
    if isinstance(source, bytes):
        head, size = source[:32], len(source)
    else:
        try:
            with source.open("rb") as file:
                head, size = file.read(32), file.seek(0, 2)
        except OSError as error:
            raise ArchiveError(f"cannot read it: {error.strerror}; check the path") from error
    opened = io.BytesIO(source) if isinstance(source, bytes) else source
    with reading_archive():
        if head.startswith(b"\x89HDF"):
            return PlainArchive(opened, size)
        if head.startswith(b"version https://git-lfs"):
            raise ArchiveError("it is a Git LFS pointer; fetch the archive with `git lfs pull`")
        if not head.startswith(b"PK"):
            raise ArchiveError("it is not a tsvd archive, or is damaged; `tsvd compress` makes one")
        try:
            archive = zipfile.ZipFile(opened)
        except zipfile.BadZipFile as error:
            raise damaged("it is cut short, or its directory is broken") from error
        try:
            if MANIFEST in archive.namelist():
                return PackedArchive(archive)
            return PlainArchive(archive, size)
        except BaseException:
            archive.close()
            raise
