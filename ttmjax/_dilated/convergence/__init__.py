"""The choice of a way to treat the environment, and the loop that converges its size."""
