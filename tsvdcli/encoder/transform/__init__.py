"""Carries out a plan: the factors, the coefficients, the filter, and their coding."""
