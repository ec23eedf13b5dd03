"""Examined arrays into a .tsvd archive or a plain factor file."""
