"""The boundary, where users' values are checked and converted."""
