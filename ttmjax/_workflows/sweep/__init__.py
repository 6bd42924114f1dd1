"""A function over a batch of parameters."""
