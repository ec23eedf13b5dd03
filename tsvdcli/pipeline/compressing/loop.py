"""The one loop of compression: each array is examined, and then encoded and written.

Archives, plain factors and `tsvd spectrum` differ only in the encoder that they hand to it.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from tsvdcli.archive.entry import ArrayEntry
from tsvdcli.core.executor import Executor
from tsvdcli.core.progress import Meter, Progress, announce
from tsvdcli.pipeline.compressing.assignment import Assignment
from tsvdcli.pipeline.compressing.cautions import Note, joined
from tsvdcli.pipeline.compressing.examination import examine


class Encoded(NamedTuple):
    """An array's record for the manifest, and what the user should be warned of."""

    entry: ArrayEntry
    notes: Sequence[Note] = ()


@dataclass(frozen=True)
class Written:
    """What making an archive has shown. The entries have their errors by index, too."""

    arrays: list[Encoded]
    warnings: list[str]

    @classmethod
    def of(cls, arrays: Iterable[Encoded], warnings: list[str]) -> Written:
        encoded = list(arrays)
        return cls(encoded, warnings + joined(note for array in encoded for note in array.notes))

    @property
    def entries(self) -> list[ArrayEntry]:
        return [array.entry for array in self.arrays]


class Encoder(Protocol):
    """`stage` names its work for the progress bar.

    One that `needs_surveys` encodes tile by tile, and shares the array's target among the tiles.
    """

    stage: str
    needs_surveys: bool

    def encode(self, array: Assignment, progress: Progress) -> Encoded:
        """Encode and write an array that has been examined."""


def encode_arrays(
    arrays: Iterable[Assignment], encoder: Encoder, executor: Executor, meter: Meter
) -> Iterator[Encoded]:
    """One array at a time, so that the values of only one are in memory."""
    for array in arrays:
        if not array.entry.nbytes:
            yield Encoded(array.entry)
            continue
        if not array.is_examined:
            announce("reading")
            array = examine(array, executor, encoder.needs_surveys)
        announce(encoder.stage)
        encoded = encoder.encode(array, meter.next_part(array.entry.nbytes))
        del array
        yield encoded
