"""Carries out a plan: factors, coefficients, the filter, and the search for the step."""
