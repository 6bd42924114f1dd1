"""Transfer tensors, their recursion and its modes."""
