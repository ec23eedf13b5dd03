"""What the format fixes: the bytes of a tile, and their decoder. It knows of no encoder."""
