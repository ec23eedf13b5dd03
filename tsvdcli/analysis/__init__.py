"""What values mean: which are missing, which are labels or coordinates, and how they are scaled.

`conventions` reads that from a file's attributes. `labels` and `gaps` judge the values
themselves, where no attribute says it.
"""
