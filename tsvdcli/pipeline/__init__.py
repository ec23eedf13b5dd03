"""Whole files: tiles, workers, outputs and reports around the steps."""
