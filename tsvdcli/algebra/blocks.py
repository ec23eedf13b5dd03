"""A tensor of any size, as transformed slices that come a block of columns at a time."""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

import numpy as np

from tsvdcli.algebra.slice_svd import gram, in_double, precise_root, root_of_gram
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
"""Of one batch within one block, so that the products on it stay in the cache."""

_COPIES_OF_A_ROOT = 2
"""The root itself, and its eigenvectors or the block's share that is added to it."""


class Spill(Protocol):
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
    a block. `passes` counts how often they have gone over the tensor. Blocks that `are_kept`
    stay in memory once they are read, and leave room for a copy.
    """

    batches: list[Batch]
    spans: list[slice]
    load: Callable[[int], list[Batch]]
    room: float = math.inf
    cluster: Cluster | None = None
    passes: int = 0
    are_kept: bool = False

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
        most: float = min(_BATCH_BYTES // slice_bytes, -(-len(probe) // 4))
        if len(spans) > 1:  # a batch's square roots must fit, even beside slices that are kept
            most = min(most, room / 2 // (_COPIES_OF_A_ROOT * rows**2 * in_double(probe).itemsize))
        size = max(int(most), 1)
        empty = tubes.batches(np.empty((len(probe), rows, 0), probe.dtype), size)
        load: Callable[[int], list[Batch]] = functools.partial(
            _load, read, tubes, dtype, scale, size
        )
        kept = probe.nbytes * rows * spans[-1].stop
        if are_kept := not cluster and (kept <= room / 2 or len(spans) == 1):
            load, room = functools.cache(load), room - kept
        return cls(empty, spans, load, room, cluster, are_kept=are_kept)

    def joined(self) -> Blocks:
        """The tensor as a single block, if its blocks `are_kept`."""
        if self.is_held or not self.are_kept:
            return self
        parts = zip(*map(self.load, range(len(self.spans))), strict=True)
        whole = thread_map(lambda part: np.concatenate([one.slices for one in part], axis=2), parts)
        return Blocks.held(list(map(Batch, whole, (batch.weight for batch in self.batches))))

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
    def real_type(self) -> DType:
        """The precision of the slices, some of which may be complex."""
        return self.batches[0].slices.real.dtype

    @property
    def size(self) -> int:
        return self.rows * self.columns * sum(len(batch.slices) for batch in self.batches)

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

    def root_bytes(self, index: int) -> int:
        """What it takes to find and use the `square_roots` of one batch."""
        slices = self.batches[index].slices
        return _COPIES_OF_A_ROOT * len(slices) * self.rows**2 * in_double(slices).itemsize

    @property
    def all_root_bytes(self) -> int:
        return sum(map(self.root_bytes, range(len(self.batches))))

    @property
    def roots_fit(self) -> bool:
        return self.all_root_bytes <= self.room

    def groups_that_fit(self) -> list[list[int]]:
        """The numbers of the batches, in groups whose `square_roots` fit in the room together."""
        groups: list[list[int]] = [[]]
        for index in range(len(self.batches)):
            self.reserve(self.root_bytes(index))
            if sum(map(self.root_bytes, [*groups[-1], index])) > self.room:
                groups.append([])
            groups[-1].append(index)
        return groups

    def grams(self, chosen: Iterable[int]) -> list[Array]:
        """One pass, for X·Xᴴ of the slices of these batches, in double precision."""
        return self.fold(_gram, operator.iadd, dict.fromkeys(chosen))

    def square_roots(self, chosen: Iterable[int], is_precise: bool) -> list[Batch]:
        """One pass, for small slices with the left singular vectors and values of these batches.

        Unless it `is_precise`, singular values below 1e-7 of a slice's largest are lost.
        """
        given = dict.fromkeys(chosen)
        if is_precise:
            roots = self.fold(_root, _merged_roots, given)
        else:
            roots = self.grams(given)
            for place in range(len(roots)):
                roots[place] = root_of_gram(roots[place])
        return [Batch(root, self.batches[k].weight) for k, root in zip(given, roots, strict=True)]


def _gram(X: Array, columns: slice, _: None) -> Array:
    return gram(in_double(X))


def _root(X: Array, columns: slice, _: None) -> Array:
    return precise_root(X)


def _merged_roots(first: Array, second: Array) -> Array:
    return precise_root(np.concatenate([first, second], axis=2))


def project(X: Array, columns: slice, Q: Array) -> Array:
    """A block of B = Qᴴ·X."""
    return np.asarray(Q.conj().mT @ X)
