"""Quantisation and entropy coding of blocks of numbers."""
