"""Each command, for one input."""
