"""The encoder: one tile to the fewest bytes. Every choice in here may change between releases."""
