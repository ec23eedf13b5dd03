"""Whole files: tiles, workers, outputs and reports around the steps.

The data goes intake → storing → restoring → review. `commands` leads it that way for one of the
`jobs`. A step imports only from those before it, and from the modules beside this one.
"""
