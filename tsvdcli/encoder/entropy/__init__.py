"""Quantises blocks of numbers, and writes them as `bitstream.entropy` reads them."""
