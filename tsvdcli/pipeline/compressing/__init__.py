"""A source into an archive.

`assignment` gives each array its bound, `examination` looks at its values, and `loop` hands it to
`tile_encoder` or `factor_encoder`.
"""
