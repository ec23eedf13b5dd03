# MOVED
from tsvdcli.core.bound import UNSCALED, Bound, Decider, precision_of

__all__ = ["UNSCALED", "Bound", "Decider", "precision_of"]
