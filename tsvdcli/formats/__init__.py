"""File formats. `registry` finds a file's format, which reads and writes it behind `protocol`.

A format is a module or a package with the functions `read` and `write`. It builds on `storage`,
which knows how bytes lie, and on `tsvdcli.analysis`, which says what stays exact. `views` reads
the same files independently, for `verify`.
"""
