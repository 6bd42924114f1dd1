"""Joint processes, and what is read straight from them."""
