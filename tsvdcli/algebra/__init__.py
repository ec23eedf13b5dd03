"""Tensor algebra under the t-product. It knows arrays, and nothing of files."""
