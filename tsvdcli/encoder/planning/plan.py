# MOVED
from tsvdcli.encoder.plan import Plan

__all__ = ["Plan"]
