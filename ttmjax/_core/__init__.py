"""What every layer shares: the grid, bases, norms and statuses."""
