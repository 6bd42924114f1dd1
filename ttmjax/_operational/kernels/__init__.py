"""Memory kernels and master equations from the system's data."""
