"""One input's worth of work for a command, and how it turned out."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from tsvdcli.errors import TargetError
from tsvdcli.options import Cut, Options

if TYPE_CHECKING:
    from tsvdcli.formats.protocol import Selection
    from tsvdcli.pipeline.figures import Figures


@dataclass(frozen=True)
class Job:
    """`other` is the output or, for verify, the original; empty where there is none."""

    input: str
    other: str
    selection: Selection
    options: Options = Options()
    force: bool = False
    scheduler: str | None = None
    index: tuple[Any, ...] | None = None
    tolerances: tuple[float, ...] = ()
    with_figures: bool = False
    cut: Cut = Cut()
    strict: bool = False

    def heed(self, warnings: list[str]) -> None:
        """Call before an output is put in place."""
        if self.strict and warnings:
            raise TargetError("--strict stops at a warning: " + "; and ".join(warnings))


@dataclass
class Outcome:
    """`figures` are under the number of their array."""

    report: dict[str, Any]
    figures: dict[int, Figures] = field(default_factory=dict)
    wrong_usage: bool = False
