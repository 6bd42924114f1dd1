"""Exact runs, maps, tensors and superchannels of a model."""
