"""The encoder: one tile to the fewest bytes. Start reading at `encode.py`.

Every choice in here may change between releases.
"""
