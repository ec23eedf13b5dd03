# MOVED
from tsvdcli.analysis.attributes import coordinate_paths, enclosing_groups
from tsvdcli.analysis.exactness import COORDINATES, LABELS, reason_by_name

__all__ = ["COORDINATES", "LABELS", "coordinate_paths", "enclosing_groups", "reason_by_name"]
