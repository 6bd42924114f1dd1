"""Exact Nakajima-Zwanzig kernels from a model."""
