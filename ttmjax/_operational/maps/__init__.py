"""Dynamical maps, and how they come from data."""
