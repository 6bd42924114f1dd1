"""Generators without memory: their Lindblad form, step by step and at long times."""
