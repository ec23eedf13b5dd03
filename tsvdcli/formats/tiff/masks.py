"""Pages of labels among the pages of images, which stay in their stack and come back exactly."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from tsvdcli.analysis.labels import central_region, looks_like_labels
from tsvdcli.core.variable import Variable
from tsvdcli.formats.tiff.stacks import Stack

_MOST_INSPECTED = 1 << 22
_MOST_INDICES = 256
"""More pages than this are one recording."""


def _axis(stack: Stack) -> int | None:
    """Channels, or a sequence that the file says nothing of. Times and depths are of one kind."""
    of_pages = stack.axes[: len(stack.shape) - len(stack.meaning.shape)]
    axes = [of_pages.index(letter) for letter in "ICQ" if letter in of_pages]
    return next((axis for axis in axes if 1 < stack.shape[axis] <= _MOST_INDICES), None)


def sparing_masks(variable: Variable, stack: Stack) -> Variable:
    """They count as alpha does. A stack of nothing but labels is judged as a whole, later."""
    if variable.exact or variable.alpha or (axis := _axis(stack)) is None:
        return variable
    count, others = stack.shape[axis], stack.shape[:axis] + stack.shape[axis + 1 :]
    inner = central_region(others, _MOST_INSPECTED // count)
    sample = np.moveaxis(variable.read((*inner[:axis], slice(0, count), *inner[axis:])), axis, 0)
    masks = tuple(k for k, part in enumerate(sample) if looks_like_labels(part, variable.fills))
    varied = sum(bool((part != part.flat[0]).any()) for part in sample)
    return replace(variable, alpha=(axis, masks)) if 0 < len(masks) < varied else variable
