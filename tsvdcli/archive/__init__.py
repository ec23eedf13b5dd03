"""Compressed files: the packed .tsvd container, and plain factors in .npz or .h5."""
