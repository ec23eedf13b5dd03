# MOVED
from tsvdcli.encoder.working import WorkingTile as Field
from tsvdcli.encoder.working import fit_scaling

__all__ = ["Field", "fit_scaling"]
