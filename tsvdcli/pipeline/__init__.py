"""Whole files on their way into an archive, and out of it.

`assignment` gives each array its bound, `examination` looks at its values, and `loop` hands it to
an encoder. `commands` leads one `job` that way, and `batch` runs many.
"""
