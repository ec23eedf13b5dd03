# MOVED
from tsvdcli.encoder.missing import with_stand_ins

__all__ = ["with_stand_ins"]
