"""File formats. Each module reads and writes one, behind `protocol.Format`."""
