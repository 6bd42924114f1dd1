"""Coefficients that depend on time, and the terms that they multiply."""
