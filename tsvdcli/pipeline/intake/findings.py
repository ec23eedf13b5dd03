# MOVED: Findings is Assignment now, and `found.assignment.x` is `array.x`.
from tsvdcli.pipeline.assignment import Assignment as Findings

__all__ = ["Findings"]
