"""Coefficients that depend on time, and the checks on them."""
