"""A basis for each axis of an array."""
