"""The entropy coding of integers."""
