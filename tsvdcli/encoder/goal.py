# MOVED
from dataclasses import dataclass, field

from tsvdcli.core.arrays import Array
from tsvdcli.core.bound import Limits


@dataclass(frozen=True)
class Goal(Limits):
    gaps: Array | None = field(default=None, compare=False)
