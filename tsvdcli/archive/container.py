"""What packed and plain archives have in common."""

from __future__ import annotations

import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import Any, Self

from tsvdcli.archive.location import Location
from tsvdcli.archive.manifest import Manifest
from tsvdcli.archive.side_data import decode_attachment
from tsvdcli.core.arrays import Array
from tsvdcli.core.errors import ArchiveError, TsvdError, damaged, summary_of, unexpected
from tsvdcli.core.layout import Layout
from tsvdcli.formats.protocol import Attachment
from tsvdcli.formats.registry import FORMATS


@contextmanager
def _failing_as(error_for: Callable[[Exception], ArchiveError]) -> Iterator[None]:
    try:
        yield
    except (TsvdError, MemoryError):
        raise
    except Exception as error:
        raise error_for(error) from error


def reading_archive() -> AbstractContextManager[None]:
    """For work on bytes that have passed their checks, where a failure is no sign of damage."""
    return _failing_as(unexpected)


def reading_container() -> AbstractContextManager[None]:
    """For the ZIP, zlib or HDF5 layer, whose libraries fail when their own checks do."""
    return _failing_as(lambda error: damaged(summary_of(error)[:80]))


@contextmanager
def restoring() -> Iterator[None]:
    """Around a format's writer. Only the archive's own checks can tell of damage."""
    try:
        yield
    except (TsvdError, MemoryError):
        raise
    except Exception as error:
        if isinstance(error, OSError) and error.errno:  # the disk's trouble
            raise
        raise unexpected(error) from error


class Deflater:
    """An attachment as a zlib stream. `size` counts the bytes that have gone in."""

    def __init__(self, attachment: Attachment) -> None:
        self._attachment = attachment
        self.size = 0

    def __iter__(self) -> Iterator[bytes]:
        stream = zlib.compressobj(6)
        for piece in self._attachment():
            self.size += len(piece)
            yield stream.compress(piece)
        yield stream.flush()


class Archive(ABC):
    """An open archive of `size` bytes, which are at `location`.

    One that `is_skimmed` describes its tiles only where that needs no fetching, and does not fail.
    """

    manifest: Manifest
    size: int
    location: Location
    is_skimmed = False

    @abstractmethod
    def close(self) -> None: ...

    @abstractmethod
    def decode(self, array: int, tile: int) -> Array:
        """The values of one tile, in this machine's byte order."""

    @abstractmethod
    def describe(self, array: int, tile: int) -> dict[str, Any]:
        """How a tile is stored, under the names of the report, without decoding it."""

    @abstractmethod
    def tube_setting(self, array: int) -> tuple[Layout, Array | str | None] | None:
        """The layout of the first tile and its tube transform (None: the FFT), if it has them."""

    def check_tile(self, array: int, tile: int) -> None:
        """Test the checksums of a tile."""
        self.decode(array, tile)

    @abstractmethod
    def stored_attachment(self, index: int, part: int) -> Iterable[bytes]:
        """One part of an attachment, as it is stored."""

    def attachment_part(self, index: int, part: int) -> Iterator[bytes]:
        size = self.manifest.parts_of_attachment(index)[part]
        with reading_archive():
            yield from decode_attachment(self.stored_attachment(index, part), size)

    def file_paths(self) -> Sequence[str]:
        """Those that a folder's files had. Other inputs have none."""
        with reading_archive():
            return FORMATS[self.manifest.format].paths(self.manifest.structure)

    def file_counts(self) -> dict[str, int]:
        """A folder's counts of files, under the names of the report. Other inputs have none."""
        with reading_archive():
            return FORMATS[self.manifest.format].counts(self.manifest.structure)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
