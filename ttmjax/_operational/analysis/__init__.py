"""What follows from transfer tensors: their limit, their error, and losses to descend on."""
