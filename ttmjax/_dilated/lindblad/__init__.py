"""The model and its Lindblad generator."""
