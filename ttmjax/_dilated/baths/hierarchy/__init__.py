"""The hierarchical equations of motion, and the choice of their size."""
