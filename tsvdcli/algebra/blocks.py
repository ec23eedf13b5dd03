"""A tensor of any size, as transformed slices that come a block of columns at a time."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

import numpy as np

from tsvdcli.algebra.transforms import Batch, TubeTransform
from tsvdcli.core.arrays import Array, DType
from tsvdcli.core.threads import thread_map

Part = TypeVar("Part")

Work = Callable[[Array, slice, Any], Part]
"""Takes a batch's slices within one block, that block's columns, and what the batch is given."""

Take = Callable[[int, slice, Part], None]
"""Receives a batch's number, a block's columns, and what was made of them."""

Cluster = Callable[[Callable[[Any], Any], Iterable[Any]], Iterator[Any]]
"""Like `map`, but on other machines."""

_BATCH_BYTES = 1 << 22


class Shelf(Protocol):
    """Where arrays wait between two steps. A dict will do if they fit in memory."""

    def __setitem__(self, key: Any, array: Array, /) -> None: ...

    def __getitem__(self, key: Any, /) -> Array: ...


class TooLarge(Exception):
    """A step needs `size` bytes, which is more than the tensor's `room`."""

    def __init__(self, size: int) -> None:
        self.size = size


def _load(
    read: Callable[[int], Array],
    tubes: TubeTransform,
    dtype: DType,
    scale: float,
    size: int,
    number: int,
) -> list[Batch]:
    return tubes.batches(tubes.forward(read(number), dtype, scale), size)


def _work_on(
    load: Callable[[int], list[Batch]],
    work: Work[Part],
    given: dict[int, Any],
    job: tuple[int, slice],
) -> list[Part]:
    batches = load(job[0])
    return thread_map(lambda index: work(batches[index].slices, job[1], given[index]), given)


@dataclass
class Blocks:
    """`load(n)` gives the slices within the columns `spans[n]`, in the same batches for every n.

    `batches` are those batches without any columns. The algorithms may hold `room` bytes beside
    a block. `passes` counts how often they have gone over the tensor.
    """

    batches: list[Batch]
    spans: list[slice]
    load: Callable[[int], list[Batch]]
    room: float = math.inf
    cluster: Cluster | None = None
    passes: int = 0

    @classmethod
    def held(cls, batches: list[Batch]) -> Blocks:
        """Slices that are in memory, as a single block."""
        empty = [Batch(batch.slices[:, :, :0], batch.weight) for batch in batches]
        return cls(empty, [slice(0, batches[0].slices.shape[2])], lambda _: batches)

    @classmethod
    def reading(
        cls,
        read: Callable[[int], Array],
        rows: int,
        spans: list[slice],
        tubes: TubeTransform,
        dtype: DType,
        scale: float,
        room: float,
        cluster: Cluster | None = None,
    ) -> Blocks:
        """`read(n)` gives block n as (rows, columns, tubes). It is transformed in `dtype`.

        A single block, or slices that take at most half of the room, are kept after the first pass.
        """
        probe = tubes.forward(np.zeros((1, 1, tubes.length)), dtype)
        slice_bytes = rows * max(spans[0].stop, min(rows, 32)) * probe.itemsize
        size = max(min(_BATCH_BYTES // slice_bytes, -(-len(probe) // 4)), 1)
        empty = tubes.batches(np.empty((len(probe), rows, 0), probe.dtype), size)
        load: Callable[[int], list[Batch]] = functools.partial(
            _load, read, tubes, dtype, scale, size
        )
        kept = probe.nbytes * rows * spans[-1].stop
        if not cluster and (kept <= room / 2 or len(spans) == 1):
            load, room = functools.cache(load), room - kept
        return cls(empty, spans, load, room, cluster)

    @property
    def is_held(self) -> bool:
        """Whether `load(0)` gives all of the tensor, and in this process."""
        return len(self.spans) == 1 and not self.cluster

    @property
    def rows(self) -> int:
        return int(self.batches[0].slices.shape[1])

    @property
    def columns(self) -> int:
        return int(self.spans[-1].stop)

    @property
    def column_bytes(self) -> int:
        """The size of one column of Q, over all slices."""
        return self.rows * sum(len(b.slices) * b.slices.itemsize for b in self.batches)

    def reserve(self, size: float) -> None:
        if size > self.room:
            raise TooLarge(math.ceil(size))

    def sweep(
        self, work: Work[Part], take: Take[Part], given: Sequence[Any] | dict[int, Any]
    ) -> None:
        """One pass. `given` has something for each batch or, as a dict, for those that take part.

        Each batch gets its blocks in order, but `take` may run for several batches at once.
        """
        self.passes += 1
        wanted = given if isinstance(given, dict) else dict(enumerate(given))
        if self.cluster:
            task = functools.partial(_work_on, self.load, work, wanted)
            for span, parts in zip(
                self.spans, self.cluster(task, enumerate(self.spans)), strict=True
            ):
                for index, part in zip(wanted, parts, strict=True):
                    take(index, span, part)
            return

        def work_and_take(slices: Array, span: slice, index: int) -> None:
            take(index, span, work(slices, span, wanted[index]))

        for job in enumerate(self.spans):
            _work_on(self.load, work_and_take, {index: index for index in wanted}, job)

    def fold(
        self,
        work: Work[Part],
        merge: Callable[[Part, Part], Part],
        given: Sequence[Any] | dict[int, Any],
    ) -> list[Part]:
        """One pass, which merges the parts that `work` makes of each batch."""
        totals: dict[int, Part] = {}

        def take(index: int, _: slice, part: Part) -> None:
            totals[index] = merge(totals[index], part) if index in totals else part

        self.sweep(work, take, given)
        return [totals[index] for index in sorted(totals)]


def times_random(X: Array, columns: slice, draw: tuple[int, int]) -> Array:
    """A block's share of X·Ω, where `draw` has the seed and the number of Ω's columns.

    A random tensor has one non-zero frontal slice, so all its FFT slices are the same.
    """
    seed, width = draw
    rng = np.random.default_rng([seed, columns.start])
    return X @ rng.standard_normal((X.shape[2], width), np.float32).astype(X.dtype)


def project(X: Array, columns: slice, Q: Array) -> Array:
    """A block of B = Qᴴ·X."""
    return np.asarray(Q.conj().mT @ X)
