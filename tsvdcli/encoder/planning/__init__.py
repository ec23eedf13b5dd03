"""Chooses, from samples, the bases, the layout and the runs of a tile."""
