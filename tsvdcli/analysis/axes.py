# MOVED
from collections.abc import Mapping

from tsvdcli.analysis.conventions import with_named_axes
from tsvdcli.core.variable import Attributes, Variable


def named_axes(
    variable: Variable, variables: Mapping[str, Variable], groups: Mapping[str, Attributes]
) -> tuple[tuple[str, ...], tuple[int, ...]]:
    named = with_named_axes(variable, variables, groups)
    axes = () if named.channel_axis is None else (named.channel_axis, *named.watched_axes)
    return named.dims, axes
