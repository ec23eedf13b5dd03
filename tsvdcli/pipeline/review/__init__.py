"""An archive read back: against its original, and as the facts of a report."""
