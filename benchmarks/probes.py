"""The two places where a benchmark reaches into the package, for want of a public way."""

from __future__ import annotations

import pkgutil
from contextlib import AbstractContextManager
from unittest import mock

_CAN_FACTOR = "tsvdcli.encoder.planning.planner.can_factor"
_SWEEP = "tsvdcli.algebra.blocks.Blocks.sweep"


def without_factors() -> AbstractContextManager:
    """Within this, the encoder works with Q = I."""
    return mock.patch(_CAN_FACTOR, return_value=False)


def counted_passes() -> AbstractContextManager[mock.Mock]:
    """Its `call_count` is how often a factorisation has gone over the tensor."""
    return mock.patch(_SWEEP, autospec=True, side_effect=pkgutil.resolve_name(_SWEEP))
