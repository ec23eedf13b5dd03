"""Finds the gaps of a source's arrays, and fills them."""
