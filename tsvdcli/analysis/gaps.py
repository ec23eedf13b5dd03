# MOVED
from tsvdcli.analysis.missing import Tally, sample_of
from tsvdcli.analysis.missing import with_found_missing_values as with_found_gaps

__all__ = ["Tally", "sample_of", "with_found_gaps"]
