"""Whole files on their way into an archive, and out of it.

`compressing` writes an archive, and `checking` sets it beside its original. `appending` and
`completing` build on those two. `commands` leads one `job` through them, and `batch` runs many.
"""
