"""Proof, before an archive is put in place, that the file around its arrays can be rebuilt.

The format's writer runs on the archive's own structure and side data, with the original's values
for the arrays. It is stopped after a few megabytes. If it finishes sooner, the values that it
wrote are compared with the original's, as `verify` does for a file of any size.
"""

from __future__ import annotations

import math
import tempfile
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from functools import partial
from pathlib import Path

from tsvdcli.archive.container import Archive
from tsvdcli.core.arrays import Array, Region, region_shape
from tsvdcli.core.errors import InputError, summary_of
from tsvdcli.core.variable import Variable
from tsvdcli.formats.protocol import Attachment, Contents, Source, for_writer
from tsvdcli.formats.views.items import VALUES, OpenFiles
from tsvdcli.pipeline.review.proof import Comparison, compare, original_request, shown, write_whole

_MOST_BYTES = 4 << 20
_BYTES_PER_READ = 1 << 16
"""What starting a read counts as, so that thousands of tiny arrays end the rehearsal as well."""


class _Enough(BaseException):
    """Stops the writer, which must not take it for an error of its own."""


class _Budget:
    def __init__(self) -> None:
        self._left = _MOST_BYTES

    def spend(self, size: int) -> None:
        self._left -= size
        if self._left < 0:
            raise _Enough

    def metered_array(self, variable: Variable) -> Variable:
        def read(region: Region) -> Array:
            size = math.prod(region_shape(region)) * variable.dtype.itemsize
            self.spend(max(size, _BYTES_PER_READ))
            return variable.read(region)

        return replace(variable, reader=read)

    def metered(self, attachment: Attachment) -> Iterator[bytes]:
        for piece in attachment():
            self.spend(len(piece))
            yield piece


def _lost(comparison: Comparison) -> Iterator[str]:
    """The names of what has other values than in the original."""
    for entry in comparison.manifest.arrays:
        original, restored = comparison.original_array(entry), comparison.restored_array(entry)
        if not (original and restored and restored.equals(original)):
            yield entry.name
    yield from (shown(name) for name, key in comparison.changes() if key == VALUES)


def _rehearse(archive: Archive, source: Source, original: Path, folder: Path) -> str | None:
    manifest, budget = archive.manifest, _Budget()
    arrays = [
        budget.metered_array(for_writer(replace(variable, dtype=entry.dtype, fills=entry.fills)))
        for entry, variable in zip(manifest.arrays, source.variables, strict=True)
    ]
    attachments = [partial(budget.metered, attachment) for attachment in archive.attachments]
    restored = write_whole(
        manifest, Contents(arrays, manifest.structure or None, attachments), folder
    )
    with closing(OpenFiles()) as files:
        request = original_request(manifest, manifest.selection, files)
        name = next(_lost(compare(manifest, original, restored, request)), None)
    return name and f"{name} would not come back as it is"


def check_rebuild(archive: Archive, source: Source, folder: Path) -> None:
    """`folder` is where scratch files may go."""
    if not (source.structure or source.attachments):
        return
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        try:
            fault = _rehearse(archive, source, source.path, Path(scratch))
        except _Enough:
            return
        except Exception as error:
            if isinstance(error, MemoryError) or (isinstance(error, OSError) and error.errno):
                raise
            fault = summary_of(error).partition(";")[0]
    if fault:
        raise InputError(
            f"tsvd could not restore it from its archive ({fault}); "
            "keep the file, or save its arrays as .npy and compress those"
        )
