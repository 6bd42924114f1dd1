"""Transfer tensors, their limits, and how far they can be trusted."""
