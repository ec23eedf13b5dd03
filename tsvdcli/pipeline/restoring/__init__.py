"""An archive's arrays, found by name and decoded as they are asked for."""
