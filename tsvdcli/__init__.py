"""Tensor compression by randomized fixed-precision t-SVD."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from tsvdcli.core.errors import (
    ArchiveError,
    ClusterError,
    InputError,
    MissingExtraError,
    OptionError,
    OutputError,
    TargetError,
    TsvdError,
    TsvdWarning,
)

if TYPE_CHECKING:
    from tsvdcli.algebra.factors import Factors
    from tsvdcli.algebra.products import teye, tprod, tqr, ttranspose, tubal_rank
    from tsvdcli.api.appending import append
    from tsvdcli.api.completion import complete
    from tsvdcli.api.compression import compress
    from tsvdcli.api.factor_loading import load_factors
    from tsvdcli.api.factorisation import tsvd
    from tsvdcli.api.reading import LazyArray, decompress, open

__version__ = "4.0.0.dev0"

__all__ = [
    "ArchiveError", "ClusterError", "Factors", "InputError", "LazyArray", "MissingExtraError",
    "OptionError", "OutputError", "TargetError", "TsvdError", "TsvdWarning", "append", "complete",
    "compress", "decompress", "load_factors", "open", "teye", "tprod", "tqr", "tsvd", "ttranspose",
    "tubal_rank",
]  # fmt: skip

# These load on first use, so that `tsvd --help` does not wait for NumPy.
_HOMES = {
    "Factors": "algebra.factors",
    "tsvd": "api.factorisation",
    "append": "api.appending",
    "complete": "api.completion",
    "compress": "api.compression",
    "load_factors": "api.factor_loading",
    **dict.fromkeys(("teye", "tprod", "tqr", "ttranspose", "tubal_rank"), "algebra.products"),
    **dict.fromkeys(("LazyArray", "decompress", "open"), "api.reading"),
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'tsvdcli' has no attribute {name!r}")
    return getattr(importlib.import_module(f"tsvdcli.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
