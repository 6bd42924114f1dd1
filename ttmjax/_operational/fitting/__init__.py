"""Recursions fitted to maps."""
