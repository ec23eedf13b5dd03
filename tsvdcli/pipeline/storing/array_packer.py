"""Packs arrays one after another, each with the plan of the last one that was like it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from tsvdcli.archive.entry import ArrayEntry
from tsvdcli.bitstream.tile import Coding, coding_of, main_part
from tsvdcli.core.arrays import Shape, whole
from tsvdcli.core.errors import TargetError
from tsvdcli.core.executor import HERE, Executor
from tsvdcli.core.progress import Progress, ignore_progress
from tsvdcli.encoder.planning.plan import Plan
from tsvdcli.pipeline.intake.assignments import Assignment
from tsvdcli.pipeline.intake.findings import Findings, examine, held_in_memory
from tsvdcli.pipeline.storing import cautions
from tsvdcli.pipeline.storing.packed_array import pack_tiles


def examined(assignment: Assignment, entry: ArrayEntry, executor: Executor = HERE) -> Findings:
    if executor.is_here and entry.tile_count == 1:
        assignment = held_in_memory(assignment, whole(entry.shape))
    return examine(assignment, entry.tiles(), executor)


def _has_layout(tile: bytes, shape: Shape) -> bool:
    """Only transformed values do. The manifest records the tensor of any others."""
    return coding_of(main_part(tile, shape)[0]) == Coding.TSVD


class ArrayPacker:
    """`notes` gathers what `Cautions` is to be told of the arrays."""

    def __init__(self, executor: Executor = HERE) -> None:
        self._executor = executor
        self._plans: dict[tuple[object, ...], Plan] = {}
        self.notes: list[tuple[str, str]] = []

    def pack(
        self,
        found: Findings,
        entry: ArrayEntry,
        shared_size: float | None,
        store: Callable[[int, bytes], None],
        progress: Progress = ignore_progress,
    ) -> ArrayEntry:
        """Hands each tile to `store`. `shared_size` is the array's bytes under a common --ratio."""
        own_ratio = entry.bound.target.ratio if shared_size is None else None
        size = entry.nbytes / own_ratio if own_ratio else shared_size or 0
        written, has_layout = 0, False

        def counted(number: int, data: bytes) -> None:
            nonlocal written, has_layout
            store(number, data)
            written += len(data)
            has_layout = has_layout or _has_layout(data, entry.shape_of_tile(number) or (1,))

        kind = entry.tile_shape, entry.dtype, entry.bound.target, found.assignment.options.reshape
        hint = self._plans.get(kind)
        finished, plan = pack_tiles(found, entry, size, self._executor, counted, progress, hint)
        if plan:
            self._plans[kind] = replace(plan, filter=None)
        if own_ratio and found.assignment.is_lossy and written > size:
            raise TargetError(
                f"ratio={own_ratio:g} allows {entry.name} {int(size):,} bytes and it needs "
                f"{written:,}; lower it"
            )
        self.notes += cautions.on_values(found, finished)
        return replace(finished, tensor_shape=()) if has_layout else finished
