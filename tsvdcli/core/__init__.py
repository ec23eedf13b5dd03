"""What every step shares: the description of an array, its mask, its bound, and the executor."""
