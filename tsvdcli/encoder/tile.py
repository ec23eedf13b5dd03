"""What goes into the encoder, and what comes out of it."""

from __future__ import annotations

import functools
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

from tsvdcli.core.arrays import Array, Indices, Region, Shape
from tsvdcli.core.layout import Layout
from tsvdcli.core.mask import Mask
from tsvdcli.core.measures import Errors
from tsvdcli.core.statistics import Statistics
from tsvdcli.core.variable import Variable
from tsvdcli.encoder.missing import with_stand_ins
from tsvdcli.encoder.plan import Plan


@dataclass(frozen=True, eq=False)
class Tile:
    """Values with one axis or more. `layout` is the one that the user asked for, if any.

    `known` are the statistics, where an earlier pass has taken them.
    """

    values: Array
    mask: Mask = field(default_factory=Mask)
    known: Statistics | None = None
    layout: Layout | None = None

    @classmethod
    def of(
        cls,
        variable: Variable,
        values: Array,
        region: Region,
        exact_indices: Iterable[Indices | None] = (),
        known: Statistics | None = None,
        layout: Layout | None = None,
    ) -> Tile:
        """The `values` of a region with their mask, and with cheap stand-ins in any holes."""
        values = with_stand_ins(values, variable, region)
        mask = Mask.of(variable, values, region, exact_indices)
        return cls(values, mask, known if mask.ignored is None else None, layout)

    @functools.cached_property
    def statistics(self) -> Statistics:
        """Of the values that are not exact. Stand-ins are coded like any other, so they count."""
        return self.known or Statistics.of(self.values, self.mask.exact)

    def with_values(self, values: Array, mask: Mask) -> Tile:
        """A tile that is coded within this one. A layout that splits axes fits only one shape."""
        layout, shape = self.layout, self.values.shape
        if layout and values.shape != shape:
            is_like = layout.shape == shape and values.ndim == len(shape)
            layout = replace(layout, shape=values.shape) if is_like else None
        return Tile(values, mask, None, layout)


@dataclass(frozen=True)
class EncodedTile:
    """`errors` are measured on what `data` decodes to. `plan` can start the next tile off.

    `tensor_shape` is that of the layout in which the tile has its `tubal_rank`. `layout` is that
    layout without the axis of complex parts, and `is_fourier` says that `tubal_rank` holds for it
    under the FFT, as exactly as the effort asks of the whole tensor's rank.
    """

    data: bytes
    errors: Errors
    tubal_rank: int | None = None
    plan: Plan | None = None
    tensor_shape: Shape | None = None
    layout: Layout | None = None
    is_fourier: bool = False
    rank_is_estimate: bool = False

    @property
    def size(self) -> int:
        return len(self.data)
