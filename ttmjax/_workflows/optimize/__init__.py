"""The search for the reference that shortens the memory most."""
