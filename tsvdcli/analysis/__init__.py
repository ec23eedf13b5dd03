"""What values mean: which are missing, which are labels or coordinates, and how they are scaled.

`conventions` reads that from a file's `attributes`, and `exactness` decides from it which arrays
are compressed. Where no attribute says it, `labels` and `missing` judge the values themselves.
`losses` warns of errors that meet their bound and still spoil the data.
"""
