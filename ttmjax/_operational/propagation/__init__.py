"""Long runs of a recursion, and what is saved of them."""
