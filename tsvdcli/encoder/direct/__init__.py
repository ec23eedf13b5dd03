"""Tiles stored without a transform."""
