"""Files, and the interfaces of other programs."""
