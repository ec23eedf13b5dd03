"""Whole files: tiles, workers, outputs and reports around the steps.

The data goes from `intake` to `storing`, and `review` checks the result. `commands` leads one
`job` that way, and `batch` runs many. Each step imports only from the steps before it, and from
the modules that lie beside this one.
"""
