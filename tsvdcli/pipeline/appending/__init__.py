"""Adds frames or files to an archive, and finds the additions in it again."""
